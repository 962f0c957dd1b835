"""Streamed runs: stopping, killing, resuming, and files of earlier releases."""

import json
import multiprocessing
import os
import resource
import signal
import time
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from leastbias._methods.models import simulate
from leastbias._storage import frame_writer
from support import STORED
from support.paper import MULTIPLIERS, STRONG, full_model, named

pytestmark = pytest.mark.filterwarnings(
    "ignore:the energy of member", "ignore:.*fork.*:DeprecationWarning"
)

VORTICES = lb.PointVortices(STRONG)
ROW = named(MULTIPLIERS[0])
FORCINGS = {
    "free": {},
    "held": {"hold_energy": 1e-7},
    "strain": {"thermostat": lb.Thermostat(ROW)},
    "double_bracket": {"thermostat": lb.Thermostat(ROW, field="double_bracket")},
    "langevin": {"thermostat": lb.Langevin(ROW, diffusion=0.05)},
}
FORK = multiprocessing.get_context("fork")


def forced(duration=60, members=16, **options):
    options = {
        "dt": 0.02,
        "save_every": 0.5,
        "seed": 3,
        "threads": 1,
        **FORCINGS["strain"],
        **options,
    }
    return lb.simulate(VORTICES, VORTICES.uniform(members, seed=1), duration=duration, **options)


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize("forcing", FORCINGS)
@pytest.mark.parametrize("vortices", [8, 100])
def test_stop_and_resume_equals_an_unbroken_run(tmp_path, vortices, forcing, order):
    system = lb.PointVortices(full_model(vortices), core_radius=0.01 * (order == 4))
    x = system.uniform(11 if vortices == 8 else 2, seed=1)
    options = {
        "dt": 0.01,
        "save_every": 0.2,
        "order": order,
        "keep": [5, 1],
        "seed": 2,
        **FORCINGS[forcing],
    }
    path = tmp_path / "run.nc"
    lb.simulate(system, x, duration=0.47, path=path, threads=1, **options)  # between two frames
    lb.resume(path, duration=1, threads=2)
    xr.testing.assert_identical(
        lb.resume(path, duration=1.5, threads=3).drop_attrs(deep=False),
        lb.simulate(system, x, duration=1.5, **options).drop_attrs(deep=False),
    )


def test_a_file_opens_in_plain_xarray_and_says_how_to_repeat_it(tmp_path):
    run = forced(2, path=tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as plain:
        xr.testing.assert_equal(plain, run)
        assert {"seed", "leastbias_version", "instruction_set", "format_version"} <= set(
            plain.attrs
        )
        assert json.loads(plain.settings)["thermostat"]["multipliers"] == ROW
    xr.testing.assert_equal(lb.resume(tmp_path / "run.nc"), run)
    with pytest.raises(lb.InputError, match="is the total"):
        lb.resume(tmp_path / "run.nc", duration=1)
    with pytest.raises(lb.InputError, match="exists"):
        forced(1, path=tmp_path / "run.nc")
    xr.testing.assert_equal(lb.load(tmp_path / "run.nc"), run)


@pytest.mark.parametrize("kills", [10, pytest.param(50, marks=pytest.mark.validation)])
def test_kills_lose_nothing(kills, tmp_path, monkeypatch):
    monkeypatch.setattr(frame_writer, "CHUNK_BYTES", 20_000)  # so that most kills land in a commit
    expected, rng = forced(100), np.random.default_rng(0)
    partial = 0
    for attempt in range(kills):
        path = tmp_path / f"{attempt}.nc"
        child = FORK.Process(target=forced, args=(100,), kwargs={"path": path})
        child.start()
        while not path.exists() and child.is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.15))
        child.kill()
        child.join()
        left = lb.load(path)
        partial += left.sizes["time"] < expected.sizes["time"]
        xr.testing.assert_equal(left, expected.isel(time=slice(left.sizes["time"])))
        with monkeypatch.context() as patch:
            patch.setattr(frame_writer, "CHUNK_BYTES", 2**22)
            xr.testing.assert_equal(lb.resume(path), expected)
    assert partial >= kills / 5


