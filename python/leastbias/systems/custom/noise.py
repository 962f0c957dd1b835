"""Random numbers that depend on the seed, a counter and the member alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from leastbias._checks import Array

BLOCK = 1024  # members that share a stream of `draw`

_LEVELS = ndtri((np.arange(2**16) + 0.5) / 2**16)
_LEVELS /= _LEVELS.std()
_PER_COUNT = 16  # 16-bit numbers in one output of Philox


class Noise:
    """Each method gives a row for each member. A counter must serve one call only."""

    def __init__(self, seed: int, first_member: int, members: int) -> None:
        self._bits = np.random.Philox(key=seed)
        self._generator = np.random.Generator(self._bits)
        # The setter reads tuples faster than arrays.
        plain = {"state": {"key": (seed, 0)}, "buffer": (0, 0, 0, 0)}
        self._origin: dict[str, Any] = {**self._bits.state, **plain}
        self._first, self._members = first_member, members

    def kicks(self, counter: int, width: int) -> Array:
        """Return numbers (member, width) among 2¹⁶ quantiles of the standard normal density.

        True normals would cost a cheap system more than its own step. These are symmetric, have
        unit variance, and miss the fourth moment by 0.001, far less than a time step does.
        """
        start, skipped = divmod(self._first * width, _PER_COUNT)
        end = skipped + self._members * width
        self.stream(counter, start=start)
        indices = self._bits.random_raw(-(-end // 4)).view(np.uint16)[skipped:end]
        return _LEVELS.take(indices, mode="wrap").reshape(-1, width)

    def uniform(self, counter: int, width: int) -> Array:
        """Return numbers (member, width) in [0, 1)."""
        return self.draw(counter, lambda rng, rows: rng.random((rows, width)))

    def draw(self, counter: int, sampler: Callable[[np.random.Generator, int], Array]) -> Array:
        """Return a sampler's rows, of which the first must not depend on how many are drawn."""
        end, parts = self._first + self._members, []
        for begin in range(self._first // BLOCK * BLOCK, end, BLOCK):
            stop = min(end - begin, BLOCK)
            rows = sampler(self.stream(counter, block=begin), stop)
            parts.append(rows[max(self._first - begin, 0) : stop])
        return np.concatenate(parts)

    def stream(self, counter: int, *, block: int = 0, start: int = 0) -> np.random.Generator:
        """Return the generator, set to one stream until the next is asked for."""
        self._origin["state"]["counter"] = start, 0, block, counter
        self._bits.state = self._origin  # type: ignore[assignment]
        return self._generator
