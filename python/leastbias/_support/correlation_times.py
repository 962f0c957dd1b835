"""Correlation times, with one estimator for each kind of data.

- Whole series: `of_series` sums their correlations. `e_folding` is where those fall to 1/e.
- The members' means over a span, where no series is kept: `of_means`.
- Markov chains, before and after a walk: `remembered` says whether it was long enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leastbias._support import lagged, selection
from leastbias._support.checks import Array

_FEWEST_INDEPENDENT_VALUES = 20
_NOISE_MARGIN = 1.5  # correlations within this many standard errors, on average, count as noise
_FORGOTTEN = 0.25  # a correlation that some hundreds of chains can tell from zero


class Summed(NamedTuple):
    """What the correlations of a series add up to."""

    time: float  # ½ + Σ ρₖ, in samples
    width: float  # the number of lags, of both signs, that went into the sum
    resolved: bool  # the correlations died away, and the series is many times longer than that
    kept: float = 1.0  # the share of the sum's degrees of freedom that fitted sinusoids have left


def of_series(values: Array, removed: Array | Sequence[float] = ()) -> Summed:
    """Sum the correlations of standardised values (member, time), as far as they beat the noise.

    `removed` are the frequencies of any sinusoids that were fitted and taken off.
    """
    members, frames = values.shape
    if frames < 4:
        return Summed(frames / 2, frames, resolved=False)
    # Alternating correlations nearly cancel, and noise swamps what is left. The filter
    # y(t) = x(t) − a x(t − 1) removes them, and multiplies the sum by exactly (1 − a)².
    a = float(np.clip(np.mean(values[:, 1:] * values[:, :-1]), -0.99, 0))
    filtered = values[:, 1:] - a * values[:, :-1] if a else values
    gain = float(np.mean(filtered**2)) / (1 - a) ** 2
    # The last lags of a lone member rest on a handful of products.
    rho = autocorrelation(filtered, frames // 2 if members == 1 else filtered.shape[1])
    lag = np.arange(len(rho))

    reach = _reach(rho, members * (filtered.shape[1] - lag))
    flat = len(rho) if reach is None else reach + 1
    taper = np.clip(1.5 - lag / (2 * flat), 0, 1)  # 1 up to `flat`, and 0 from three times that
    width = 2 * float(taper.sum()) - 1
    # The flat top has little bias, but can give a negative sum, which a triangle does not.
    triangle = np.clip(1 - lag / min(3 * flat, len(rho)), 0, 1)
    total = max(taper @ rho - 0.5, (triangle @ rho - 0.5) / 2, 0.5 / frames)
    # Taking off the sample's own mean lowered every ρₖ by 2τ/N.
    # A sinusoid took noise with it too: two amplitudes for each member, and a frequency.
    seen = sum(2 * taper @ np.cos(2 * np.pi * frequency * lag) - 1 for frequency in removed)
    lost = width, width + (2 * members + 1) * max(seen, 0)
    before, after = (1 - min(count / values.size, 0.5) for count in lost)
    time = gain * float(total) / after
    independent = values.size / max(2 * time, 1)
    resolved = reach is not None and independent >= _FEWEST_INDEPENDENT_VALUES
    return Summed(time, width, resolved, after / before)


def _reach(rho: Array, products: Array) -> int | None:
    """Return the first lag m after which ρ looks like noise up to 2m + 4, if there is one.

    Looking that far ahead sees through the zeros of an oscillation, and finds a long, low tail.
    """
    squares = np.cumsum(rho**2)
    m = np.arange(len(rho) - 1)
    end = np.minimum(2 * m + 4, len(rho) - 1)
    ahead = (squares[end] - squares[m]) / (end - m)
    noise = (2 * squares[m] - 1) / products[m]  # Bartlett's variance of ρ beyond the lag m
    quiet = np.flatnonzero(ahead <= _NOISE_MARGIN**2 * noise)
    return int(quiet[0]) if len(quiet) else None


def autocorrelation(values: Array, lags: int) -> Array:
    """Return ρ (lag,) of centred values (member, time)."""
    rows = max(1, selection.BLOCK_VALUES // values.shape[1])
    total = np.zeros(lags)
    for begin in range(0, len(values), rows):
        total += lagged.mean_products(values[None, begin : begin + rows], lags)[0]
    return total / total[0]


def e_folding(paths: Array) -> float:
    """Return the lag at which centred paths (member, component, time) fall to a correlation of
    1/e, or ∞ if they do not. Unlike a sum, it is not cancelled by an oscillation."""
    curve = lagged.mean_products(paths, max(2, paths.shape[-1] // 2)).mean(axis=0)
    below = curve < curve[0] / np.e
    if not below.any():
        return np.inf
    lags = below.argmax() - np.arange(2)
    return float(np.interp(curve[0] / np.e, curve[lags], lags))


def of_means(means: Array, variances: Array, span: float, *, ddof: int = 0) -> Array:
    """Return the times from how means (member, observable) over a span scatter, beside the
    variances at one instant. One member alone gives zeros."""
    return span * means.var(axis=0, ddof=min(ddof, len(means) - 1)) / variances / 2


def tamed(values: Array) -> Array:
    """Return (quantity, chain) with the outermost chains drawn in."""
    return values.clip(*np.quantile(values, [0.02, 0.98], axis=1, keepdims=True))


def remembered(before: Array, after: Array) -> np.ndarray:
    """Return a mask of the quantities (quantity, chain) that are correlated in time, or drift."""
    kept = np.zeros(len(before), bool)
    for k, (first, second) in enumerate(zip(before, after, strict=True)):
        if np.ptp(first) > 1e-12 * np.abs(first).max() and np.ptp(second) > 0:
            change = second - first
            drifts = abs(change.mean()) > 4 * change.std() / np.sqrt(len(change))
            kept[k] = drifts or np.corrcoef(first, second)[0, 1] > _FORGOTTEN
    return kept
