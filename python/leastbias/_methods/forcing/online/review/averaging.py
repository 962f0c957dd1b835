"""Means over the segments of a tuning, which seasons do not disturb. Each τ counts in segments."""

import numpy as np

from leastbias._support.checks import Array

# The ends fade, so that a part of a season does not bias a mean: over so many τ, which for a
# season is two periods, or at most this share of the length. Any more would waste the run.
_TIMES_IN_TAPER, _LONGEST_TAPER = 10.0, 0.3
_TIMES_IN_BATCH = 5.0  # shorter ones would not be independent


def tapered_mean(series: Array, times: Array, weights: Array | float = 1.0) -> Array:
    """Return the mean of (segment, ...), for a run whose observables have these τ."""
    taper = min(_TIMES_IN_TAPER * times.max(), _LONGEST_TAPER * len(series))
    return _windowed(series, taper, weights)


def noise_errors(series: Array, times: Array, batches: int) -> Array:
    """Return the standard errors of the means of (segment, observable), or infinity where the
    series is too short to tell. A season does not count as noise, and a trend hardly does."""
    is_long = len(series) / batches >= np.maximum(_TIMES_IN_BATCH * times, 1)
    if not is_long.any():
        return np.full(len(times), np.inf)
    means = [_windowed(part, len(part) / 2) for part in np.array_split(series, batches)]
    errors = np.sqrt(np.mean(np.diff(means, axis=0) ** 2, axis=0) / 2 / batches)
    return np.where(is_long, errors, np.inf)


def _windowed(series: Array, taper: float, weights: Array | float = 1.0) -> Array:
    """The window is Tukey's. Importing SciPy's would add two seconds to every start."""
    places = np.arange(len(series))
    inward = np.minimum(places, places[::-1]) + 0.5
    return np.average(series, 0, weights * np.sin(np.pi / 2 * np.minimum(inward / taper, 1)) ** 2)
