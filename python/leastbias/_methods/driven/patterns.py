"""A `DrivenSystem`'s observables and patterns. For the law, its rows are a state of one field."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.driven.forcing import Scales
from leastbias._methods.forcing.online.cells import Cells, shares_in
from leastbias._methods.forcing.online.law.patterns import MOST_MEANS, Observable, Patterns, stem_of
from leastbias._methods.functions import description
from leastbias._methods.functions.given_gradients import (
    advise_on_differences,
    check_gradient,
    widening_for,
)
from leastbias._methods.functions.labels import axes_of_observables
from leastbias._methods.functions.libraries import Fields
from leastbias._methods.functions.model_function import Binder, Parameters
from leastbias._methods.functions.tree_form import State
from leastbias._methods.functions.user_function import (
    UserFunction,
    named,
    require_finite_at,
    wrapped,
)
from leastbias._observables.matching import Axis
from leastbias._support.arrays import Cache, as_type, is_jax, namespace
from leastbias._support.checks import Array
from leastbias.errors import InputError


def state_of(rows: Array) -> State:
    return State((rows,), lead=rows.shape[:1])


class RowPatterns:
    def __init__(
        self,
        bind: Binder,
        observables: Any,
        gradients: Any,
        forcings: Any,
        probes: Array,
        cells: Cells | None,
    ) -> None:
        observables, self.cells = named("observables", observables), cells
        if cells:
            observables = {k: cells.weigh(f, bind.layout) for k, f in observables.items()}
        if not observables:
            raise InputError("observables is empty; name at least one, as in {'X': mean}")
        description.require_names("an observable", observables)
        self.observables = wrapped("the observable", observables, vector=False, make=bind)
        self.entries: dict[str, list[str]] = {}
        self.voids: set[str] = set()  # entries that are always NaN, as a row of land is
        for name, function in self.observables.items():
            function.result_shape = None
            with np.errstate(all="ignore"):
                values = np.asarray(function(probes))
            function.result_shape = each = values.shape[1:]
            if math.prod(each) > MOST_MEANS:
                raise InputError(
                    f"{name!r} has {math.prod(each)} entries; the limit is {MOST_MEANS:,}"
                )
            self.entries[name] = (
                [f"{name}[{k}]" for k in range(math.prod(each))] if each else [name]
            )
            if not (is_void := np.isnan(values).all(axis=0)).all():
                function.is_void = is_void
                self.voids |= {self.entries[name][k] for k in np.flatnonzero(is_void)}
        scalars = {name: None for name in observables if self.entries[name] == [name]}
        gradients = named("gradients", gradients, scalars)
        self._gradients = wrapped("the gradient of", gradients, vector=True, make=bind)
        self.own = wrapped("the forcing", named("forcings", forcings), vector=True, make=bind)
        for function in (*self.observables.values(), *self._gradients.values(), *self.own.values()):
            function.try_on(probes)
        self._layout, self._backend, self._cache = bind.layout, bind.backend, Cache()
        self._given, self._batched = observables, bind.batched
        # The gradients of leastbias.diagnostics are also quicker than those that JAX derives.
        self._pullbacks = {
            k: f.pullback for k, f in observables.items() if getattr(f, "pullback", None)
        }
        self.timed = {name for name, f in observables.items() if Parameters.of(f).time}
        self.seasonal = {k: f for k, f in observables.items() if hasattr(f, "windows")}
        slow = observables.keys() - self._pullbacks.keys() - gradients.keys()
        if slow and not self.own and bind.backend.name == "numpy":
            advise_on_differences(min(slow), bind.layout.size, "at every step")

    def axes(self, fields: list[list[Axis]], probes: Array) -> dict[str, list[Axis]]:
        """Return each observable's, with the labels that it or the `fields` give them."""
        shapes = {name: one.result_shape or () for name, one in self.observables.items()}
        rows = probes if self._batched else probes[0]
        state = self._layout.natural(rows) if self._backend.name == "numpy" else None
        return axes_of_observables(self._given, shapes, self._layout, fields, state, rows[..., -1])

    def dry(self) -> list[str]:
        """Return the entries of ready means that lie wholly on land."""
        none = np.zeros(self._layout.size, bool)
        return [
            names[k]
            for stem, names in self.entries.items()
            for k in np.flatnonzero(
                np.isnan(shares_in(self._given[stem], self._layout, len(names), none))
            )
        ]

    def names_for(self, observed: Sequence[str]) -> list[str]:
        return list(self.own or observed)

    def table(self, names: Sequence[str], rows: Array) -> Array:
        """Return some observables as (member, entry)."""
        columns = [self.observables[name](rows).reshape(len(rows), -1) for name in names]
        return namespace(rows).concatenate(columns, axis=1)

    def of(self, means: Sequence[str], own: Sequence[str] = ()) -> Patterns:
        """Return the law's patterns for some means: their gradients, or some of the user's own."""
        if (key := (tuple(means), tuple(own))) not in self._cache:
            self._cache[key] = Patterns(
                {name: self._observable(name) for name in self.observables},
                means,
                [partial(_rate, self.own[name]) for name in own],
                widening_for(self._layout),
            )
        return self._cache[key]

    def named(self, names: Sequence[str]) -> Patterns:
        """Return the patterns of some multipliers."""
        return self.of((), names) if self.own else self.of(names)

    def push(self, names: Sequence[str], rows: Array, multipliers: Array, scales: Scales) -> Array:
        """Return −Σ θₖ gₖ for the patterns `names`, with θ as (member, pattern)."""
        state = state_of(scales.clipped(rows))
        return self.named(names).push(state, multipliers, (scales.spread,))[0] * scales.spread

    def require_gradients(self, names: Sequence[str], rows: Array) -> None:
        """Refuse an observable that JAX differentiates to NaN at one of the rows."""
        for name in () if self.own else dict.fromkeys(map(stem_of, names)):
            total = self._backend.gradient(partial(_summed, self.observables[name]), f"{name!r}")
            if total and name not in self._gradients and not self.observables[name].is_void.any():
                require_finite_at(total.label, total(rows), rows)

    def check_gradients(self, rows: Array, spread: Array) -> None:
        for name, gradient in self._gradients.items():
            function = self.observables[name]
            check_gradient(gradient.label, function, gradient(rows), rows, spread, self._layout)

    def _observable(self, name: str) -> Observable:
        function, seasonal = self.observables[name], self.seasonal.get(name)
        has_gradient = name in self._gradients or name in self._pullbacks
        return Observable(
            len(self.entries[name]),
            lambda state: function(state.fields[0]).reshape(*state.lead, -1),
            partial(self._pullback, name) if has_gradient else None,
            seasonal and (lambda state: seasonal.windows(state.fields[0][:, -1])),
            shares=partial(shares_in, self._given[name], self._layout, len(self.entries[name])),
        )

    def _pullback(self, name: str, state: State, weights: Array) -> Fields:
        layout, shape, (rows,) = (
            self._layout,
            self.observables[name].result_shape or (),
            state.fields,
        )
        if name in self._gradients:
            return (self._gradients[name](rows) * weights,)
        function, time = self._pullbacks[name], {"t": rows[:, -1]} if name in self.timed else {}
        if is_jax(rows):
            weights = as_type(weights, np.float32 if layout.is_single else np.float64)
        pulled = function(layout.natural(rows), weights.reshape(len(rows), *shape), **time)
        return (layout.flat(f"the gradient of {name!r}", pulled, rows, is_rate=True),)


def _rate(function: UserFunction, state: State) -> Fields:
    return (function(state.fields[0]),)


def _summed(observable: UserFunction, rows: Array) -> Array:
    return observable(rows).reshape(len(rows), -1).sum(axis=1)
