"""The mean and the trend of a series, with errors from its slowest fluctuations.

Its coefficients on a row of cosines are about independent. The first few measure the noise at the
low frequencies that disturb a mean or a trend, and their number is the degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from leastbias._methods.forcing.verdict import critical, ratio
from leastbias._support.checks import Array

_FEWEST_WAVES, _MOST_WAVES = 6, 40
_WAVES_FOR_A_WALK = 12
_TIMES_IN_WAVE = 5.0  # half its period, over τ, so that the spectrum is nearly flat up to there
_REDDER = 0.02  # the chance that a flat spectrum's lower half passes for a slower mode
_RUN = 16  # steps in one direction, which noise does not take
_CLEAR = 3.0  # standard errors


class Noise(NamedTuple):
    """Of some series, which are the columns of a table."""

    errors: Array
    freedom: Array
    waves: Array  # (wave, series): independent draws of that noise, for its correlations


def noise_of_mean(series: Array, times: Array) -> Noise:
    """The correlation `times` count in rows."""
    kept = np.exp(-1 / times)
    power, freedom, waves = _power(series, kept, len(series) / _TIMES_IN_WAVE / times, first=1)
    return Noise(np.sqrt(power / len(series)) / (1 - kept), freedom, waves)


def trend(series: Array, times: Array | None = None) -> tuple[Array, Noise]:
    """Return by how much a straight line changes over each whole series.

    Without correlation `times`, the noise is as slow as the series allows.
    """
    ramp = (np.arange(len(series)) + 0.5) / len(series) - 0.5
    centred = series - series.mean(axis=0)
    changes = ramp @ centred / (ramp @ ramp)
    rest = centred - np.outer(ramp, changes)
    if times is None:
        kept, count = _most_kept(rest), np.full(len(changes), _WAVES_FOR_A_WALK)
    else:
        kept, count = np.exp(-1 / times), len(series) / _TIMES_IN_WAVE / times
    power, freedom, waves = _power(rest, kept, count, first=2)
    errors = np.sqrt(power / _whitening(kept, np.pi / len(series)) / (ramp @ ramp))
    return changes, Noise(errors, freedom, waves)


class Drift(NamedTuple):
    series: int
    change: float  # over the stretch
    ahead: float  # what is yet to come, or else what as long again as the fit would add
    levels_off: bool

    def described(self, what: str, span: str = "the fit") -> str:
        ahead = "is yet to come" if self.levels_off else f"would follow in as long again as {span}"
        return (
            f"{what} still drifts in a run under the frozen forcing: it moved by {self.change:+.2g}"
            f", and about {self.ahead:+.2g} {ahead}; give a longer duration"
        )


def plainest(
    series: Array, changes: Array, noise: Noise, tolerated: Array, horizon: float
) -> Drift | None:
    """Return the clearest trend that will exceed what is tolerated, within `horizon` stretches."""
    sizes = ratio(np.abs(changes), critical(len(changes), noise.freedom) * noise.errors)
    # The bend of a curve without noise would pass for noise.
    is_monotonic = np.abs(np.sign(np.diff(series, axis=0)).sum(axis=0)) >= max(
        len(series) - 1, _RUN
    )
    sizes = np.where(is_monotonic, 1 + sizes, sizes)
    for k in np.argsort(-sizes)[: np.count_nonzero(sizes > 1)].tolist():
        rest = yet_to_come(series[:, k], min(noise.errors[k], _error_of_bend(series[:, k])))
        if abs(ahead := horizon * changes[k] if rest is None else rest) > tolerated[k]:
            return Drift(k, changes[k], ahead, rest is not None)
    return None


def yet_to_come(series: Array, error: float) -> float | None:
    """Return how far one series has still to go, if it is seen to level off as an exponential does.

    `error` is that of its trend.
    """
    third = len(series) // 3
    if not third:
        return None
    first, second, last = series[-3 * third :].reshape(3, third).mean(axis=1).tolist()
    earlier, later = second - first, last - second
    if earlier * later <= 0 or abs(earlier) - abs(later) <= _CLEAR * error:
        return None
    share = later / earlier
    return float(later * -np.log(share) * (share / (1 - share)) ** 2)


def _error_of_bend(series: Array) -> float:
    """A curve with little noise adds its own bend to the error of a straight line."""
    places = np.linspace(-1, 1, len(series))
    rest = series - np.polynomial.Polynomial.fit(places, series, min(3, len(series) - 1))(places)
    return _CLEAR * float(np.ptp(rest))


def _power(series: Array, kept: Array, count: Array, first: int) -> tuple[Array, Array, Array]:
    """Return the variance of the kicks of a process that keeps a share from row to row."""
    rows = len(series)
    angles = (
        np.pi / rows * np.arange(first, min(first + _MOST_WAVES, max(rows, first + 1)), dtype=float)
    )
    cosines = np.sqrt(2 / rows) * np.cos(np.outer(angles, np.arange(rows) + 0.5))
    waves = cosines @ (series - series.mean(axis=0)) * _whitening(kept, angles[:, None]) ** 0.5
    sums, columns = np.cumsum(waves**2, axis=0), np.arange(series.shape[1])
    count = np.maximum(count, _FEWEST_WAVES).clip(1, len(angles)).astype(int)
    # A weak, slow mode hardly lengthens τ, but it raises the lowest frequencies.
    for share in 2, 4, 8:
        few = np.maximum(count // share, np.minimum(count, _FEWEST_WAVES - 2))
        more = np.maximum(count - few, 1)
        lower, whole = sums[few - 1, columns], sums[count - 1, columns]
        is_red = lower / few > special.fdtri(few, more, 1 - _REDDER) * (whole - lower) / more
        count = np.where(is_red, few, count)
    return sums[count - 1, columns] / count, count, waves[: max(2, int(np.median(count)))]


def _whitening(kept: Array, angles: Array | float) -> Array:
    return 1 + kept**2 - 2 * kept * np.cos(angles)


def _most_kept(rest: Array) -> Array:
    """Return an upper bound on the correlation of neighbours, which a fitted line has lowered."""
    rows, squares = len(rest), np.maximum((rest**2).sum(axis=0), 1e-300)
    found = 1 - (np.diff(rest, axis=0) ** 2).sum(axis=0) / squares / 2
    bound = found + (2 + 4 * found) / rows + np.sqrt((1 - found**2).clip(0) / rows)
    return bound.clip(0, 1)
