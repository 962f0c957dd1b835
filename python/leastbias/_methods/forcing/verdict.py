"""Whether free segments show a group of means to be met, and whether they could have shown."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from leastbias._methods.forcing.averaging import spread_of_segments

TOLERANCE = 0.1  # of the uncorrected miss
_FALSE_ALARMS = 0.01
_PATTERNS = 3  # weather is correlated in space, so a field counts as this few independent means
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
    means: int


def outcome(found: Evidence, *, free: int, averaged: int, horizon: int) -> Outcome:
    """Judge `free` segments under a forcing that is the mean of `averaged` ones.

    A miss counts if it exceeds both the noise and the tolerance. So does the miss that a drift
    would add within `horizon` segments.
    """
    patterns = min(found.means, _PATTERNS)
    critical = special.fdtri(patterns, patterns * max(free - 2, 1), 1 - _FALSE_ALARMS) ** 0.5
    tolerated = max(TOLERANCE * min(found.before, found.scale), found.rounding)
    allowed = critical * found.noise * np.sqrt(1 / free + 1 / averaged)
    would_drift = np.hypot(found.after, horizon * found.drift) > tolerated
    if found.after > max(allowed, tolerated):
        return Outcome.MISSED
    if would_drift and free == 2:  # two values cannot tell a drift from noise
        return Outcome.UNCLEAR
    if would_drift and found.drift > critical * found.noise / spread_of_segments(free) ** 0.5:
        return Outcome.DRIFTING
    # Noise may have been all of the uncorrected miss. But an unsteady forcing sets off swings that
    # look like noise, and those outgrow that miss, or a tenth of the scale.
    was_noise = found.noise / 2 < found.before < critical * found.noise
    is_moot = was_noise and allowed < TOLERANCE * found.scale
    if allowed > max(_MOST_ALLOWED * found.before, tolerated) and not is_moot:
        return Outcome.UNCLEAR
    return Outcome.MET
