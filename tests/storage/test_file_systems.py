"""Mocks of network file systems, names that netCDF cannot hold, and the causes of errors."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias._storage import Stream, _format
from support.processes import run_script

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="mocks Linux's calls")

# The errors of calls that a local disk would grant.
FILE_SYSTEMS = {
    "NFSv4": {"lease": errno.EAGAIN},  # "No delegation, no lease", in nfs4_add_lease
    "NFSv3": {"lease": errno.EINVAL, "fallocate": errno.EOPNOTSUPP},
    "files of another owner": {"lease": errno.EACCES},
    "Lustre with flock": {"lease": errno.EINVAL, "fallocate": errno.EOPNOTSUPP},
    "Lustre with noflock": {"lock": errno.ENOSYS, "fallocate": errno.EOPNOTSUPP},
}


def refusal(number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    return refuse


def mount(monkeypatch, lease=None, lock=None, fallocate=None):
    real = fcntl.fcntl
    if lease:
        monkeypatch.setattr(
            fcntl, "fcntl", lambda *a: (refusal(lease) if a[1] == fcntl.F_SETLEASE else real)(*a)
        )
    if lock:
        monkeypatch.setattr(fcntl, "flock", refusal(lock))
        monkeypatch.setattr(fcntl, "lockf", refusal(lock))
    if fallocate:
        monkeypatch.setattr(os, "posix_fallocate", refusal(fallocate))


def frames(start, stop):
    time = np.arange(start, stop, dtype=float)
    return xr.Dataset({"x": (("time", "k"), time[:, None] + np.arange(4096))}, {"time": time})


def grow(stream, start, stop):
    for n in range(start, stop):
        stream.commit(frames(n, n + 1), {})


@pytest.fixture
def copied(monkeypatch):
    """The sizes of the files that have been copied."""
    sizes, real = [], shutil.copyfile
    monkeypatch.setattr(
        shutil, "copyfile", lambda a, b: (sizes.append(Path(a).stat().st_size), real(a, b))
    )
    return sizes


@linux_only
@pytest.mark.filterwarnings("ignore:.*has no file locks")
@pytest.mark.parametrize("system", FILE_SYSTEMS)
def test_checkpoints_copy_less_than_the_run(tmp_path, monkeypatch, copied, system):
    mount(monkeypatch, **FILE_SYSTEMS[system])
    path = tmp_path / "run.nc"
    with Stream.create(path) as stream:
        grow(stream, 0, 6)
        reader = lb.load(path, lazy=True)
        grow(stream, 6, 16)
    assert sum(copied) < path.stat().st_size
    xr.testing.assert_equal(reader, frames(0, 6))
    xr.testing.assert_equal(lb.load(path), frames(0, 16))
    assert list(tmp_path.iterdir()) == [path]


@linux_only
def test_an_nfs_server_may_delegate_some_files_and_not_others(tmp_path, monkeypatch, copied):
    from leastbias._storage import _holders

    device, real = tmp_path.stat().st_dev, fcntl.fcntl
    mounts = tmp_path / "mountinfo"
    mounts.write_text(f"9 1 {os.major(device)}:{os.minor(device)} / /home rw - nfs4 a:/home rw\n")
    monkeypatch.setattr(_holders, "_MOUNTS", mounts)

    def only_new_files(descriptor, command, *rest):
        old = command == fcntl.F_SETLEASE and os.fstat(descriptor).st_size
        return (refusal(errno.EAGAIN) if old else real)(descriptor, command, *rest)

    monkeypatch.setattr(fcntl, "fcntl", only_new_files)
    with Stream.create(tmp_path / "run.nc") as stream:
        grow(stream, 0, 6)
    assert len(copied) == 1


@linux_only
@pytest.mark.filterwarnings("ignore:.*has no file locks")
def test_without_locks_a_lease_still_protects_a_reader(tmp_path, monkeypatch):
    mount(monkeypatch, **FILE_SYSTEMS["Lustre with noflock"])
    path = tmp_path / "run.nc"
    with Stream.create(path) as stream:
        grow(stream, 0, 3)
        before = path.read_bytes()
        with path.open("rb") as reader:
            grow(stream, 3, 6)
            assert reader.read() == before


@linux_only
def test_missing_locks_are_named_before_any_point_is_computed(tmp_path):
    # HDF5 calls flock from C, so this mock takes its place in the C library.
    (tmp_path / "no_locks.cpp").write_text(
        '#include <cerrno>\nextern "C" int flock(int, int) { errno = ENOLCK; return -1; }\n'
    )
    subprocess.run(
        ["c++", "-shared", "-fPIC", "no_locks.cpp", "-o", "no_locks.so"], cwd=tmp_path, check=True
    )
    lb.save(frames(0, 1), tmp_path / "old.nc")
    script = """
        import leastbias as lb
        vortices = lb.PointVortices([1, -1])
        for work in (
            lambda: lb.simulate(vortices, vortices.uniform(1), duration=1, path="run.nc"),
            lambda: lb.load("old.nc"),
            lambda: lb.sweep(lambda k: print("ran") or k, {"k": [1]}, out=".", executor="serial"),
        ):
            try:
                work()
            except lb.LeastBiasError as error:
                print(error)
    """
    mock = {"LD_PRELOAD": str(tmp_path / "no_locks.so")}
    errors = run_script(script, cwd=tmp_path, HDF5_USE_FILE_LOCKING="BEST_EFFORT", **mock)
    assert len(errors) == 3
    for error in errors:
        assert "no file locks" in error and "HDF5_USE_FILE_LOCKING=FALSE" in error
        assert "disk" not in error and "damaged" not in error
    assert run_script(script, cwd=tmp_path, HDF5_USE_FILE_LOCKING="FALSE", **mock) == ["ran"]


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE, errno.EMFILE, errno.EROFS])
def test_the_disk_is_not_called_full_when_it_is_not(tmp_path, monkeypatch, number):
    monkeypatch.setattr(os, "fsync", refusal(number))
    with pytest.raises(lb.LeastBiasError, match=os.strerror(number)) as caught:
        lb.save(frames(0, 1), tmp_path / "run.nc")
    assert "be full" not in str(caught.value) and "Make room" not in str(caught.value)


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path):
    lb.save(frames(0, 1), tmp_path / "run.nc")
    with (tmp_path / "run.nc").open("r+b") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        with pytest.raises(lb.InputError, match=r"^another program has .* open for writing"):
            lb.load(tmp_path / "run.nc")


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (xr.Dataset(attrs={"note": None}), "note"),
        (xr.Dataset(attrs={"a/b": 1}), "a/b"),
        (xr.Dataset({"z": ("k", [1j])}), "complex"),
        (xr.Dataset({7: ("k", [1])}), "7 must be text"),
    ],
)
def test_what_netcdf_cannot_hold_is_named(tmp_path, dataset, message):
    with pytest.raises(lb.InputError, match=message):
        lb.save(dataset, tmp_path / "run.nc")
    assert not list(tmp_path.iterdir())


@settings(max_examples=8)
@given(st.lists(st.text("a_ /<\n\0é\u0301", max_size=3), min_size=4, max_size=4, unique=True))
@example(["dH/dt", "dH_dt", "<H>", "two words"])
@example(["é" * 200, "é" * 201, "e\u0301", "\udcff"])
def test_any_names_come_back(names):
    first, second, axis, beside = names
    dataset = xr.Dataset(
        {first: (("time", axis), [[1.0, 2.0]]), second: (axis, [3, 4])},
        {"time": [0.0], axis: [5, 6], beside: (axis, [7, 8])},
        {"format_version": _format.FORMAT_VERSION},
    )
    with tempfile.TemporaryDirectory() as folder:
        saved, streamed = Path(folder) / "saved.nc", Path(folder) / "streamed.nc"
        lb.save(dataset, saved)
        xr.testing.assert_identical(lb.load(saved), dataset)
        with Stream.create(streamed) as stream:
            stream.commit(dataset, {})
        with Stream.reopen(streamed) as stream:
            stream.commit(dataset, {}, replace_last=True)
        xr.testing.assert_identical(lb.load(streamed), dataset)


def test_a_damaged_record_of_names_is_refused(tmp_path):
    xr.Dataset(attrs={"format_version": 1, "leastbias_names": "{"}).to_netcdf(tmp_path / "run.nc")
    with pytest.raises(lb.InputError, match="leastbias_names is damaged"):
        lb.load(tmp_path / "run.nc")


def test_names_that_netcdf_can_hold_are_stored_as_they_are(tmp_path):
    names = ["H^2", "H*J2", "⟨H⟩", "2 words", "_x"]
    lb.save(xr.Dataset(dict.fromkeys(names, 1.0)), tmp_path / "run.nc")
    with netCDF4.Dataset(tmp_path / "run.nc") as root:
        assert list(root.variables) == names
