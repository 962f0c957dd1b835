"""Differentiates a linear observable once, where NumPy would take differences at every step."""

from typing import Any

import numpy as np

from leastbias._methods.forcing.online.law.patterns import Observable
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.functions import calculus
from leastbias._methods.functions.libraries import Fields, as_fields, as_rows, partials
from leastbias._methods.functions.tree_form import State
from leastbias._support.checks import Array

_DISTANCES = np.geomspace(0.3, 1000, 8)  # spreads, so that no kink or curve goes unseen
_PROBES, _ROUNDINGS = 3, 30


def differentiate_once(rules: Rules, states: Array, spread: Array) -> None:
    """Give the observables that are linear about some `states` a constant gradient."""
    patterns = rules.pusher.patterns
    if rules.form.library.name != "numpy" or patterns.own:
        return
    for name, one in patterns.observables.items():
        if not (one.pullback or one.is_timed) and _is_linear(rules, one, states, spread):
            patterns.observables[name] = _with_matrix(rules, one, states[-1], spread)


@np.errstate(all="ignore")
def _is_linear(rules: Rules, observable: Observable, states: Array, spread: Array) -> bool:
    """The fields that ride along move too, since they might multiply the others."""
    form, rng = rules.form, np.random.default_rng(0)
    sizes = np.where(spread > 0, spread, np.abs(states[-1]) + spread.max())
    for distance in _DISTANCES:
        first = states[rng.integers(len(states), size=_PROBES)]
        way = distance * sizes * rng.standard_normal(first.shape)
        try:
            here, near, far = (
                observable.values(form.state(*rules.at(first + k * way, 0.0))) for k in range(3)
            )
        except Exception:  # a function may refuse a far state in any way
            return False
        size = (np.abs(here) + np.abs(far)).max(axis=0)
        is_straight = np.abs(here + far - 2 * near) <= _ROUNDINGS * form.layout.rounding * size
        if not (is_straight.all() and (here != far).any()):
            return False
    return True


def _with_matrix(rules: Rules, observable: Observable, row: Array, spread: Array) -> Observable:
    from scipy import sparse

    state = rules.form.state(*rules.at(row.astype(float), 0.0))
    steps = tuple(one / calculus.DIFFERENCE for one in rules.form.fields_of(spread))
    slopes, entries = [], []
    for _, (column,) in partials(
        lambda fields: observable.values(state.with_fields(fields)),
        as_rows(state.fields, steps),
        steps,
    ):
        entries.append(np.flatnonzero(column))
        slopes.append(column[entries[-1]])
    starts = np.cumsum([0, *map(len, entries)])
    matrix: Any = sparse.csr_array(
        (np.concatenate(slopes), np.concatenate(entries), starts), (len(entries), observable.size)
    )
    if matrix.shape[0] * matrix.shape[1] <= 2**12:  # where sparse products are the slower
        matrix = matrix.toarray()

    def pullback(state: State, weights: Array) -> Fields:
        rows = (matrix @ weights.reshape(-1, observable.size).T).T
        return tuple(one.reshape(state.lead + one.shape[1:]) for one in as_fields(rows, steps))

    return observable._replace(pullback=pullback)
