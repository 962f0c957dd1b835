"""Metropolis moves that stretch a state away from the density's centre, or shrink it back.

Steps of a fixed length cross a tail that falls as a power only by diffusion. Every chain then falls
short alike, so comparing the chains would not show it.
"""

from dataclasses import dataclass

import numpy as np

from leastbias._support.checks import Array

_HEAVY = 5.5  # the range of 99% over that of 50%: 3.8 for a Gaussian, and 6.6 for exp(−|x|)
_REACH = 2.5  # of the logarithm of a stretch


@dataclass(frozen=True)
class Stretches:
    centre: Array  # (component,)
    choices: Array  # (choice, component): 1 for the components that are stretched together
    tries: int = 6  # in a sweep, which together cost about as much as a short trajectory

    @classmethod
    def of(cls, draws: Array, free: np.ndarray) -> "Stretches | None":
        """Return moves for those of the `free` components that have heavy tails, if any do."""
        lowest, low, centre, high, highest = np.quantile(draws, [0.005, 0.25, 0.5, 0.75, 0.995], 0)
        heavy = free & (highest - lowest > _HEAVY * (high - low))
        if not heavy.any():
            return None
        # Tails may be each component's own, or come from one scale that all of them share.
        alone = np.flatnonzero(heavy)[:, None] == np.arange(len(heavy))
        return cls(centre, np.vstack([alone, heavy]).astype(float))

    def propose(self, states: Array, chance: Array) -> tuple[Array, Array]:
        """Return the states after a random stretch, and the log of its Jacobian."""
        alone = len(self.choices) - 1
        choice, rest = np.divmod(2 * alone * chance, 1)
        logs = self.choices[np.minimum(choice.astype(int), alone)]
        logs = logs * (_REACH * (2 * rest - 1) / np.sqrt(logs.sum(axis=1)))[:, None]
        return states + np.expm1(logs) * (states - self.centre), logs.sum(axis=1)
