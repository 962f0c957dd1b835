"""The one lock for every use of HDF5, which is not safe in threads."""

import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


class _Hdf5Lock:
    """A re-entrant lock for this process alone. It holds xarray's too, for users' own files.

    xarray's is not re-entrant, so nothing that xarray opened may be read while this is held.
    """

    def __init__(self) -> None:
        self._owner = threading.RLock()
        self._entries: list[ExitStack] = []
        self._chores: deque[Callable[[], None]] = deque()

    def acquire(self, blocking: bool = True) -> bool:
        with ExitStack() as taken:
            if not self._owner.acquire(blocking):
                return False
            taken.callback(self._owner.release)
            for lock in () if self._entries else NETCDF4_PYTHON_LOCK.locks:  # type: ignore[attr-defined]
                if not lock.acquire(blocking):
                    return False
                taken.callback(lock.release)
            self._entries.append(taken.pop_all())
        return True

    def release(self) -> None:
        try:
            while self._chores and len(self._entries) == 1:
                self._chores.popleft()()
        finally:
            self._entries.pop().close()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

    def when_free(self, chore: Callable[[], None]) -> None:
        """Do a chore under the lock, now or at its next release. A finaliser must never wait."""
        self._chores.append(chore)
        if self.acquire(blocking=False):
            self.release()


hdf5_lock = _Hdf5Lock()

# A fork waits too, or its child would find HDF5 halfway through a call, and keep a file locked.
os.register_at_fork(
    before=hdf5_lock.acquire, after_in_parent=hdf5_lock.release, after_in_child=hdf5_lock.release
)
