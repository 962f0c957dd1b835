"""Whether a free run shows many means to be met, and whether it could have shown otherwise."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from leastbias._methods.forcing.averaging import spread_of_segments
from leastbias._support.checks import Array

TOLERANCE = 0.1  # of the uncorrected miss
_FALSE_ALARMS = 0.01
CHANCE = 0.002  # that a right fit fails any one of the tests of a long run
_FREEZING = 273.15
_CELSIUS = -100.0, 60.0  # what a temperature on Earth can be
_LARGEST_BIAS = 30.0  # kelvins
_MOST_ALLOWED = 0.5  # of the uncorrected miss, beyond which noise could hide a useless fit


class Outcome(StrEnum):
    MET = "met"
    MISSED = "missed"
    DRIFTING = "drifting"
    UNCLEAR = "unclear"


class Evidence(NamedTuple):
    """Root mean squares over a group of means."""

    before: float  # the uncorrected miss
    after: float  # the mean miss of the free segments
    noise: float  # of one segment's mean
    drift: float  # per segment
    scale: float  # the most that may count as the uncorrected miss, however far the start was
    rounding: float
    scatter: float = 0.0  # of the late tuning segments, which tells more of the noise
    scattered: int = 0  # their number
    patterns: float = 1.0  # independent ones in the noise, as weather is correlated in space


def outcome(found: Evidence, *, free: int, averaged: int, horizon: int, groups: int) -> Outcome:
    """Judge `free` segments under a forcing that is the mean of `averaged` ones.

    A miss counts if it exceeds both the noise and the tolerance. So does the miss that a drift
    would add within `horizon` segments. The chance of a false alarm is shared among the `groups`.
    """

    def beyond(freedom: int, groups: int) -> float:
        patterns = found.patterns
        return float(special.fdtri(patterns, patterns * freedom, 1 - _FALSE_ALARMS / groups) ** 0.5)

    own = max(free - 2, 1)
    freedom = own + found.scattered
    pooled = np.sqrt((own * found.noise**2 + found.scattered * found.scatter**2) / freedom)
    noise = max(pooled, found.noise)
    clearly = beyond(freedom, groups) * noise
    share = np.sqrt(1 / free + 1 / averaged)
    tolerated = max(TOLERANCE * min(found.before, found.scale), found.rounding)
    would_drift = np.hypot(found.after, horizon * found.drift) > tolerated
    if found.after > max(clearly * share, tolerated):
        return Outcome.MISSED
    if would_drift and free == 2:  # two values cannot tell a drift from noise
        return Outcome.UNCLEAR
    least = min(clearly, beyond(own, groups) * found.noise)
    if would_drift and found.drift > least / spread_of_segments(free) ** 0.5:
        return Outcome.DRIFTING
    # Noise may have been all of the uncorrected miss. But an unsteady forcing sets off swings that
    # look like noise, and those outgrow that miss, or a tenth of the scale.
    allowed = beyond(freedom, 1) * noise * share
    is_moot = noise / 2 < found.before < clearly and allowed < TOLERANCE * found.scale
    if max(allowed, found.after) > max(_MOST_ALLOWED * found.before, tolerated) and not is_moot:
        return Outcome.UNCLEAR
    return Outcome.MET


def critical(count: int, freedom: Array | float, chance: float = CHANCE) -> Array:
    """Return the standard errors that any of so many means exceeds by that chance."""
    return np.asarray(-special.stdtrit(freedom, chance / max(count, 1) / 2), float)


def ratio(sizes: Array, yardsticks: Array) -> Array:
    """Return 10⁹ at most, since a steady model has no noise to measure by."""
    return sizes / np.maximum(yardsticks, 1e-9 * sizes + 1e-300)


def miss_together(deviations: Array, freedom: Array | float, draws: Array) -> bool:
    """Say whether many misses, in their standard errors, are too large as a whole.

    Independent `draws` (draw, mean) of their noise show how many of them are independent.
    """
    scores = special.ndtri(special.stdtr(freedom, -np.abs(deviations)).clip(1e-12))
    sizes = np.sqrt(np.mean(draws**2, axis=0))
    if np.count_nonzero(sizes) < 2:
        return False
    draws = draws[:, sizes > 0] / sizes[sizes > 0]
    products = (draws @ draws.T)[np.triu_indices(len(draws), 1)]
    independent = np.clip(draws.shape[1] ** 2 / np.mean(products**2), 1, len(scores))
    return bool(np.mean(scores**2) > special.chdtri(independent, CHANCE) / independent)


def in_other_units(observed: Array, simulated: Array) -> str | None:
    """Return a hint if some means look like temperatures in °C, and the others in kelvins."""
    lower, upper = sorted((observed, simulated), key=np.mean)
    is_celsius = (lower > _CELSIUS[0]) & (lower < _CELSIUS[1])
    if not (is_celsius & (np.abs(upper - lower - _FREEZING) < _LARGEST_BIAS)).all():
        return None
    ours, theirs = ("°C", "kelvins") if lower is observed else ("kelvins", "°C")
    return f"the observed means look like {ours}, and the model's like {theirs}"
