"""Tries pushes on a few states, to measure the coupling G."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.law.constraints import INSTANT, Scales
from leastbias._methods.forcing.online.law.push import squared_length
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.review.coupling import MOST_COUPLED
from leastbias._methods.functions.libraries import Fields
from leastbias._methods.functions.tree_form import State
from leastbias._support.checks import Array
from leastbias.errors import InputError

_NUMBERS_AT_ONCE = 2**18


class Trials:
    """The compiled functions."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.responses, self.along, self.across = map(
            rules.seldom, (self._responses, self._along, self._across)
        )

    def _responses(
        self, leaves: list[Any], dates: tuple[Any, ...], multipliers: Any, scales: Scales
    ) -> tuple[Any, Any]:
        pusher, state = self.rules.pusher, self._copies(leaves, dates, len(multipliers))
        push = pusher(state, multipliers, scales, INSTANT)
        return -pusher.patterns.rates(state, push, scales.spreads), squared_length(push, 1)

    def _along(
        self, leaves: list[Any], dates: tuple[Any, ...], direction: Fields, scales: Scales
    ) -> Any:
        pusher, state = self.rules.pusher, self._copies(leaves, dates, 1)
        push = pusher.constraints.allowed(tuple(u[None] for u in direction), state, scales, INSTANT)
        return pusher.patterns.rates(state, push, scales.spreads)

    def _across(
        self, leaves: list[Any], dates: tuple[Any, ...], impulse: Any, scales: Scales
    ) -> tuple[Any, Any]:
        pusher, state = self.rules.pusher, self._copies(leaves, dates, 1)
        push = pusher(state, impulse, scales, INSTANT)
        moved = zip(state.fields, push, scales.spreads, strict=True)
        end = state.with_fields(tuple(x + u * spread for x, u, spread in moved))
        first, last = (pusher.patterns.rates(at, push, scales.spreads) for at in (state, end))
        return first, last

    def _copies(self, leaves: list[Any], dates: tuple[Any, ...], count: int) -> State:
        form = self.rules.form
        many = [form.library.xp.broadcast_to(leaf, (count, *leaf.shape)) for leaf in leaves]
        # Differences need only be taken once.
        single = form.state(leaves, dates) if form.library.name == "numpy" else None
        return form.state(many, dates)._replace(single=single)


class Probe:
    def __init__(
        self, trials: Trials, scales: Scales, units: Array, states: Sequence[tuple[Array, float]]
    ) -> None:
        """The `states` are rows with their times. The means' `units` keep squares in range."""
        self._trials, self._scales, self._states = trials, scales, states
        self._rules, patterns = trials.rules, trials.rules.pusher.patterns
        self.states, self.patterns = len(states), patterns.count
        self.is_diagonal = patterns.count > MOST_COUPLED and not patterns.own
        self._units = np.ones(patterns.count) if patterns.own else units

    def responses(self, state: int, multipliers: Array) -> tuple[Array, Array]:
        form, given = self._rules.form, self._rules.at(*self._states[state])
        sizes = np.abs(multipliers * self._units).max(axis=1, keepdims=True)
        scaled = multipliers / np.where(sizes > 0, sizes, 1)
        count = int(np.clip(_NUMBERS_AT_ONCE // form.layout.size, 1, len(scaled)))
        rates, squares = list[Array](), list[Array]()
        for begin in range(0, len(scaled), count):
            block = form.small(np.resize(scaled[begin : begin + count], (count, self.patterns)))
            found = self._trials.responses(*given, block, self._scales)
            for whole, part in zip((rates, squares), found, strict=True):
                whole.extend(self._on_host(part)[: len(scaled) - begin])
        return sizes * rates, sizes[:, 0] * np.sqrt(squares)

    def at_random(self, state: int, rng: np.random.Generator) -> Array:
        form = self._rules.form
        signs = 2 * rng.integers(2, size=form.layout.size, dtype=np.int8) - 1
        direction = form.placed(form.fields_of(signs))
        given = self._rules.at(*self._states[state])
        return self._on_host(self._trials.along(*given, direction, self._scales))[0]

    def across_step(self, impulse: Array) -> Array:
        form = self._rules.form
        given = self._rules.at(*self._states[-1])
        found = self._trials.across(*given, form.small(impulse[None]), self._scales)
        return np.array([form.library.on_host(rates)[0] for rates in found], float)

    def _on_host(self, array: Any) -> Array:
        found = self._rules.form.library.on_host(array).astype(float)
        if np.isnan(found).any():
            raise undefined_push(self._rules)
        return found


def undefined_push(rules: Rules) -> InputError:
    patterns = rules.pusher.patterns
    names = [k for k, one in patterns.observables.items() if not one.pullback]
    culprit = f"the gradient of {' or '.join(map(repr, names or patterns.observables))}"
    if patterns.own:
        culprit = "one of forcings="
    if rules.pusher.constraints.project:
        culprit += ", or else project=,"
    return InputError(
        f"{culprit} is NaN at a state that the model visits. The gradient of norm or sqrt at 0 is "
        "NaN, and so is that of a where whose other branch is; write a sum of squares, or keep the "
        "argument away from there"
    )
