"""Results that read their file on demand: in threads, and after the file has changed."""

import copy
import gc
import os
import pickle
import shutil
import threading
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from leastbias._storage import Stream, _format
from support import STORED


def filled(value):
    return xr.Dataset({"x": ("time", np.full(50, float(value)))}, {"time": np.arange(50.0)})


@pytest.fixture
def path(tmp_path):
    lb.save(filled(1), tmp_path / "run.nc")
    return tmp_path / "run.nc"


def during_a_write(tmp_path, monkeypatch, action, observe):
    """Start `action` in another thread while HDF5 is writing. Return what is observed then."""
    real, seen, thread = _format._put, [], threading.Thread(target=action)

    def put(*arguments):
        if not seen:
            thread.start()
            thread.join(0.2)  # only a chance for it to go wrong; nothing depends on the time
            seen.append(observe())
        real(*arguments)

    monkeypatch.setattr(_format, "_put", put)
    with Stream.create(tmp_path / "other.nc") as stream:
        stream.commit(filled(2), {})
    thread.join()
    return seen[0]


@pytest.mark.parametrize(
    "opener",
    [
        lambda path: lb.load(path, lazy=True),
        lambda path: pickle.loads(pickle.dumps(lb.load(path, lazy=True))),
        xr.open_dataset,
    ],
    ids=["ours", "unpickled", "xarray's"],
)
def test_a_lazy_read_waits_for_a_write_in_another_thread(path, tmp_path, monkeypatch, opener):
    sums = []
    with opener(path) as lazy:
        read = lambda: sums.append(lazy.x.values.sum())  # noqa: E731
        assert during_a_write(tmp_path, monkeypatch, read, lambda: list(sums)) == []
    assert sums == [50]


def open_descriptors():
    return len(list(Path("/dev/fd").iterdir()))


def test_a_dropped_result_is_closed_but_never_during_a_write(path, tmp_path, monkeypatch):
    gc.collect()
    before, results = open_descriptors(), [lb.load(path, lazy=True)]

    def drop():
        results.clear()
        gc.collect()

    def still_open():
        return any(link.resolve() == path for link in Path("/dev/fd").iterdir())

    assert during_a_write(tmp_path, monkeypatch, drop, still_open)
    assert open_descriptors() <= before


def replace_twice(path):  # which brings the first inode's number back
    lb.save(filled(3), path, overwrite=True)
    lb.save(filled(2), path, overwrite=True)


def copy_over(path):
    lb.save(filled(2), path.with_name("new.nc"))
    shutil.copyfile(path.with_name("new.nc"), path)


def copy_over_within_a_tick(path):  # Lustre keeps times in whole seconds
    before = path.stat()
    copy_over(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


def edit(path):
    with netCDF4.Dataset(path, "r+") as root:
        root["x"][:] = 2


@pytest.mark.parametrize(
    "change", [replace_twice, copy_over, copy_over_within_a_tick, edit, Path.unlink]
)
@pytest.mark.parametrize("pickled", [False, True])
def test_a_reopened_result_never_reads_another_files_values(path, change, pickled):
    os.utime(path, (0, 0))
    with lb.load(path, lazy=True) as lazy:
        packed = pickle.dumps(lazy)
    del lazy
    gc.collect()
    closed = pickle.loads(packed)
    assert closed.x[2] == 1
    closed.close()
    if pickled:
        del closed
        gc.collect()
    change(path)
    with pytest.raises(lb.InputError, match="changed, replaced or removed"):
        (pickle.loads(packed) if pickled else closed).x.load()


def test_a_file_of_the_first_release_is_known_again_too(tmp_path):
    path = Path(shutil.copy(STORED / "run-1.nc", tmp_path))
    lazy = lb.load(path, lazy=True)
    lazy.close()
    lb.resume(path, duration=1)
    with pytest.raises(lb.InputError, match="changed"):
        lazy.H.load()


def test_an_open_result_and_its_copies_outlast_the_replacement_of_their_file(path):
    lazy = lb.load(path, lazy=True)
    copied = copy.deepcopy(lazy)
    replace_twice(path)
    assert lb.load(path).x[0] == 2
    assert lazy.x[0] == copied.x[1] == 1


def test_writing_into_an_open_results_file_is_noticed(path):
    os.utime(path, (0, 0))
    lazy = lb.load(path, lazy=True)
    assert lazy.x[0] == 1
    copy_over(path)
    assert lb.load(path).x[0] == 2
    with pytest.raises(lb.InputError, match="changed"):
        lazy.x.load()


def test_many_lazy_results_share_few_descriptors(path, monkeypatch):
    from leastbias._storage import _open_file

    monkeypatch.setattr(_open_file, "_MOST_OPEN", 3)
    before = open_descriptors()
    results = [lb.load(path, lazy=True) for _ in range(12)]
    assert [result.x.sum() for result in results] == [50] * 12
    assert open_descriptors() <= before + 6


@pytest.mark.parametrize("chunks", [None, {"time": 20}])
@pytest.mark.parametrize("opener", [lambda path: lb.load(path, lazy=True), xr.open_dataset])
def test_lazy_data_can_be_written_by_us_and_by_xarray(tmp_path, opener, chunks):
    original = filled(1).assign(y=(("time", "axis"), np.arange(100).reshape(50, 2)), note="é")
    lb.save(original, tmp_path / "run.nc")
    for name, write in {"ours.nc": lb.save, "theirs.nc": xr.Dataset.to_netcdf}.items():
        with opener(tmp_path / "run.nc") as lazy:
            write(lazy.chunk(chunks) if chunks else lazy, tmp_path / name)
        xr.testing.assert_equal(lb.load(tmp_path / name), original)
