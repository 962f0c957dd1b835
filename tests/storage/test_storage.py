"""The file layer: round trips, refusals, readers, locks, kills and full disks."""

import errno
import fcntl
import itertools
import multiprocessing
import os
import resource
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from leastbias._storage import (
    Stream,
    _format,
    _shadow,
    check_writable,
    read,
    read_checkpoint,
    write,
)
from leastbias._support import cgroups, memory
from leastbias.errors import InputError, LeastBiasError

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

FORK = multiprocessing.get_context("fork")


def frames(start, stop, width=2):
    index = np.arange(start, stop)
    position = np.sin(index[:, None] + np.arange(3 * width).reshape(width, 1, 3))
    return xr.Dataset(
        {
            "position": (("member", "time", "axis"), position),
            "count": ("time", index + 2**60),
            "odd": ("time", index % 2 == 1),
        },
        {"time": index / 10, "axis": ["x", "y", "H²"], "weight": ("member", np.arange(width) / 3)},
        {"stop": stop, "settings": "ξ" * stop},
    )


def grow(stream, start, stop, width=2):
    for n in range(start, stop):
        stream.commit(frames(n, n + 1, width), {"n": np.array(n + 1), "tail": np.ones(n % 5)})


def whole_length(path, width=2):
    """Check with plain xarray that frames, attributes and checkpoint are of one commit."""
    n = int(read_checkpoint(path)[1]["n"])
    expected = frames(0, n, width).assign_attrs(format_version=1)
    xr.testing.assert_identical(xr.load_dataset(path), expected)
    return n


def in_child(work):
    child = FORK.Process(target=work)
    child.start()
    child.join()
    return child.exitcode


def refuse(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.fixture(params=["links", "no links"])
def any_file_system(request, monkeypatch):
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
        monkeypatch.delattr(os, "posix_fallocate", raising=False)


@pytest.mark.parametrize("name", ["new/folder/é ξ.nc", "n" * 255])
def test_write_round_trips_and_overwrites_only_when_asked(tmp_path, name, any_file_system):
    path, dataset = tmp_path / name, frames(0, 3)
    write(dataset, path)
    assert "format_version" not in dataset.attrs
    with pytest.raises(InputError, match="exists"):
        write(frames(0, 1), path)
    loaded = read(path)
    xr.testing.assert_identical(loaded, dataset.assign_attrs(format_version=1))
    path.chmod(0o640)
    write(loaded.isel(time=[0]), path, overwrite=True)
    assert read(path).sizes["time"] == 1
    assert path.stat().st_mode & 0o777 == 0o640
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_not_overwritten(path, any_file_system):
    with Stream.create(path) as stream:
        path.write_text("mine")
        with pytest.raises(InputError, match="exists"):
            grow(stream, 0, 1)
    assert path.read_text() == "mine"


def test_a_file_replaced_during_a_run_is_left_alone(path):
    with Stream.create(path) as stream:
        grow(stream, 0, 2)
        moved = path.rename(path.with_name("moved.nc"))
        path.write_text("mine")
        with pytest.raises(LeastBiasError, match="moved"):
            grow(stream, 2, 3)
    assert (path.read_text(), whole_length(moved)) == ("mine", 2)


def test_bad_paths_are_refused_early(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    for bad, message in [
        (tmp_path, "is a folder"),
        (f"{tmp_path}/new/", "is a folder"),
        (tmp_path / "file" / "run.nc", "Not a directory"),
        (tmp_path / "pipe", "ordinary"),
        (tmp_path / ("n" * 300), "too long"),
        ("", "file name"),
        (3, "file name"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(bad, overwrite=True)
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    for name in ("file", "new.nc"):
        with pytest.raises(InputError, match="permission"):
            check_writable(tmp_path / name, overwrite=True)


@pytest.mark.parametrize("opener", [read, read_checkpoint, Stream.reopen])
def test_bad_files_are_explained(path, opener):
    def refused(message):
        with pytest.raises(InputError, match=message):
            opener(path)

    refused("does not exist")
    write(frames(0, 3), path)
    good = path.read_bytes()
    for contents, message in [(b"", "empty"), (b"H,J\n", "not a netCDF"), (good[:-9], "truncated")]:
        path.write_bytes(contents)
        refused(message)
    for attrs, message in [({}, "not a leastbias"), ({"format_version": 2}, "upgrade")]:
        xr.Dataset(attrs=attrs).to_netcdf(path)
        refused(message)
    if opener is not read:
        path.write_bytes(good)
        refused("no checkpoint")
    assert list(path.parent.iterdir()) == [path]


def test_a_file_too_big_for_memory_can_be_read_lazily(path, monkeypatch):
    write(frames(0, 100, 100), path)
    monkeypatch.setattr(memory, "_limit", lambda: 100_000)
    with pytest.raises(InputError, match=r"243 kB.*100 kB.*lazy=True"):
        read(path)
    with read(path, lazy=True) as lazy:
        assert lazy.position[0, 7, 0] == np.sin(7)


def test_a_file_can_be_read_again_while_it_is_open(path):
    def reread():
        with read(path, lazy=True) as lazy:
            for _ in range(3):
                assert whole_length(path) == 2
            xr.testing.assert_equal(lazy, frames(0, 2))

    with Stream.create(path) as stream:
        grow(stream, 0, 2)
    assert in_child(reread) == 0


def test_memory_limits_come_from_every_control_group_above_us(tmp_path, monkeypatch):
    for name, text in {
        "self": "4:memory:/job/step\n3:cpu:/other\n0::/a/b\n",
        "memory/job/memory.limit_in_bytes": "300\n",
        "a/b/memory.max": "max\n",
        "a/memory.max": "200\n",
        "other/memory.max": "1\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    memory._limit()  # cached before the mock
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "self")
    assert memory._limit.__wrapped__() == 200
    (tmp_path / "a/memory.max").unlink()
    assert memory._limit.__wrapped__() == 300
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "absent")
    assert memory._limit.__wrapped__() > 10**6
    memory.require_memory(10**6, "little", "")
    with pytest.raises(InputError, match=r"much would take 2 PB.*ask for less"):
        memory.require_memory(2 * 10**15, "much", "ask for less")


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 3), st.booleans(), st.booleans()), min_size=3, max_size=6))
def test_any_sequence_of_commits_matches_a_list(commits):
    with tempfile.TemporaryDirectory() as folder:
        path, kept, made = Path(folder) / "run.nc", [0], 1
        stream = Stream.create(path)
        stream.commit(frames(0, 1), {})
        for count, replace, reopen in commits:
            if reopen:
                stream.close()
                stream = Stream.reopen(path)
            new, replace = frames(made, made + count), replace and count > 0
            stream.commit(new, {}, replace_last=replace)
            new.position.values[:] = 0  # the stream must not rely on the caller's arrays
            kept = kept[: len(kept) - replace] + list(range(made, made + count))
            made += count
            expected = frames(0, made).isel(time=kept).assign_attrs(format_version=1)
            xr.testing.assert_identical(xr.load_dataset(path), expected)
        stream.close()
        assert os.listdir(folder) == ["run.nc"]  # noqa: PTH208


