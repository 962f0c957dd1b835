"""Random numbers that depend on the seed, a counter and the member alone."""

from collections.abc import Callable

import numpy as np

from leastbias._checks import Array

BLOCK = 1024  # members that share a stream


class Noise:
    def __init__(self, seed: int, first_member: int, members: int) -> None:
        self._bits = np.random.Philox(key=seed)
        self._generator, self._origin = np.random.Generator(self._bits), self._bits.state
        end = first_member + members
        self._blocks = [
            (block, max(first_member - block * BLOCK, 0), min(end - block * BLOCK, BLOCK))
            for block in range(first_member // BLOCK, (end - 1) // BLOCK + 1)
        ]

    def normal(self, counter: int, width: int) -> Array:
        """Return standard normal numbers (member, width)."""
        return self.draw(counter, lambda rng, rows: rng.standard_normal((rows, width)))

    def uniform(self, counter: int, width: int) -> Array:
        """Return numbers (member, width) in [0, 1)."""
        return self.draw(counter, lambda rng, rows: rng.random((rows, width)))

    def draw(self, counter: int, sampler: Callable[[np.random.Generator, int], Array]) -> Array:
        """Return a row for each member. The sampler's first rows must not depend on their number."""
        parts = []
        for block, begin, end in self._blocks:
            parts.append(sampler(self.stream(counter, block), end)[begin:end])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def stream(self, counter: int, block: int = 0) -> np.random.Generator:
        """Return the generator, set to the start of one stream until the next is asked for."""
        self._origin["state"]["counter"][2:] = block, counter
        self._bits.state = self._origin
        return self._generator
