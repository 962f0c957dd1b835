"""A mean with an honest standard error."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from leastbias._support.checks import Array
from leastbias._support.correlation_times import of_series
from leastbias.errors import warn
from leastbias.stats._axes import as_members
from leastbias.stats._cycle import ROUNDING, cycle_of
from leastbias.stats._series import is_constant, standardised

_MANY_MEMBERS = 16  # their spread alone gives 95% intervals that cover 93% of the time
_FEWEST_MEMBERS = 8  # and here 91%
_DRIFT_FALSE_ALARMS = 1e-6  # for each comparison, as every observable of every run is put to it


class Estimate(NamedTuple):
    """A mean and its standard error.

    Args:
        value: the mean.
        error: its standard error.
    """

    value: float
    error: float


def mean(series: ArrayLike, *, name: str = "the series") -> Estimate:
    """Return the mean of a series, with its standard error.

    With 16 members or more the error comes from the spread between them, which no slow mode can
    fool. With fewer it comes from the correlation in time. A cycle, such as the seasons, is found
    and counts only by what its unfinished period adds to the mean. A series that drifts, or is too
    short to give an error, brings a `SamplingWarning`.

    Args:
        series: values (time,), or (..., time) for independent members. Labelled data may have its
            time axis anywhere.
        name: what a warning calls the series.

    Returns:
        An `Estimate`.

    Raises:
        InputError: the time axis is unclear, or a value is masked or not finite.
    """
    values, _ = as_members(name, series)
    members, frames = values.shape
    if values.size == 1:
        warn(f"{name} has one value, so its error is given as infinite; use more members or frames")
        return Estimate(values.item(), math.inf)
    if is_constant(values):
        return Estimate(float(np.median(values)), 0.0)

    scaled, deviation = standardised(values)
    # The spread between many members misses only a cycle that they go through together.
    cycle = cycle_of(scaled, in_common=members >= _MANY_MEMBERS)
    if cycle.rest.std() < ROUNDING:
        return Estimate(float(values.mean()), math.hypot(cycle.offset, ROUNDING) * deviation)
    rest, share = standardised(cycle.rest)
    noise, reliable = _standard_error(rest, cycle.frequencies)
    error = math.hypot(noise, cycle.offset / share)
    if drift := _drift(rest, error, cycle.frequencies):
        warn(
            f"{name} is not in equilibrium: it averages {values[:, :drift].mean():.6g} over the "
            f"first {drift} of {frames} frames and {values[:, -drift:].mean():.6g} over the last "
            f"{drift}; drop the start of the run, or run for longer"
        )
    elif _neighbours_agree(rest):
        warn(
            f"neighbouring members of {name} are alike, so its standard error, which takes them to "
            f"be independent, is too small; if the first of its axes {values.shape} is time, "
            "transpose it"
        )
    elif not reliable:
        warn(
            f"{name} is too short for its standard error to be trusted, or is not in equilibrium "
            f"({members} × {frames} values); run for longer, or use {_MANY_MEMBERS} members or more"
        )
    return Estimate(float(values.mean()), error * share * deviation)


def _standard_error(values: Array, removed: Array) -> tuple[float, bool]:
    """Return the error of the mean of standardised values, and whether it can be trusted."""
    members = len(values)
    between = float(values.mean(axis=1).var(ddof=1)) / members if members > 1 else 0.0
    if members >= _MANY_MEMBERS:
        return math.sqrt(between), True
    found = of_series(values, removed)
    # With fewer degrees of freedom left, the same coverage needs Student's wider interval.
    full, left = special.stdtrit(values.size / found.width * np.array([1, found.kept]), 0.975)
    within = 2 * found.time / values.size * float(left / full) ** 2
    if members == 1:
        return math.sqrt(within), found.resolved
    # Members that differ by more than their own correlations explain have found a slower mode.
    agree = between * (members - 1) <= within * special.chdtri(members - 1, 0.01)
    if found.resolved:
        return math.sqrt(within if agree else between), True
    if members >= _FEWEST_MEMBERS:
        return math.sqrt(between), True
    return math.sqrt(max(between, 1 / values.size)), False


def _neighbours_agree(values: Array) -> bool:
    """Say whether the members follow one another like the frames of a series."""
    if len(values) < 2 * _MANY_MEMBERS or is_constant(means := values.mean(axis=1)):
        return False
    ranks = standardised(_ranks(means))[0]
    return bool(np.mean(ranks[1:] * ranks[:-1]) > max(0.3, 5 / math.sqrt(len(ranks))))


def _ranks(values: Array) -> Array:
    _, order, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[order].reshape(values.shape)


def _drift(values: Array, error: float, removed: Array) -> int | None:
    """Return the length of an opening stretch that differs from the end, surely and materially."""
    members, frames = values.shape
    for length in filter(None, (frames // 8, frames // 2)):
        changes = values[:, :length].mean(axis=1) - values[:, -length:].mean(axis=1)
        change = abs(changes.mean())
        # An integrator's tiny drift in a conserved quantity is sure, but moves the mean by nothing.
        if change * length / frames <= error / 2:
            continue
        # Stretches of equal length make the changes symmetric, however skewed the values are.
        if members >= _FEWEST_MEMBERS and _significant(
            change, changes.var(ddof=1) / members, members - 1
        ):
            return length
        if members < _MANY_MEMBERS and _opening_ranks_differ(values, length, removed):
            return length
    return None


def _opening_ranks_differ(values: Array, length: int, removed: Array) -> bool:
    """Compare the opening with the second half, by ranks so that a rare spike is not a drift."""
    ranks = _ranks(values)
    opening, settled = ranks[:, :length], ranks[:, values.shape[1] // 2 :]
    if is_constant(settled):
        return False
    scaled, deviation = standardised(settled)
    found = of_series(scaled, removed)
    long_run_variance = max(2 * found.time * deviation**2, float(ranks.var()))
    return found.resolved and _significant(
        abs(opening.mean() - settled.mean()),
        long_run_variance * (1 / opening.size + 1 / settled.size),
        settled.size / found.width,
    )


def _significant(change: float, variance: float, freedom: float) -> bool:
    """Student's two-sided test."""
    return bool(change > -special.stdtrit(freedom, _DRIFT_FALSE_ALARMS / 2) * math.sqrt(variance))
