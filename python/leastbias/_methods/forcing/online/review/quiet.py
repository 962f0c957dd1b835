"""Means that must move much further than they ever stray, as in a laminar or a deep ocean.

Their fluctuations say nothing of how they answer such a push, nor of how large a push is gentle.
"""

import numpy as np

from leastbias._methods.forcing.online.law.patterns import stems_of
from leastbias._methods.forcing.verdict import in_other_units, ratio
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

QUIET = 0.1  # a spread, over the value
_PLAUSIBLE = 0.5  # a bias, over the value; any more is likelier to be a mistake
_FAR = 3.0  # spreads


def quiet_times(
    observed: Observations, misses: Array, spreads: Array | None, times: Array
) -> Array:
    """Return a response time for each quiet mean, and 0 for the others.

    It is one for the whole of an observable: the layers of a fluid that are corrected at different
    rates pass through states that are unstable. A steady model has no `spreads`.
    """
    targets, found = np.array(list(observed.values())), np.zeros(len(misses))
    for _, own in stems_of(observed):
        values = (targets + misses)[own]
        is_quiet = spreads is None or _is_quiet(values, misses[own], spreads[own])
        if is_quiet and not in_other_units(targets[own], values):
            found[own] = np.median(times[own])
    return found


def _is_quiet(values: Array, misses: Array, spreads: Array) -> bool:
    value, miss, spread = map(np.linalg.norm, (values, misses, spreads))
    is_modest = spread < QUIET * value and miss < _PLAUSIBLE * value
    return bool(is_modest and np.median(ratio(np.abs(misses), spreads)) > _FAR)
