"""Tries the user's functions on their first state, so that a fault shows before the run."""

from typing import Any

import numpy as np

from leastbias._methods.forcing.online.law.patterns import Observable, stem_of
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.review.fingerprint import nudged
from leastbias._methods.functions.given_gradients import advise_on_differences, check_gradient
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias.errors import InputError

_GRADIENT_PROBES = 4


def try_functions(
    rules: Rules, row: Array, t: float, observed: Observations, *, batched: bool
) -> None:
    form, patterns = rules.form, rules.pusher.patterns
    rows, names = nudged(np.tile(row, (1 + batched, 1)), rules), np.array(list(observed))
    given = rows.copy()
    values = rules.values_at(given, t)
    if not np.array_equal(given, rows):
        raise InputError("an observable changes the state that it is given; work on a copy")
    for name in names[~np.isfinite(values).all(axis=0)][:1]:
        land = "; make it leave the land out, and give NaN as the mean of any row of land"
        raise InputError(
            f"the observable {stem_of(name)!r} is not finite at the first state"
            + land * bool(form.land)
        )
    differences = np.abs(rules.values_at(rows[-1:], t)[0] - values[-1])
    for name in names[differences > max(1e-6, 1e3 * form.layout.rounding) * np.abs(values).max()][
        :1
    ]:
        raise InputError(
            f"the observable {stem_of(name)!r} gives one state different results in different "
            "calls; it must treat each member on its own (check every axis=), and draw no random "
            "numbers"
        )
    with rules.context(), form.library.untracked():
        state = form.state(*rules.at(rows[0], t))
        for pattern in patterns.own:
            form.library.shape_of(lambda state, pattern=pattern: pattern(state)[0], state)
        if project := rules.pusher.constraints.project:
            form.library.shape_of(lambda state: project(state, state.fields)[0], state)
        del state
        for name, one in patterns.observables.items():
            if one.is_given:
                _check_given(rules, name, one, row, t)
    slow = [name for name, one in patterns.observables.items() if not one.pullback]
    size = sum(field.size for field in form.fields_of(row))
    if slow and not patterns.own and form.library.name == "numpy":
        advise_on_differences(slow[0], size, "once if it is linear, and otherwise at every step")


def _check_given(rules: Rules, name: str, observable: Observable, row: Array, t: float) -> None:
    form, weights = rules.form, 2 + np.cos(np.arange(observable.size))
    weights *= True if observable.observed is None else observable.observed
    rows = nudged(np.tile(row, (_GRADIENT_PROBES, 1)), rules).astype(float)

    def function(rows: Array) -> Array:
        return form.library.on_host(observable.values(form.state(*rules.at(rows, t)))) @ weights

    @rules.compiled  # as the fit will run it
    def gradient(leaves: list[Any], dates: tuple[Any, ...], weights: Any) -> list[Any]:
        assert observable.pullback
        state = form.state(leaves, dates)
        return form.joined(observable.pullback(state, weights), state.rest)

    leaves = gradient(*rules.at(rows, t), form.small(np.tile(weights, (len(rows), 1))))
    sizes = np.abs(rows).mean(axis=0) * form.layout.floats(form.forced)
    spread = np.where(np.abs(row) > 0, sizes, sizes.max() * (sizes > 0))
    check_gradient(
        f"the gradient of {name!r}", function, form.on_host(leaves), rows, spread, form.layout
    )
