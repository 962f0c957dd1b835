"""Sweeps on Dask clusters inside this process."""

import io
import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from support.processes import loopback_client


@pytest.fixture
def client(tmp_path):
    with loopback_client(tmp_path) as client:
        yield client


def test_large_settings_and_grid_values_are_sent_once(client, tmp_path):
    table = np.arange(1e6)
    grid = {"k": range(60), "other": {"only": -table}}
    options = {"settings": {"table": table}, "out": tmp_path, "executor": client}
    tracemalloc.start()
    try:
        result = lb.sweep(lambda k, table, other: table[k] - other[k], grid, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result["value"].values.ravel().tolist() == list(range(0, 120, 2))
    assert peak < 20 * 2 * table.nbytes  # of the client, scheduler and worker together


def test_no_lock_goes_through_the_scheduler(client, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("asked the scheduler for a lock")

    monkeypatch.setattr("distributed.Lock.__init__", refuse)
    vortices = lb.PointVortices([1, -1])
    run = lb.simulate(vortices, vortices.uniform(2), duration=0.1, path=tmp_path / "run.nc")
    lb.save(lb.load(tmp_path / "run.nc", lazy=True).chunk(member=1), tmp_path / "copy.nc")
    xr.testing.assert_equal(lb.load(tmp_path / "copy.nc"), run)


def slowly():
    return lambda k: time.sleep(0.05) or k


def test_a_lost_scheduler_is_named_and_finished_points_are_kept(client, tmp_path):
    done, grid = [], {"k": range(40)}

    def lose_it(point, stored):
        if not done:
            client.cluster.sync(client.cluster.scheduler.close)
        done.append(point["k"])

    with pytest.raises(lb.LeastBiasError, match=r"scheduler at tcp://127.0.0.1:\d+ is lost"):
        lb.sweep(slowly(), grid, out=tmp_path, executor=client, progress=lose_it)
    client.cluster.scheduler_comm = None  # or closing would spend 30 s on calling the scheduler
    reused = []

    def note(point, stored):
        if not stored:
            raise KeyboardInterrupt
        reused.append(point["k"])

    with pytest.raises(KeyboardInterrupt):
        lb.sweep(slowly(), grid, out=tmp_path, executor="serial", progress=note)
    assert reused == sorted(done)


def test_a_sweep_says_that_it_waits_for_a_worker_and_then_goes_on(client, tmp_path, monkeypatch):
    said, cluster = threading.Event(), client.cluster

    class Listener(io.StringIO):
        def write(self, text):
            if "waiting for a worker" in text:
                said.set()
            return super().write(text)

    def bring_one_back():
        said.wait(30)
        cluster.scale(1)

    def lose_the_worker(point, stored):
        if not helper.ident:
            cluster.scale(0)
            helper.start()

    helper = threading.Thread(target=bring_one_back)
    monkeypatch.setattr(sys, "stderr", Listener())
    options = {"out": tmp_path, "executor": client, "progress": lose_the_worker}
    # The setting is large enough to be sent apart, and must outlive the worker that held it.
    result = lb.sweep(
        lambda k, table: time.sleep(0.05) or table[k],
        {"k": range(20)},
        settings={"table": np.arange(1e5)},
        **options,
    )
    helper.join()
    assert said.is_set()
    assert result["value"].values.tolist() == list(range(20))