def test_checkpoints_keep_every_bit_as_shapes_change(path):
    rng = np.random.default_rng(0)
    # netCDF's fill values, a signalling NaN and a negative zero
    awkward = np.array([0x479E000000000000, -(2**63) + 2, 0x7FF0000000000001, -(2**63)])
    with Stream.create(path) as stream:
        grow(stream, 0, 1)
        for shape in [(0, 3), (), (4, 5), (2,), (300, 70), (3, 0), ()]:
            bits = rng.integers(-(2**63), 2**63, shape)
            given = {"time": bits.T, "f": bits.view(float), "a": awkward, "b": awkward.view(float)}
            stream.commit(xr.Dataset(coords={"time": []}), given)
            stored = read_checkpoint(path)[1]
            assert list(stored) == list(given)
            for name, values in given.items():
                assert (stored[name].shape, stored[name].dtype) == (values.shape, values.dtype)
                assert stored[name].tobytes() == values.tobytes()


@pytest.mark.parametrize(
    ("new", "checkpoint", "message"),
    [
        (frames(1, 2, width=1), {}, "position is"),
        (frames(1, 2).drop_vars("odd"), {}, "odd is missing"),
        (frames(1, 2).assign(count=("time", [0.5])), {}, "count is"),
        (frames(1, 2).isel(time=0), {}, "time dimension"),
        (frames(1, 2), {"n": 0.5}, "was int64"),
        (frames(1, 2), {"text": "a"}, "float64 or int64"),
    ],
)
def test_a_commit_that_does_not_fit_changes_nothing(path, new, checkpoint, message):
    with Stream.create(path) as stream:
        grow(stream, 0, 1)
        with pytest.raises(InputError, match=message):
            stream.commit(new, checkpoint)
        with pytest.raises(LeastBiasError, match="closed"):
            grow(stream, 2, 3)
    assert whole_length(path) == 1


def test_a_stream_works_on_any_file_system(path, any_file_system):
    with Stream.create(path) as stream:
        grow(stream, 0, 4)
    assert whole_length(path) == 4


@pytest.mark.parametrize("holder", ["xarray", "link", "plain"])
def test_whoever_holds_an_older_copy_keeps_it(path, holder):
    if holder == "plain" and not hasattr(fcntl, "F_SETLEASE"):
        pytest.skip("only Linux tells of readers that take no lock")
    with Stream.create(path) as stream:
        grow(stream, 0, 3)
        before = path.read_bytes()
        if holder == "xarray":
            with xr.open_dataset(path) as old:
                grow(stream, 3, 6)
                xr.testing.assert_equal(old, frames(0, 3))
        elif holder == "plain":
            with path.open("rb") as old:
                grow(stream, 3, 6)
                assert old.read() == before
        else:
            os.link(path, path.with_name("link"))
            grow(stream, 3, 6)
            assert path.with_name("link").read_bytes() == before
    assert whole_length(path) == 6


