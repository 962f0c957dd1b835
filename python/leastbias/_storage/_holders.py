"""Whether anyone has a file open, as far as its file system can tell."""

import fcntl
import os
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from leastbias._storage._open_file import is_open_here

_MOUNTS = Path("/proc/self/mountinfo")


def is_held(file: Path) -> bool:
    """Say whether the file is open elsewhere or has a second name."""
    with file.open("r+b") as opened:
        status = os.fstat(opened.fileno())
        return (
            status.st_nlink > 1
            or is_open_here(status)
            or _lock_refused(opened.fileno())
            or (_lease_refused(opened.fileno()) and _leases_tell(file.parent))
        )


def _lock_refused(descriptor: int) -> bool:
    """HDF5's readers hold a lock, which a network file system shows to every machine."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError | PermissionError)
    # Not left to the closing: a process that another thread is starting may share the descriptor.
    fcntl.flock(descriptor, fcntl.LOCK_UN)
    return False


def _lease_refused(descriptor: int) -> bool:
    """Linux refuses a lease on a file that is open elsewhere, even in `cp`, which takes no lock."""
    if sys.platform == "linux":
        try:
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # SIGIO, the default, kills us
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _leases_tell(folder: Path) -> bool:
    """Say whether a refused lease means a reader.

    NFSv4 gives the same refusal whenever its server has not delegated the file to us, which can
    differ from file to file. Other file systems are tried with a file that nobody else knows.
    """
    device = folder.stat().st_dev
    with suppress(OSError):
        for line in _MOUNTS.read_bytes().splitlines():
            if line.split()[2] == b"%d:%d" % (os.major(device), os.minor(device)):
                if line.partition(b" - ")[2].startswith(b"nfs"):
                    return False
                break
    with tempfile.TemporaryFile(dir=folder, prefix=".") as unknown:
        return not _lease_refused(unknown.fileno())
