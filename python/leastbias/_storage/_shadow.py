"""A locked path whose contents only ever change by an atomic swap with a hidden copy."""

import errno
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from leastbias._storage._faults import NETCDF_ERRORS, probe_locks
from leastbias._storage._holders import is_held
from leastbias._storage._lock import Lock
from leastbias._storage._paths import already_exists
from leastbias.errors import LeastBiasError

_LONGEST_NAME = 200  # bytes, which leaves room for our suffixes
_BLOCK = 2**20


class Shadow:
    """`file` is the hidden copy, on which all writing is done; `target` is the user's path."""

    def __init__(self, target: Path) -> None:
        name = os.fsencode(target.name)
        stem = target.name if len(name) <= _LONGEST_NAME else hashlib.sha256(name).hexdigest()
        self.target = target
        self.file = target.with_name(f".{stem}.shadow")
        self._spare = target.with_name(f".{stem}.spare")
        self.lock = Lock(target.with_name(f".{stem}.lock"), target)
        self._discard()

    def close(self) -> None:
        if self.lock.held:
            self._discard()
            self.lock.release()

    def adopt(self) -> None:
        """Take the file now at the target as the one to carry on from."""
        self._identity = _identity(self.target)

    def require_unchanged(self) -> None:
        if not self.target.exists() or _identity(self.target) != self._identity:
            raise LeastBiasError(
                f"{self.target} was moved, removed or changed while a run was writing it; "
                "resume the run from wherever its file is now"
            )

    def is_private(self) -> bool:
        """Say whether there is a hidden copy that nobody has open and nobody has linked to."""
        try:
            return not is_held(self.file)
        except (FileNotFoundError, PermissionError):
            return False

    def copy_target(self) -> None:
        """Start a new hidden copy, and leave the old one to whoever holds it."""
        self.file.unlink(missing_ok=True)
        self.file.touch(0o600, exist_ok=False)
        shutil.copyfile(self.target, self.file)
        _sync(self.file)  # here, where Ctrl-C is not held back

    @contextmanager
    def writing(self, n_bytes: int) -> Iterator[None]:
        """Surround HDF5's writing of at most so many bytes. If it fails, find out why."""
        # Meet a full disk here, not in HDF5, which gives back what it does not use.
        _extend(self.file, n_bytes)
        try:
            yield
        except NETCDF_ERRORS:
            try:
                _extend(self.file, n_bytes)
                with suppress(BlockingIOError):  # that is HDF5's own lock
                    probe_locks(self.file)
            finally:
                # HDF5 never closes a file that it failed to write, so removing it frees no space.
                with suppress(OSError):
                    os.truncate(self.file, 0)
            raise

    def publish(self, *, overwrite: bool) -> None:
        """Move the hidden copy to the target."""
        _sync(self.file)
        if overwrite:
            with suppress(OSError):
                shutil.copymode(self.target, self.file)
            self.file.replace(self.target)
        elif _link(self.file, self.target):  # unlike a rename, this never replaces a file
            self.file.unlink()
        elif os.path.lexists(self.target):
            raise already_exists(self.target)
        else:
            self.file.replace(self.target)
        with suppress(OSError):  # not every file system can sync a folder
            _sync(self.target.parent)
        self.adopt()

    def swap(self) -> None:
        """Publish, and keep what was at the target as the hidden copy if links allow it."""
        kept = _link(self.target, self._spare)
        self.publish(overwrite=True)
        if kept:
            self._spare.replace(self.file)

    def _discard(self) -> None:
        # Never truncate these: after a kill, either may be another name of the target.
        for leftover in (self.file, self._spare):
            with suppress(OSError):
                leftover.unlink()


def _extend(path: Path, n_bytes: int) -> None:
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), file.tell(), n_bytes)
                return
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.EBADF, errno.ENOSYS):
                    raise
        for _ in range(0, n_bytes, _BLOCK):
            file.write(bytes(min(n_bytes, _BLOCK)))


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ino, status.st_size


def _link(source: Path, name: Path) -> bool:
    try:
        os.link(source, name)
    except OSError:
        return False
    return True


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
