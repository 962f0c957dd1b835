"""Means over the bins of a tuning, which seasons do not disturb. Each τ counts in bins."""

import numpy as np

from leastbias._support.checks import Array

# The ends fade, so that a part of a season does not bias a mean: over so many τ, which for a
# season is two periods, or at most this share of the length. Any more would waste the run.
_MEMORIES_IN_TAPER, _LONGEST_TAPER = 10.0, 0.3
_MEMORIES_IN_BATCH = 5.0  # shorter ones would not be independent


def tapered_mean(series: Array, memories: Array) -> Array:
    """Return the mean of (bin, ...), for a run whose observables have these τ."""
    return _windowed(series, min(_MEMORIES_IN_TAPER * memories.max(), _LONGEST_TAPER * len(series)))


def noise_errors(series: Array, memories: Array, batches: int) -> Array:
    """Return the standard errors of the means of (bin, observable), or infinity where the series is
    too short to tell. A season does not count as noise, and a trend hardly does."""
    is_long = len(series) / batches >= np.maximum(_MEMORIES_IN_BATCH * memories, 1)
    if not is_long.any():
        return np.full(len(memories), np.inf)
    means = [_windowed(part, len(part) / 2) for part in np.array_split(series, batches)]
    errors = np.sqrt(np.mean(np.diff(means, axis=0) ** 2, axis=0) / 2 / batches)
    return np.where(is_long, errors, np.inf)


def _windowed(series: Array, taper: float) -> Array:
    """The window is Tukey's. Importing SciPy's would add two seconds to every start."""
    places = np.arange(len(series))
    inward = np.minimum(places, places[::-1]) + 0.5
    return np.average(series, 0, np.sin(np.pi / 2 * np.minimum(inward / taper, 1)) ** 2)
