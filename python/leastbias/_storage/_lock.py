"""One writer to a path.

A POSIX record lock dies with its process and is not inherited by a fork. It does not keep a
process from itself, so each process also lists the locks that it holds.
"""

import errno
import fcntl
import os
import warnings
from contextlib import suppress
from pathlib import Path

from leastbias.errors import InputError

_held: dict[tuple[int, int, int, str], "Lock"] = {}


class Lock:
    """Holds `file`, which stands for `target`, from now until `release`."""

    def __init__(self, file: Path, target: Path) -> None:
        folder = file.parent.stat()
        self._file, self._pid = file, os.getpid()
        self._key = (self._pid, folder.st_dev, folder.st_ino, file.name)
        busy = InputError(
            f"{target} is being written by another run; wait for it, stop it, or use another path"
        )
        if _held.setdefault(self._key, self) is not self:
            raise busy
        try:
            descriptor = _acquire(file)
            if descriptor is None:
                raise busy
        except BaseException:
            del _held[self._key]
            raise
        self._descriptor = descriptor

    @property
    def held(self) -> bool:
        """False after `release`, and in a forked child."""
        return self._pid == os.getpid() and _held.get(self._key) is self

    def release(self) -> None:
        if self.held:
            with suppress(OSError):
                self._file.unlink()
            os.close(self._descriptor)
            del _held[self._key]


def _acquire(file: Path) -> int | None:
    """Return a descriptor that holds the lock, or None if another process has it."""
    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                return None
            warnings.warn(
                f"{file.parent} has no file locks, so nothing stops two runs sharing a file there",
                stacklevel=2,
            )
        # The last holder may have removed the file since we opened it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)
