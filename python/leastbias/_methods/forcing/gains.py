"""How far a review moves the forcing. Time is counted in segments.

A gain equal to the restraint is stable in any model, but stalls where the model damps a miss much
faster than the restraint does. So the gain is raised by the model's own damping. Slow modes bear no
such gain, and show it by overshooting. That lowers it again, as in Kesten's (1958) rule.
"""

import numpy as np

from leastbias._methods.forcing.schedule import ALL_RATES
from leastbias._support.checks import Array

# The mean of an undamped mode moves by half of a segment's forcing, as if it had this damping.
_INERTIA = 2.0
_PERSISTING = 0.5  # of the last miss
_RISE, _FALL = 1.5, 0.5
_LEAST_BOOST, _MOST_BOOST = 1 / 16, 2.0
_NO_BETTER = 0.9
_OVERSHOOT_COST = 3.0


def damping(along: Array, forcings: Array, responses: Array) -> Array:
    """Return the model's own damping in each group, from its uncorrected mean and its forced one.

    The arguments are sums over each group: of forcing × response, and of the square of each. The
    secant over all groups bounds the result, since a group may only answer the forcing of others,
    and since a wave answers at right angles.
    """
    if not responses.any():
        return np.zeros_like(responses)
    overall = max(along.sum() / responses.sum() - _INERTIA, 0)
    ratios = np.divide(forcings, responses, np.zeros_like(responses), where=responses > 0)
    return (np.sqrt(ratios) - _INERTIA).clip(0, overall)


def at_end(mean: Array, at_start: Array, damping: Array | float) -> Array:
    """Return a segment's last miss. Its mean still holds some of the first one."""
    return mean + (mean - at_start) / (1 + damping)


def limit(uncorrected_miss: Array, own_damping: Array, *, cycles: int) -> Array:
    """Return the largest forcing. It stops the windup where a model cannot hold its target."""
    return (cycles * ALL_RATES + _MOST_BOOST * own_damping) * uncorrected_miss


def boost(before: Array, miss: Array, last_miss: Array) -> Array:
    """Return each entry's share of the damping: more while its miss persists, less if it flips."""
    overlap = miss * last_miss
    factor = np.where(overlap > _PERSISTING * last_miss**2, _RISE, np.where(overlap < 0, _FALL, 1))
    return np.clip(before * factor, _LEAST_BOOST, _MOST_BOOST)


def trust(before: Array, overlap: Array, growth: Array) -> Array:
    """Return a group's share of the damping, which falls for good if its misses overshoot or grow.

    `overlap` is the product of its last two misses, and `growth` the square of the later one. Both
    are over the square of the earlier.
    """
    return before / np.maximum(1 - _OVERSHOOT_COST * overlap, np.maximum(growth, 1))


def has_stalled(error: float, first_error: float) -> bool:
    """Say whether a fit misses by about as much as the first restraint alone did, or more.

    What is left is then noise, or cannot be held.
    """
    return error > _NO_BETTER * first_error


def earned(trust: Array, *, is_stalled: bool) -> Array:
    """Halve a stalled fit's trust, since a miss that stays would hide an overshoot."""
    return trust * (_FALL if is_stalled else 1)
