"""Means over the seasons of a year."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from leastbias._observables.calendar import parts_of_year
from leastbias._observables.grids import Grids
from leastbias._observables.matching import Axis
from leastbias._support import checks
from leastbias._support.arrays import Constant, beside, is_jax, is_tensor, namespace, on_host
from leastbias.diagnostics._diagnostic import Diagnostic
from leastbias.diagnostics._numbers import floats, is_masked
from leastbias.errors import InputError, suggest

_MONTHS = 12
_INSTANT = 2.0**-18  # of the year: a time that is so near to a bound has reached it


def seasonal(
    observable: Callable[[Any], Any],
    period: float,
    *,
    seasons: int | None = None,
    bounds: ArrayLike | None = None,
) -> Callable[..., Any]:
    """Return an observable of the state and the time, whose means are another's in each season.

    Observed means that are labelled as months, or as seasons such as DJF, are plain means over
    those, with t = 0 on 1 January. Without such labels or `bounds`, season k is centred on the time
    k × period / seasons, and fades into its neighbours as cos².

    Args:
        observable: a function of the state. If it is one of this module's, the result has an exact
            gradient too.
        period: the length of the year.
        seasons: how many there are; by default 4, or as many as `bounds` gives. They come last
            among the entries.
        bounds: the times between which each season is a plain mean: a pair for each, or their
            edges. They may reach into the year before or after.

    Returns:
        The observable.

    Raises:
        InputError: the period is not positive, there are fewer than two seasons, or the bounds are
            not those of so many parts of a year.
    """
    period = checks.positive("period", period)
    count = checks.count("seasons", 4 if seasons is None else seasons, least=2)
    if bounds is None:
        return _Seasonal(observable, period, count)
    pairs = checks.finite_array("bounds", bounds)
    pairs = np.column_stack([pairs[:-1], pairs[1:]]) if pairs.ndim == 1 else pairs
    if pairs.shape[1:] != (2,) or not len(pairs) or (seasons is not None and len(pairs) != count):
        raise InputError(
            f"bounds must be a pair of times for each season, or one edge more than there are "
            f"seasons, not an array of the shape {np.shape(bounds)}"
        )
    if not ((np.diff(pairs) > 0) & (np.diff(pairs) < period)).all():
        raise InputError(
            f"bounds must rise, by less than the period of {period:g} in each season; one that "
            "spans the new year may begin before 0"
        )
    return _Seasonal(observable, period, len(pairs), pairs)


def seasons_of(observables: Mapping[str, Any], grids: Grids) -> dict[str, Any]:
    """Return where the labels of observed means put the seasons of some observables."""
    found = {}
    for name, grid in grids.items():
        if isinstance(function := observables.get(name), _Seasonal) and grid.shape:
            what = f"observed[{name!r}]"
            found[name] = parts_of_year(
                what, grid, function.period, function.seasons, function.bounds
            )
            if function.seasons == _MONTHS and not found[name] and function.bounds is None:
                suggest(
                    f"{what} has no labels, so its first season is centred on t = 0. If these are "
                    "calendar months, that is half a month early: label them as months, or give "
                    "seasonal its bounds="
                )
    return {name: parts for name, parts in found.items() if parts}


def in_seasons(observables: Mapping[str, Any], seasons: Mapping[str, Any], dt: float) -> Any:
    """Return the observables with their seasons where `seasons_of` put them, for steps of dt."""
    return {
        name: function.placed(seasons.get(name), dt)
        if isinstance(function, _Seasonal)
        else function
        for name, function in observables.items()
    }


class _Seasonal:
    def __init__(
        self,
        observable: Callable[[Any], Any],
        period: float,
        seasons: int,
        bounds: np.ndarray | None = None,
        dt: float = 0.0,
    ) -> None:
        self.observable, self.period = observable, period
        self.seasons, self.bounds = seasons, bounds
        self.pullback = self._pullback if isinstance(observable, Diagnostic) else None
        self._whole_years = period.as_integer_ratio()[0]  # the shortest such time that is whole
        if bounds is None:
            self.labels = [f"about {k * period / seasons:.4g}" for k in range(seasons)]
            centres, self.shortest = np.arange(seasons), period / seasons
        else:
            self.labels = [f"{first:.4g} to {last:.4g}" for first, last in bounds]
            lengths, unit = np.diff(bounds)[:, 0], seasons / period
            self.shortest = float(lengths.min())
            if dt > min(self.shortest, period - lengths.max()):
                raise InputError(f"a season or the rest of its year is shorter than dt = {dt:g}")
            # A step counts by its part within the bounds, so the weights' mean is 1 for any dt.
            centres = (bounds.mean(axis=1) - max(dt / 2, _INSTANT * period)) * unit
            self._step = max(dt, _INSTANT * period) * unit
            self._reaches = Constant(lengths * unit / 2 + self._step / 2)
            self._heights = Constant(period / lengths)
        self._opposites = Constant(centres - seasons / 2)  # half a year from the centres
        self.axis = Axis(seasons, "season", self.labels, is_loose=True)

    def placed(self, parts: Mapping[str, Any] | None, dt: float) -> "_Seasonal":
        bounds = np.array(parts["bounds"]) if parts else self.bounds
        found = _Seasonal(self.observable, self.period, self.seasons, bounds, dt)
        found.axis = Axis(self.seasons, parts["dim"], parts["labels"]) if parts else self.axis
        return found

    def on_cells(self, sizes_of: Callable[[str | None], Any]) -> "_Seasonal":
        other = copy.copy(self)
        if isinstance(self.observable, Diagnostic):
            other.observable, other.pullback = self.observable.on_cells(sizes_of), other._pullback
        return other

    def share_of(self, chosen_in: Callable[[str | None], Any]) -> Any:
        return self.observable.share_of(chosen_in) if isinstance(self.observable, Diagnostic) else 0

    def __call__(self, x: Any, t: Any) -> Any:
        return self._windowed(floats("the observable", self.observable(x))[..., None], t)

    def windows(self, t: Any) -> Any:
        """Return the weights (time, season) by which the entries multiply the other observable."""
        phase = self._phase(t)
        return self._windows(phase, 2, phase)

    def _pullback(self, x: Any, weights: Any, t: Any) -> Any:
        assert isinstance(self.observable, Diagnostic)
        weights = beside(floats("weights", weights), self.observable._array(x))
        return self.observable.pullback(x, self._windowed(weights, t).sum(-1))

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
        if self.bounds is not None:
            inside = (self._reaches.like(like) - distance) / self._step
            return self._heights.like(like) * inside.clip(0, 1)
        return count * xp.cos(math.pi / 2 * distance.clip(None, 1)) ** 2