def test_commits_do_not_copy_the_file_or_waste_space(path, monkeypatch):
    copies, real = [], _shadow.Shadow.copy_target
    monkeypatch.setattr(_shadow.Shadow, "copy_target", lambda self: copies.append(real(self)))
    with Stream.create(path) as stream:
        grow(stream, 0, 3)
        size = path.stat().st_size
        grow(stream, 3, 20)
    assert len(copies) == 1
    assert path.stat().st_size < size + 4_000 < 64_000


def test_chunks_suit_long_runs_and_wide_ones():
    dims = ("member", "time", "vortex", "axis")
    assert _format.chunk_shape(dims, (1, 1, 288, 3), 8) == (1, 18, 288, 3)
    assert _format.chunk_shape(dims, (4096, 1, 8, 3), 8) == (4096, 1, 8, 3)
    assert _format.chunk_shape(dims, (2, 1, 10**5, 3), 8) == (1, 1, 33334, 3)


def test_two_writers_cannot_share_a_path(path):
    alias = path.with_name("alias.nc")
    alias.symlink_to(path)

    def refused():
        for name in (path, alias):
            with pytest.raises(InputError, match="another run"):
                Stream.reopen(name)
            with pytest.raises(InputError, match="another run"):
                write(frames(0, 1), name, overwrite=True)

    with Stream.create(alias) as stream:
        grow(stream, 0, 2)
        refused()
        assert in_child(stream.close) == 0
        assert in_child(refused) == 0
        grow(stream, 2, 3)
    assert alias.is_symlink()
    assert whole_length(path) == 3


def test_a_forked_child_does_not_keep_a_dead_writers_lock(path):
    wait, release = os.pipe()

    def writer():
        grow(Stream.create(path), 0, 2)
        if os.fork() == 0:
            os.close(release)
            os.read(wait, 1)
        os._exit(0)

    try:
        assert in_child(writer) == 0
        Stream.reopen(path).close()
    finally:
        os.close(release)
        os.close(wait)


def test_threads_can_write_their_own_files(tmp_path):
    def work(name):
        with Stream.create(tmp_path / name) as stream:
            grow(stream, 0, 5)
        return read(tmp_path / name).sizes["time"]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, "abc")) == [5, 5, 5]


def test_kills_at_random_moments_leave_the_last_commit(path):
    rng, done = np.random.default_rng(0), FORK.RawValue("q", 1)
    with Stream.create(path) as stream:
        grow(stream, 0, 1, 200)

    def writer(start):
        with Stream.reopen(path) as stream:
            for n in itertools.count(start):
                grow(stream, n, n + 1, 200)
                done.value = n + 1

    length = 1
    for _ in range(20):
        child = FORK.Process(target=writer, args=(length,))
        child.start()
        started = time.monotonic()
        while done.value <= length and child.is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, time.monotonic() - started))  # a commit or more, at any load
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        length = whole_length(path, 200)
        assert length - done.value in (0, 1)
    Stream.reopen(path).close()
    assert list(path.parent.iterdir()) == [path]


def test_a_kill_between_the_frames_and_the_checkpoint(path):
    def die(group, _):
        group.parent.sync()
        signal.raise_signal(signal.SIGKILL)

    def writer():
        with Stream.create(path) as stream:
            grow(stream, 0, 3)
            _format._put_checkpoint = die
            grow(stream, 3, 4)

    assert in_child(writer) == -signal.SIGKILL
    assert whole_length(path) == 3


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.parametrize(("call", "nth"), [("link", 1), ("replace", 1), ("replace", 2)])
def test_a_signal_after_each_step_of_the_swap(path, stop, call, nth):
    def writer():
        real, calls = getattr(os, call), itertools.count(1)

        def then_stop(*arguments):
            real(*arguments)
            if next(calls) == nth:
                signal.raise_signal(stop)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        with Stream.create(path) as stream:
            grow(stream, 0, 2)
            setattr(os, call, then_stop)
            with pytest.raises(KeyboardInterrupt):
                grow(stream, 2, 3)

    assert in_child(writer) == (0 if stop == signal.SIGINT else -stop)
    length = whole_length(path)
    assert length == (2 if (stop, call) == (signal.SIGKILL, "link") else 3)
    with Stream.reopen(path) as stream:
        grow(stream, length, 5)
    assert whole_length(path) == 5
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("warned", [True, False], ids=["beforehand", "inside HDF5"])
def test_a_full_disk_is_an_error_and_loses_nothing(path, warned):
    def cramped():
        if not warned:  # as when another program takes the last of the space
            _shadow.Shadow.reserve = lambda *_: None
        message = "disk is full" if warned else "full"
        resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_000, 3_000_000))
        with pytest.raises(LeastBiasError, match=message), Stream.create(path) as stream:
            grow(stream, 0, 100, 10_000)
        with pytest.raises(LeastBiasError, match=message):
            write(frames(0, 20, 10_000), path, overwrite=True)
        write(frames(0, 1), path.with_name("small.nc"))

    assert in_child(cramped) == 0
    assert sorted(file.name for file in path.parent.iterdir()) == ["run.nc", "small.nc"]
    length = whole_length(path, 10_000)
    with Stream.reopen(path) as stream:
        grow(stream, length, length + 2, 10_000)
    assert whole_length(path, 10_000) == length + 2
