"""Correlation in time of any series."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from leastbias._support import checks, selection
from leastbias._support.checks import Array
from leastbias._support.correlation_times import autocorrelation, of_series
from leastbias._support.labels import labelled
from leastbias.errors import InputError, warn
from leastbias.stats._axes import as_members
from leastbias.stats._cycle import ROUNDING, cycle_of

_ROUNDING = 1e-14  # a series that varies by less than this part of its size is constant


def series_autocorrelation(series: ArrayLike, *, max_lag: float | None = None) -> xr.DataArray:
    """Return the autocorrelation ρ of a series.

    Members are pooled about their common mean, because taking off each member's own would hide
    whatever outlasts a member.

    Args:
        series: values (time,), or (..., time) for independent members. Labelled data may have its
            time axis anywhere.
        max_lag: the longest lag.

    Returns:
        A DataArray (lag,). Lags are in units of time if the series is labelled with times that are
        numbers. Otherwise, and for dates, they count samples, as `lag.units` then says.

    Raises:
        InputError: the time axis is unclear, or a value is masked or not finite.
    """
    values, lags, in_samples = _evenly_sampled(series)
    lags = selection.lags_up_to(lags, max_lag)
    if is_constant(values):
        warn("the series is constant, so it has no autocorrelation; 1 is given at every lag")
        rho = np.ones(len(lags))
    else:
        scaled = standardised(values)[0]
        _warn_of_outliers(scaled)
        rho = autocorrelation(scaled, len(lags))
    unit = {"units": "samples"} if in_samples else {}
    curve = xr.DataArray(rho, {"lag": ("lag", lags, unit)}, "lag", name="autocorrelation")
    return labelled(curve, units=False)


def integrated_time(series: ArrayLike) -> float:
    """Return the integrated autocorrelation time τ = ½ + Σ ρₖ of a series.

    N values are worth N/2τ independent ones. τ is ½ without correlation, and less than that for an
    anticorrelated series. The correlations of a cycle add up to nothing, so it lowers τ by its
    share of the variance.

    Args:
        series: values (time,), or (..., time) for independent members. Labelled data may have its
            time axis anywhere.

    Returns:
        τ, in samples.

    Raises:
        InputError: the time axis is unclear, or a value is masked or not finite.
    """
    values, _, _ = _evenly_sampled(series)
    if is_constant(values):
        warn("the series is constant, so its integrated time is given as infinite")
        return math.inf
    scaled = standardised(values)[0]
    cycle = cycle_of(scaled)
    if cycle.rest.std() < ROUNDING:
        return ROUNDING**2
    rest, share = standardised(cycle.rest)
    _warn_of_outliers(rest)
    found = of_series(rest, cycle.frequencies)
    time = found.time * share**2
    if not found.resolved:
        warn(
            f"{values.shape[1]} samples are too few to measure the integrated time, which may be "
            f"far from the {time:.3g} found; use a longer series"
        )
    return time


def is_constant(values: Array) -> bool:
    """Return whether the values differ by no more than rounding."""
    low, high = float(values.min()), float(values.max())
    return high - low <= _ROUNDING * max(-low, high)


def standardised(values: Array) -> tuple[Array, float]:
    """Return varying values with mean 0 and variance 1, and their standard deviation."""
    largest = np.abs(values).max()  # dividing first keeps the squares from over- or underflowing
    scaled = values / largest
    scaled -= scaled.mean()
    deviation = scaled.std()
    return scaled / deviation, float(deviation * largest)


def _evenly_sampled(series: ArrayLike) -> tuple[Array, Array, bool]:
    """Return the values (member, time), the lag of each frame, and whether lags count samples."""
    values, times = as_members("series", series)
    if values.shape[1] < 2:
        raise InputError("series must have at least 2 values along its last axis, which is time")
    if times is not None and not checks.is_dated(times):
        lags = selection.even_lags(times)
        return values[:, : len(lags)], lags, False
    if times is not None:
        days = (times - times[0]).to_numpy() / np.timedelta64(1, "D")
        # Months and years are even enough.
        if np.ptp(np.diff(days)) > 0.11 * np.diff(days).mean():
            raise InputError("the dates of the series must rise evenly; fill or drop the gaps")
    return values, np.arange(values.shape[1], dtype=float), True


def _warn_of_outliers(scaled: Array) -> None:
    """A few wild values swamp the variance, and so hide the correlations of all the others."""
    few = max(1, scaled.size // 500)
    if scaled.size < 50 or np.abs(scaled).max() < 5:
        return
    ordered = np.partition(scaled.ravel(), [few, -few - 1])
    tamed = scaled.clip(ordered[few], ordered[-few - 1])
    if tamed.var() > 2 / 3 or is_constant(tamed):
        return
    raw, rest = of_series(scaled).time, of_series(standardised(tamed)[0]).time
    if rest > 1.4 * raw:
        member, frame = np.unravel_index(np.abs(scaled).argmax(), scaled.shape)
        where = f"sample {frame}" + (f" of member {member}" if len(scaled) > 1 else "")
        warn(
            f"a few extreme values, above all {where}, hide the series' correlation: its "
            f"integrated time is {raw:.3g} with them and {rest:.3g} without; drop them if they are "
            "a transient or a fault"
        )
