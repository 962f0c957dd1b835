"""Correlation in time of any series."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from leastbias._support import checks, lagged, selection
from leastbias._support.checks import Array
from leastbias.errors import InputError, warn

FEWEST_INDEPENDENT_VALUES = 20
_ROUNDING = 1e-14  # a series that varies by less than this part of its size is constant
_NOISE_MARGIN = 1.5  # correlations within this many standard errors, on average, count as noise


class Memory(NamedTuple):
    """What the correlations of a series add up to."""

    time: float  # ½ + Σ ρₖ, in samples
    width: float  # the number of lags, of both signs, that went into the sum
    resolved: bool  # the correlations died away, and the series is many times longer than that


def series_autocorrelation(series: ArrayLike, *, max_lag: float | None = None) -> xr.DataArray:
    """Return the autocorrelation ρ of a series (..., time) over `lag`.

    Leading axes are members, pooled about their common mean: taking off each member's own would
    hide whatever outlasts a member. Lags are in units of time if `series` is a DataArray with a
    time coordinate, and in samples otherwise.
    """
    values, lags = _evenly_sampled(series)
    lags = selection.lags_up_to(lags, max_lag)
    if is_constant(values):
        warn("the series is constant, so it has no autocorrelation; 1 is given at every lag")
        rho = np.ones(len(lags))
    else:
        rho = _correlations(standardised(values)[0], len(lags))
    return xr.DataArray(rho, {"lag": lags}, "lag", name="autocorrelation")


def integrated_time(series: ArrayLike) -> float:
    """Return τ = ½ + Σ ρₖ of a series (..., time), in samples; leading axes are pooled as members.

    N values are worth N/2τ independent ones. τ is ½ without correlation, and less than that for
    an anticorrelated series.
    """
    values, _ = _evenly_sampled(series)
    if is_constant(values):
        warn("the series is constant, so its integrated time is given as infinite")
        return math.inf
    found = memory(standardised(values)[0])
    if not found.resolved:
        warn(
            f"{values.shape[1]} samples are too few to measure the integrated time, which may be "
            f"far from the {found.time:.3g} found; use a longer series"
        )
    return found.time


def as_members(name: str, series: ArrayLike) -> Array:
    """Return a series as (member, time). A DataArray is read by the names of its dimensions."""
    if isinstance(series, xr.DataArray) and {"member", "time"} & set(series.dims):
        if others := [d for d in series.dims if d in ("axis", "component", "observable")]:
            raise InputError(f"{name} holds one quantity for each {others[0]}; select one of them")
        if "time" not in series.dims:
            series = series.expand_dims("time")
        series = series.transpose(..., "time")
    values = np.atleast_1d(checks.finite_array(name, series))
    if not values.size:
        raise InputError(f"{name} is empty: its shape is {values.shape}")
    return values.reshape(-1, values.shape[-1])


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


def memory(values: Array) -> Memory:
    """Sum the correlations of standardised values (member, time), as far as they beat the noise."""
    members, frames = values.shape
    if frames < 4:
        return Memory(frames / 2, frames, resolved=False)
    # Alternating correlations nearly cancel, and noise swamps what is left. The filter
    # y(t) = x(t) − a x(t − 1) removes them, and multiplies the sum by exactly (1 − a)².
    a = float(np.clip(np.mean(values[:, 1:] * values[:, :-1]), -0.99, 0))
    filtered = values[:, 1:] - a * values[:, :-1] if a else values
    gain = float(np.mean(filtered**2)) / (1 - a) ** 2
    # The last lags of a lone member rest on a handful of products.
    rho = _correlations(filtered, frames // 2 if members == 1 else filtered.shape[1])
    lag = np.arange(len(rho))

    reach = _reach(rho, members * (filtered.shape[1] - lag))
    flat = len(rho) if reach is None else reach + 1
    taper = np.clip(1.5 - lag / (2 * flat), 0, 1)  # 1 up to `flat`, and 0 from three times that
    width = 2 * float(taper.sum()) - 1
    # The flat top has little bias, but can give a negative sum, which a triangle does not.
    triangle = np.clip(1 - lag / min(3 * flat, len(rho)), 0, 1)
    total = max(taper @ rho - 0.5, (triangle @ rho - 0.5) / 2, 0.5 / frames)
    # Taking off the sample's own mean lowered every ρₖ by 2τ/N.
    time = gain * float(total) / (1 - min(width / values.size, 0.5))
    independent = values.size / max(2 * time, 1)
    return Memory(time, width, reach is not None and independent >= FEWEST_INDEPENDENT_VALUES)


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


def _correlations(values: Array, lags: int) -> Array:
    """Return ρ (lag,) of centred values (member, time)."""
    rows = max(1, selection.BLOCK_VALUES // values.shape[1])
    total = np.zeros(lags)
    for begin in range(0, len(values), rows):
        total += lagged.mean_products(values[None, begin : begin + rows], lags)[0]
    return total / total[0]


def _evenly_sampled(series: ArrayLike) -> tuple[Array, Array]:
    """Return the values (member, time) and the lag of each frame."""
    values = as_members("series", series)
    if values.shape[1] < 2:
        raise InputError("series must have at least 2 values along its last axis, which is time")
    if isinstance(series, xr.DataArray) and "time" in series.dims:
        lags = selection.even_lags(series)
        return values[:, : len(lags)], lags
    return values, np.arange(values.shape[1], dtype=float)
