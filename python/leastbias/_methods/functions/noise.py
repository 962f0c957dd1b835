"""Random numbers that depend on the seed, a counter and the member alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from leastbias import _core
from leastbias._support.checks import Array

BLOCK = 1024  # members that share a stream of `draw`


class Noise:
    """Each method gives a row for each member. A counter must serve one call only."""

    def __init__(self, seed: int, first_member: int, members: int) -> None:
        self._bits = np.random.Philox(key=seed)
        self._generator = np.random.Generator(self._bits)
        # The setter reads tuples faster than arrays.
        plain = {"state": {"key": (seed, 0)}, "buffer": (0, 0, 0, 0)}
        self._origin: dict[str, Any] = {**self._bits.state, **plain}
        self._seed, self._first, self._members = seed, first_member, members

    def kicks(self, counter: int, width: int) -> Array:
        """Return standard normal numbers (member, width)."""
        first, count = self._first * width, self._members * width
        return _core.normal_noise(self._seed, counter, first, count).reshape(-1, width)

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

    def stream(self, counter: int, *, block: int = 0) -> np.random.Generator:
        """Return the generator, set to one stream until the next is asked for."""
        self._origin["state"]["counter"] = 0, 0, block, counter
        self._bits.state = self._origin  # type: ignore[assignment]
        return self._generator
