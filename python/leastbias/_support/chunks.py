"""Long work in short calls, so that Ctrl-C and progress bars are never kept waiting."""

import time
from collections.abc import Iterator

_SECONDS_PER_CALL = 0.15


class ChunkSize:
    """How many member-steps fit in one call. It is learned by timing, and changes no result."""

    def __init__(self, state_size: int, threads: int) -> None:
        self._threads = threads
        self._budget = max(1.0, 2e6 / state_size**2)

    def steps(self, members: int) -> int:
        """Return how many steps all the members may take in one call."""
        return max(1, int(self._budget / members))

    def slices(self, members: int, steps: int, multiple: int | None = None) -> Iterator[slice]:
        """Yield slices of the members that can take `steps` steps in a call, and time each.

        Their lengths are multiples of `multiple`, by default of the number of threads.
        """
        begin, multiple = 0, multiple or self._threads
        while begin < members:
            size = max(1, round(self._budget / steps / multiple)) * multiple
            end = members if begin + 1.5 * size >= members else begin + size
            started = time.perf_counter()
            yield slice(begin, end)
            seconds, work = time.perf_counter() - started, (end - begin) * steps
            # A small call is mostly overhead, so it may raise the budget but not lower it.
            fits = work * _SECONDS_PER_CALL / max(seconds, 1e-6)
            if seconds > _SECONDS_PER_CALL or fits > self._budget:
                self._budget = min(fits, 16 * self._budget)
            begin = end