def test_a_full_disk_leaves_a_run_that_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(frame_writer, "CHUNK_BYTES", 200_000)
    path = tmp_path / "run.nc"

    def cramped():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, 2_500_000))
        with pytest.raises(lb.LeastBiasError):
            forced(30, save_every=0.02, path=path)

    child = FORK.Process(target=cramped)
    child.start()
    child.join()
    assert child.exitcode == 0
    assert 0 < lb.load(path).time[-1] < 30
    xr.testing.assert_equal(lb.resume(path), forced(30, save_every=0.02))


def test_ctrl_c_keeps_all_the_work_done_so_far(tmp_path, monkeypatch):
    real, reached = simulate.advance, []

    def interrupted(*arguments, step, **options):
        if step > 100:
            reached.append(step)
            os.kill(os.getpid(), signal.SIGINT)
        return real(*arguments, step=step, **options)

    with monkeypatch.context() as patch:
        patch.setattr(simulate, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt, match="leastbias resume"):
            forced(200, 64, save_every=150, path=tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc", group="checkpoint") as checkpoint:
        assert checkpoint.step == reached[0]
    xr.testing.assert_equal(lb.resume(tmp_path / "run.nc"), forced(200, 64, save_every=150))


def test_memory_does_not_grow_with_a_streamed_run(tmp_path, monkeypatch):
    monkeypatch.setattr(frame_writer, "CHUNK_BYTES", 2**19)

    def peak(duration):
        tracemalloc.start()
        forced(duration, 64, save_every=0.02, path=tmp_path / f"{duration}.nc").close()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(40) < 1.5 * peak(4)


def test_a_branch_with_a_new_seed_has_independent_noise():
    state = forced(1, 256).position.isel(time=-1)
    one, other = (
        lb.simulate(VORTICES, state, duration=1, seed=seed, **FORCINGS["strain"]) for seed in (4, 5)
    )
    np.testing.assert_array_equal(one.position[:, 0], state)
    kicks = [np.diff(run.xi.values, axis=1).ravel() for run in (one, other)]
    assert abs(np.corrcoef(*kicks)[0, 1]) < 4 / np.sqrt(kicks[0].size)


def test_a_run_in_memory_and_a_selection_of_a_stored_one_can_be_saved(tmp_path):
    for name, run in [
        ("whole.nc", forced(1)),
        ("part.nc", lb.load(STORED / "run-1.nc").isel(member=0)),
    ]:
        lb.save(run, tmp_path / name)
        xr.testing.assert_equal(lb.load(tmp_path / name), run)
        with pytest.raises(lb.InputError, match="no checkpoint"):
            lb.resume(tmp_path / name)


def test_models_save_and_load(tmp_path):
    system = lb.PointVortices([1, 2, -1], core_radius=0.1, screening=(0.01,))
    model = lb.correct(
        system,
        {"J2": 4, "tanh(H)": 0.05},
        sigma={"J2": 0.1},
        prior={"Jz": 0.1},
        samples=2000,
        seed=1,
    )
    model.save(tmp_path / "model.nc")
    loaded = lb.load(tmp_path / "model.nc")
    assert (loaded.observed, loaded.observed.errors) == (model.observed, {"J2": 0.1})
    xr.testing.assert_identical(
        *(m.simulate(duration=1, members=2, seed=2) for m in (model, loaded))
    )
    with pytest.raises(lb.InputError):
        lb.resume(tmp_path / "model.nc")


def test_a_run_with_python_functions_needs_its_system_again(tmp_path):
    system = lb.PointVortices([1, -1, 1], observables={"f": lambda J2: np.sin(J2)})
    x = system.uniform(2, seed=1)
    options = {"thermostat": lb.Thermostat({"f": 1}), "save_every": 1, "seed": 2}
    lb.simulate(system, x, duration=1, path=tmp_path / "run.nc", **options)
    with pytest.raises(lb.InputError, match="system="):
        lb.resume(tmp_path / "run.nc", duration=2)
    with pytest.raises(lb.InputError, match="another system"):
        lb.resume(tmp_path / "run.nc", duration=2, system=VORTICES)
    xr.testing.assert_equal(
        lb.resume(tmp_path / "run.nc", duration=2, system=system),
        lb.simulate(system, x, duration=2, **options),
    )
