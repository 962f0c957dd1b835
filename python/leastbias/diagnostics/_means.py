"""Means along an axis, over bins of values, and over seasons."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from leastbias._support import checks
from leastbias._support.arrays import namespace
from leastbias.diagnostics._diagnostic import Diagnostic, edges_of, ranges


def zonal_mean(axis: int = -1, *, power: int = 1, field: str | None = None) -> Diagnostic:
    """Return an observable: the mean of a field along one axis, such as longitude.

    Args:
        axis: that axis, counted from the end, so that it holds with or without members.
        power: that of the field, such as 2 for its mean square.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable. It keeps the other axes, so a section has an entry for each of its points.

    Raises:
        InputError: the axis is not negative, or the power is not a positive whole number.
    """
    return _ZonalMean(
        checks.count("axis", axis, least=-32, most=-1), checks.count("power", power), field
    )


def histogram(
    edges: ArrayLike, *, axes: int = 1, width: float | None = None, field: str | None = None
) -> Diagnostic:
    """Return an observable: the share of a field's values in each bin, with soft edges.

    A hard edge would have no gradient. Take the observed means with this same function.

    Args:
        edges: those of the bins, which the result's `.labels` name.
        axes: how many of the field's last axes to count over.
        width: that of each edge, as in tanh(distance / width); by default half the narrowest bin.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable.

    Raises:
        InputError: the edges do not rise.
    """
    rising = edges_of(edges)
    width = checks.positive("width", np.diff(rising).min() / 2 if width is None else width)
    return _Histogram(rising, checks.count("axes", axes), width, field)


def seasonal(
    observable: Callable[[Any], Any], period: float, *, seasons: int = 4
) -> Callable[..., Any]:
    """Return an observable of the state and the time, whose means are another's in each season.

    Season k is centred on the time k × period / seasons, and fades into its neighbours as cos².

    Args:
        observable: a function of the state. If it is one of this module's, the result has an exact
            gradient too.
        period: the length of the year.
        seasons: how many there are. They come last among the entries.

    Returns:
        The observable.

    Raises:
        InputError: the period is not positive, or there are fewer than two seasons.
    """
    return _Seasonal(
        observable, checks.positive("period", period), checks.count("seasons", seasons, least=2)
    )


class _ZonalMean(Diagnostic):
    def __init__(self, axis: int, power: int, field: str | None) -> None:
        super().__init__(field)
        self._axis, self._power = axis, power

    def _values(self, array: Any) -> Any:
        return (array**self._power).mean(axis=self._axis)

    def _gradient(self, array: Any, weights: Any) -> Any:
        slopes = self._power * array ** (self._power - 1) / array.shape[self._axis]
        return weights[(..., None, *[slice(None)] * (-1 - self._axis))] * slopes


class _Histogram(Diagnostic):
    def __init__(self, edges: np.ndarray, axes: int, width: float, field: str | None) -> None:
        super().__init__(field)
        self._edges, self._axes, self._width, self.labels = edges, axes, width, ranges(edges)

    def _values(self, array: Any) -> Any:
        above = self._steps(array).mean(axis=-2) / 2
        return above[..., :-1] - above[..., 1:]

    def _gradient(self, array: Any, weights: Any) -> Any:
        slopes = 1 - self._steps(array) ** 2
        by_edge = namespace(array).diff(weights, prepend=0, append=0)
        return (slopes @ by_edge[..., None]).reshape(array.shape) / (
            2 * self._width * slopes.shape[-2]
        )

    def _steps(self, array: Any) -> Any:
        """Return (..., value, edge), from −1 below an edge to 1 above it."""
        values = array.reshape((*array.shape[: -self._axes], -1, 1))
        return namespace(array).tanh((values - self._edges.astype(array.dtype)) / self._width)


class _Seasonal:
    def __init__(self, observable: Callable[[Any], Any], period: float, seasons: int) -> None:
        self._observable, self.period, self.seasons = observable, period, seasons
        self.labels = [f"about {k * period / seasons:.4g}" for k in range(seasons)]
        self.pullback = self._pullback if isinstance(observable, Diagnostic) else None

    def __call__(self, x: Any, t: Any) -> Any:
        values = self._observable(x)[..., None]
        return values * self._windows(t, values.ndim).astype(values.dtype)

    def windows(self, t: Any) -> Any:
        """Return the weights (time, season) by which the entries multiply the other observable."""
        return self._windows(t, 2)

    def _pullback(self, x: Any, weights: Any, t: Any) -> Any:
        assert isinstance(self._observable, Diagnostic)
        windows = self._windows(t, weights.ndim).astype(weights.dtype)
        return self._observable.pullback(x, (weights * windows).sum(axis=-1))

    def _windows(self, t: Any, axes: int) -> Any:
        """Return each season's weight, whose mean over a year is 1, with the time's axes first."""
        xp, count = namespace(t), self.seasons
        phase = xp.reshape(
            xp.asarray(t) / self.period * count, (*np.shape(t), *[1] * (axes - np.ndim(t)))
        )
        distance = xp.abs((phase - np.arange(count) + count / 2) % count - count / 2)
        return count * xp.cos(math.pi / 2 * xp.minimum(distance, 1)) ** 2
