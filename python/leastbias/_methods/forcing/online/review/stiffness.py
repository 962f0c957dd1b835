"""Finds the θ at which one step's push carries a mean to its least value, as it can an energy.

More only makes an explicit step unstable, so a target below that value must not wind θ up.
"""

import numpy as np

from leastbias._methods.forcing.online.review.coupling import Coupling, Probe
from leastbias._methods.forcing.verdict import ratio
from leastbias._support.checks import Array

_STIFF = 0.3  # of a mean's size, by which its own push moves it in one step
_MOST_TRIED = 16
_BENT = 0.1  # of the way to the least value; less may be rounding


def bounds(
    earlier: Array, probe: Probe, coupling: Coupling, multipliers: Array, sizes: Array, dt: float
) -> Array:
    """Return the largest θ of each mean. Only the stiffest pushes can be near it, and are tried."""
    found, impulses = earlier.copy(), dt * multipliers
    moves = ratio(np.abs(coupling.diagonal * impulses), sizes)
    for k in np.argsort(-moves)[: min(np.count_nonzero(moves > _STIFF), _MOST_TRIED)]:
        first, last = probe.across_step(impulses * (np.arange(len(moves)) == k))[:, k]
        if first and np.isfinite(last):
            share = 1 - last / first
            found[k] = abs(multipliers[k]) / share if share > _BENT else np.inf
    return found
