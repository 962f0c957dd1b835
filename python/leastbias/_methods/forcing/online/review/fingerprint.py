"""A file holds no code, so the values of the functions at some states stand for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.stored import variable
from leastbias._support.checks import Array
from leastbias.errors import InputError

_PATTERN = 1e-3 * (np.arange(1, 1022) ** 2 % 1021 + 1) / 1021  # of the components' sizes
_ROUNDINGS = 1000  # by which other libraries and versions may differ
_LATE = 4  # roundings of the time
_PIECES = 32


@dataclass
class Fingerprint:
    states: Array = variable("states that the model has had", "sample", "component")
    dates: Array = variable("their times", "sample")
    marks: Array = variable(
        "what the functions make of them", "mark", default_factory=lambda: np.empty(0)
    )
    rounding: float = variable("relative rounding error of the state", default=0.0)

    def take(self, rules: Rules) -> None:
        self.marks = np.concatenate(list(self._marks(rules).values()), axis=None)
        self.rounding = rules.form.layout.rounding

    @np.errstate(invalid="ignore")
    def require_same(self, rules: Rules) -> None:
        tolerance, end = _ROUNDINGS * max(self.rounding, rules.form.layout.rounding, 1e-11), 0
        found = later = self._marks(rules)
        if 0.0 in rules.periods:  # a user's function may take a late time in single precision
            later = self._marks(rules, 1 + _LATE * max(self.rounding, rules.form.layout.rounding))
        for label, marks in found.items():
            begin, end = end, end + marks.size
            stored, size = self.marks[begin:end], np.abs(marks[np.isfinite(marks)]).max(initial=0)
            slack = tolerance * size + np.nan_to_num(np.abs(later[label] - marks), posinf=0).max()
            if stored.size != marks.size or not np.allclose(marks, stored, 0, slack, True):
                raise InputError(
                    f"{label} gives other values than it did when the correction was made"
                )

    def _marks(self, rules: Rules, stretch: float = 1.0) -> dict[str, Array]:
        form, found = rules.form, dict[str, list[Array]]()
        compiled = rules.seldom(lambda *given: _results(rules, *given))
        with rules.context(), form.library.untracked():
            for row, date in zip(nudged(self.states, rules), self.dates.tolist(), strict=True):
                for label, arrays in sorted(compiled(*rules.at(row, stretch * date)).items()):
                    found.setdefault(label, []).extend(
                        map(_digest, map(form.library.on_host, arrays))
                    )
        return {label: np.concatenate(marks) for label, marks in found.items()}


def nudged(rows: Array, rules: Rules) -> Array:
    """Return rows that are a little uneven, as a start of zeros is not. No sign changes."""
    sizes = np.abs(rows).mean(axis=0)
    sizes[sizes == 0] = sizes.max() or 1
    sizes *= rules.form.layout.floats()
    found = np.resize(_PATTERN.astype(rows.dtype), rows.shape)
    found *= sizes
    found += rows
    return found


def _results(rules: Rules, leaves: list[Any], dates: tuple[Any, ...]) -> dict[str, Any]:
    state, patterns, constraints = (
        rules.form.state(leaves, dates),
        rules.pusher.patterns,
        rules.pusher.constraints,
    )
    found = {f"forcing {k + 1}": own(state) for k, own in enumerate(patterns.own)}
    for name, one in patterns.observables.items():
        found[f"the observable {name!r}"] = (values := one.values(state),)
        if one.is_given and one.pullback:
            found[f"the gradient of {name!r}"] = one.pullback(state, 0 * values + 1)
    if constraints.project:
        found["project"] = constraints.project(state, state.fields)
    return found


def _digest(array: np.ndarray) -> Array:
    """Return a few values as they are, and the sums of many in pieces, with signs and without."""
    values = array.ravel()
    if values.size <= 2 * _PIECES:
        return values.astype(float)
    starts = np.arange(_PIECES) * values.size // _PIECES
    return np.concatenate([np.add.reduceat(v, starts, dtype=float) for v in (values, abs(values))])
