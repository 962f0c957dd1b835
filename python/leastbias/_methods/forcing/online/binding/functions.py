"""Makes a `Pusher` of the user's functions, for one form of their state."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.cells import Cells, shares_in
from leastbias._methods.forcing.online.law.constraints import (
    Constraints,
    Pusher,
    positive_leaves,
    takes_second,
)
from leastbias._methods.forcing.online.law.patterns import Observable, Patterns, for_members
from leastbias._methods.functions import description, labels
from leastbias._methods.functions.given_gradients import widening_for
from leastbias._methods.functions.libraries import Fields, library_of
from leastbias._methods.functions.model_function import Parameters
from leastbias._methods.functions.tree_form import Form, State, TreeFunction
from leastbias._methods.functions.user_function import named
from leastbias._observables.matching import match
from leastbias._observables.means import Observations
from leastbias._support.arrays import Constant, as_type
from leastbias.errors import InputError


@dataclass(frozen=True)
class Functions:
    """As the user gave them."""

    observables: dict[str, Any]
    forcings: dict[str, Any]
    gradients: dict[str, Any]
    project: Any

    @classmethod
    def checked(cls, observables: Any, forcings: Any, gradients: Any, project: Any) -> "Functions":
        observables = named("observables", observables)
        description.require_names("an observable", observables)
        gradients = named("gradients", gradients, observables)
        found = cls(observables, named("forcings", forcings), gradients, project)
        for label, function in found.labelled():
            if not callable(function):
                raise InputError(f"{label} must be a function, not {function!r}")
        return found

    def labelled(self) -> Iterator[tuple[str, Any]]:
        yield from ((f"the observable {k!r}", f) for k, f in self.observables.items())
        yield from ((f"the forcing {k!r}", f) for k, f in self.forcings.items())
        yield from ((f"the gradient of {k!r}", f) for k, f in self.gradients.items())
        if self.project is not None:
            yield "project", self.project

    def periods(self) -> list[float]:
        """Return those of the functions that take the time, with 0 for any that has none."""
        timed = (f for _, f in self.labelled() if Parameters.of(f).time)
        return list(dict.fromkeys(map(_period_of, timed)))


class Binding:
    """Its methods take a `State`."""

    def __init__(
        self,
        functions: Functions,
        form: Form,
        periods: Sequence[float],
        cells: Cells | None,
        *,
        batched: bool,
    ) -> None:
        self._functions, self._form, self._periods = functions, form, periods
        self._cells, self._batched = cells, batched
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.dry: list[str] = []  # the observed means that lie wholly on land

    def pusher(
        self, state: State, leaves: list[Any], observed: Observations, positive: Any
    ) -> Pusher:
        """Try the observables on a state, and match the means to their shapes and labels.

        The `leaves` are the user's own.
        """
        functions, form = self._functions, self._form
        with labels.explained(leaves):
            observables = {
                k: self._observable(k, f, state) for k, f in functions.observables.items()
            }
        self._match(observed, state, leaves)
        observables = {k: self._at_sea(k, one, observed) for k, one in observables.items()}
        own = [self._forcing(f"the forcing {k!r}", f) for k, f in functions.forcings.items()]
        kept = positive_leaves(form.layout, positive)
        return Pusher(
            Patterns(observables, list(observed), own, widening_for(form.layout)),
            Constraints(
                None if functions.project is None else self._projection(functions.project),
                tuple(k in kept for k, _ in form.parts) if kept else None,
            ),
        )

    def _match(self, observed: Observations, state: State, leaves: list[Any]) -> None:
        form, lead = self._form, (None,) * self._batched
        fields, tree = labels.axes_of_fields(form.layout, leaves), None
        if form.library.name == "numpy":
            tree = form.tree([one[lead].copy() for one in form.joined(state.fields, state.rest)])
        t = np.asarray(state.dates[self._periods.index(0)] if 0 in self._periods else 0.0)[lead]
        functions = self._functions.observables
        axes = labels.axes_of_observables(functions, self.shapes, form.layout, fields, tree, t)
        match(observed, axes, fields)

    def _bound(self, label: str, function: Any, ready: Any = None) -> TreeFunction:
        """A `ready` observable of `diagnostics` takes any members, or none."""
        date = self._periods.index(_period_of(ready or function)) if _is_timed(function) else None
        return TreeFunction(label, function, self._form, None if ready else self._batched, date)

    def _observable(self, name: str, function: Any, state: State) -> Observable:
        form, label = self._form, f"the observable {name!r}"
        function = self._cells.weigh(function, form.layout) if self._cells else function
        ready = function if getattr(function, "pullback", None) else None
        bound = self._bound(label, function, ready)

        def read(result: Any, state: State) -> Fields:
            values = form.values(label, result)
            if values.shape[: len(state.lead)] != state.lead:
                raise InputError(
                    f"{label} must return the {state.lead[0]} members first, but it returned the "
                    f"shape {tuple(values.shape)}. For a function of one member, give batched=False"
                )
            return (form.library.whole(values),)

        shape = form.library.shape_of(lambda state: bound(state, read)[0], state)
        self.shapes[name], pullback, windows = shape, None, None
        if (gradient := self._functions.gradients.get(name)) is not None:
            pullback = self._pullback(name, gradient, None)
        elif ready:
            pullback = self._pullback(name, function.pullback, ready)
        if hasattr(function, "windows"):
            windows = partial(self._windows, function, bound.date)
        return Observable(
            math.prod(shape),
            lambda state: bound(state, read)[0].reshape((*state.lead, -1)),
            pullback,
            windows,
            gradient is not None,
            bound.date is not None,
            shares=partial(shares_in, function, form.layout, math.prod(shape)),
        )

    def _at_sea(self, name: str, observable: Observable, observed: Observations) -> Observable:
        """Let a ready mean that lies wholly on land meet its target, so that it asks nothing."""
        assert observable.shares
        xp, none = self._form.library.xp, np.broadcast_to(False, self._form.layout.size)
        is_dry, targets = np.isnan(observable.shares(none)), np.zeros(observable.size)
        for k in np.flatnonzero(is_dry):
            if (entry := f"{name}[{k}]" if self.shapes[name] else name) in observed:
                targets[k] = observed[entry]
                self.dry.append(entry)
        dry, met = Constant(is_dry), Constant(targets)

        def values(state: State) -> Any:
            held = met.like(found := observable.values(state))
            if observable.windows:
                windows = as_type(observable.windows(state), found.dtype)
                held = held * xp.tile(windows, (observable.size // windows.shape[-1],))
            return xp.where(dry.like(found), held, found)

        return observable._replace(values=values) if is_dry.any() else observable

    def _windows(self, function: Any, date: Any, state: State) -> Any:
        windows = function.windows(state.dates[date])
        windows = windows.reshape(-1) if len(windows) == 1 else windows
        return windows if library_of(windows) is self._form.library else self._form.small(windows)

    def _pullback(self, name: str, function: Any, ready: Any) -> Callable[[State, Any], Fields]:
        """A gradient takes weights for the entries, or else returns a row for each."""
        form, shape, label = self._form, self.shapes[name], f"the gradient of {name!r}"
        bound = self._bound(label, function, ready)

        def with_weights(x: Any, state: State, weights: Fields) -> tuple[Any, ...]:
            return x, weights[0].reshape((*state.lead, *shape))

        def weighted(state: State, weights: Any) -> Fields:
            weights = as_type(weights, "f4" if form.layout.is_single else "f8")
            return bound(state, partial(form.rates, label), with_weights, (weights,))

        def summed(state: State, weights: Any) -> Fields:
            slopes, axis = bound(state, partial(form.rates, label, entries=shape)), len(state.lead)
            rows = (
                one.reshape((*weights.shape, *one.shape[axis + len(shape) :])) for one in slopes
            )
            # The row of an entry that is not observed may be NaN.
            terms = ((for_members(weights, one), one) for one in rows)
            return tuple(form.library.xp.where(w == 0, 0, w * one).sum(axis) for w, one in terms)

        return weighted if ready or takes_second(function) else summed

    def _forcing(self, label: str, function: Any) -> Callable[[State], Fields]:
        return partial(self._bound(label, function), read=partial(self._form.rates, label))

    def _projection(self, function: Any) -> Callable[[State, Fields], Fields]:
        form, bound = self._form, self._bound("project", function)
        needs_state = takes_second(function)

        def arguments(x: Any, state: State, push: Fields) -> tuple[Any, ...]:
            tree = form.tree(form.joined(push, tuple(map(form.library.xp.zeros_like, state.rest))))
            return (tree, x) if needs_state else (tree,)

        return lambda state, push: bound(state, partial(form.rates, "project"), arguments, push)


def _is_timed(function: Any) -> bool:
    return Parameters.of(function).time


def _period_of(function: Any) -> float:
    return function.period if hasattr(function, "windows") else 0.0


def names_of(functions: Functions) -> Mapping[str, Any]:
    """Return what a checkpoint keeps of the functions besides the observables."""
    return {
        "forcings": list(functions.forcings),
        "gradients": list(functions.gradients),
        "project": functions.project is not None,
    }
