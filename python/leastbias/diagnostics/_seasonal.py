"""Means over the seasons of a year."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from leastbias._support import checks
from leastbias._support.arrays import Constant, beside, is_jax, is_tensor, namespace, on_host
from leastbias.diagnostics._diagnostic import Diagnostic
from leastbias.diagnostics._numbers import floats, is_masked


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


class _Seasonal:
    def __init__(self, observable: Callable[[Any], Any], period: float, seasons: int) -> None:
        self._observable, self.period, self.seasons = observable, period, seasons
        self.labels = [f"about {k * period / seasons:.4g}" for k in range(seasons)]
        self.pullback = self._pullback if isinstance(observable, Diagnostic) else None
        self._opposites = Constant(np.arange(seasons) - seasons / 2)  # half a year from the centres
        self._whole_years = period.as_integer_ratio()[0]  # the shortest such time that is whole

    def __call__(self, x: Any, t: Any) -> Any:
        return self._windowed(floats("the observable", self._observable(x))[..., None], t)

    def windows(self, t: Any) -> Any:
        """Return the weights (time, season) by which the entries multiply the other observable."""
        phase = self._phase(t)
        return self._windows(phase, 2, phase)

    def _pullback(self, x: Any, weights: Any, t: Any) -> Any:
        assert isinstance(self._observable, Diagnostic)
        weights = beside(floats("weights", weights), self._observable._array(x))
        return self._observable.pullback(x, self._windowed(weights, t).sum(-1))

    def _windowed(self, values: Any, t: Any) -> Any:
        if not is_tensor(values):
            phase = self._phase(on_host(t))
            return values * self._windows(phase, values.ndim, phase).astype(values.dtype)
        xp = namespace(values)
        if isinstance(t, float | int):  # by a sum, which torch.compile does not take for a constant
            t = xp.zeros((), dtype=xp.float64, device="cpu") + t
        phase = self._phase(xp.asarray(t, copy=True) if type(t) is np.ndarray else t)
        if is_tensor(phase) and phase.is_cpu and not phase.ndim:  # which can meet any device as is
            return values * self._windows(phase, 0, values)
        phase = beside(phase, values)
        return values * self._windows(phase, values.ndim, values)

    def _phase(self, t: Any) -> Any:
        """Return the time since the year began, in seasons. No digit of a late time is lost."""
        if is_jax(t) and t.dtype.kind in "iu":
            # JAX would round a count of steps to single precision.
            t = t % self._whole_years if self._whole_years <= np.iinfo(t.dtype).max else t
        if is_masked(t := floats("the time", t)):
            checks.require_unmasked("the time", t)
        return t % self.period * (self.seasons / self.period)

    def _windows(self, phase: Any, axes: int, like: Any) -> Any:
        """Return each season's weight, whose mean over a year is 1, with the time's axes first."""
        xp, count = namespace(like), self.seasons
        phase = phase[(..., *[None] * (axes - phase.ndim))]
        distance = abs((phase - self._opposites.like(like)) % count - count / 2)
        return count * xp.cos(math.pi / 2 * distance.clip(None, 1)) ** 2
