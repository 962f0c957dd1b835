"""What a correction does to a model besides moving its means."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from leastbias._methods.driven.fitting.tally import Round
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.forcing import drift, verdict
from leastbias._support import correlation_times
from leastbias._support.checks import Array

_FEW_COMPONENTS = 4  # each of which counts as a field, as they are seldom of one kind
_PATHS, _COLUMNS, _FRAMES = 64, 32, 512  # of each field, from which its correlation time comes
_AT_REST = 1e-4  # a spread, over the one that stands in for it
_BROKEN = 1e-2  # the share of a push that goes against a law
_NAMED_FIELDS = 6
_DRIFTING = 0.5  # of a column's spread, in one run
_SETTLED = 0.01  # of the spread that stands in for that of a state at rest
_FAR = 6.0
_FEWEST_FRAMES = 12


def fields_of(system: DrivenSystem) -> dict[str, np.ndarray]:
    """Return the columns that move, by the name of their field."""
    layout, columns = system.layout, np.flatnonzero(system.uncorrected.spread > 0)
    if (
        layout.structure is None
        and len(columns) <= _FEW_COMPONENTS
        and not layout.leaves[0].layout.is_complex
    ):
        return {layout.column_name(int(k)): np.array([k]) for k in columns}
    spans = zip(layout.leaves, layout.columns, strict=True)
    fields = {
        leaf.name: columns[(span.start <= columns) & (columns < span.stop)] for leaf, span in spans
    }
    return {name: chosen for name, chosen in fields.items() if len(chosen)}


class FieldWatcher:
    """Measures each field's spread, correlation time and drift, from the frames of a run."""

    def __init__(self, system: DrivenSystem, interval: float) -> None:
        self._fields, self._interval, self._found = fields_of(system), interval, system.uncorrected
        self._followed = {
            name: columns[np.unique(np.linspace(0, len(columns) - 1, _COLUMNS).astype(int))]
            for name, columns in self._fields.items()
        }
        self._paths: dict[str, list[Array]] = {name: [] for name in self._fields}
        self._sums, self._count, self._frames = np.zeros((2, system.layout.size)), 0, 0

    def __call__(self, rows: Array) -> None:
        if not self._count:
            self._origin = rows[0, 0].copy()  # which keeps the squares from cancelling
        offsets = rows - self._origin
        self._sums += offsets.sum(axis=(0, 1)), (offsets**2).sum(axis=(0, 1))
        self._count += rows.shape[0] * rows.shape[1]
        for name, chosen in self._followed.items():
            self._paths[name].append(rows[:_PATHS, : max(0, _FRAMES - self._frames), chosen])
        self._frames += rows.shape[1]

    def findings(self) -> Array:
        mean, square = self._sums / self._count
        variances, spreads, times = (square - mean**2).clip(0), [], []
        for name, columns in self._fields.items():
            moves = variances[columns].mean() > _AT_REST**2 * np.mean(
                self._found.spread[columns] ** 2
            )
            spreads.append(moves * np.sqrt(variances[columns].mean()))
            times.append(
                self._correlation_time(np.concatenate(self._paths[name], axis=1))
                if moves
                else np.nan
            )
        return np.array([spreads, times])

    def drift(self) -> Array:
        """Return the plainest `Drift` of the members' mean, with its column, or else nothing."""
        if not self._fields or self._frames < _FEWEST_FRAMES:
            return np.empty(0)
        columns = np.concatenate(list(self._followed.values()))
        paths = np.concatenate([np.concatenate(one, axis=1) for one in self._paths.values()], 2)
        if not np.isfinite(series := paths.mean(axis=0)).all():
            return np.empty(0)
        changes, noise = drift.trend(series)
        rest = paths - series.mean(axis=0) - np.outer(np.linspace(-0.5, 0.5, len(series)), changes)
        moved = np.abs(series.mean(axis=0) - self._found.states[:, columns].mean(axis=0))
        tolerated = np.maximum(_DRIFTING * rest.std(axis=(0, 1)), verdict.TOLERANCE * moved)
        # A few members may all wander one way, but not beyond their usual range.
        usual = _SETTLED if self._found.is_at_rest else _FAR / len(paths) ** 0.5
        tolerated += usual * self._found.spread[columns]
        found = drift.plainest(series, changes, noise, tolerated, 1.0)
        return np.array([columns[found.series], *found[1:]] if found else [])

    def _correlation_time(self, paths: Array) -> float:
        centred = np.ascontiguousarray((paths - paths.mean(axis=(0, 1))).swapaxes(1, 2))
        return self._interval * correlation_times.e_folding(centred)


def time_for_sizes(system: DrivenSystem) -> float:
    """Return about the model time that `sizes` takes."""
    return _flow_states(system) * system.dynamics.motion.time_of_a_call


def _flow_states(system: DrivenSystem) -> int:
    """No more than the spin-up could afford. A random path has no speed."""
    return 0 if system.dynamics.motion.is_random else len(system.uncorrected.states)


def sizes(system: DrivenSystem, forcing: Forcing, rows: Array) -> tuple[float, float]:
    """Return the sizes of the forcing and of the noise, beside the flow's."""
    spread, dynamics = forcing.scales.spread, system.dynamics

    def size(rates: Array) -> float:
        # A root mean square over the states would rest on whichever one is in a burst.
        return float(np.sqrt(np.mean((rates[:, spread > 0] / spread[spread > 0]) ** 2, 1)).mean())

    flow = system.rate
    if count := _flow_states(system):
        rows = rows[:: -(-len(rows) // count)]
        flow = max(size(dynamics.motion.velocity(rows)), _AT_REST * system.rate)
    push = size(dynamics.pushes(forcing, rows))
    return push / flow, forcing.epsilon / flow


def of_fields(
    system: DrivenSystem, forcing: Forcing, before: Array, after: Array
) -> dict[str, list[float]]:
    """Return each field's mean over the rows before and after, and that of its push."""
    tables = before, after, system.dynamics.pushes(forcing, after)
    return {
        name: [float(rows[:, columns].mean()) for rows in tables]
        for name, columns in fields_of(system).items()
    }


def displaced(
    system: DrivenSystem, forcing: Forcing, before: Round, after: Round, span: float
) -> Iterator[str]:
    """Yield each field that has moved, if the means have moved far more than the push could move
    them in the `span` in which the model forgets. Such a shift lasts only if it is conserved."""
    spreads, pushes = system.uncorrected.spread, system.dynamics.pushes(forcing, after.pool)
    rate = np.linalg.norm(pushes[:, spreads > 0] / spreads[spreads > 0], axis=1).mean()
    shifts = np.abs(after.means.mean(axis=0) - before.means.mean(axis=0))
    if (
        system.uncorrected.is_at_rest
        or not (shifts > _FAR * span * rate * after.variances**0.5).any()
    ):
        return
    for name, columns in fields_of(system).items():
        was, now = (run.pool[:, columns].mean(axis=1) for run in (before, after))
        error = np.hypot(was.std() / len(before.means) ** 0.5, now.std() / len(after.means) ** 0.5)
        least = _FAR * error + max(verdict.TOLERANCE, span * rate) * spreads[columns].mean()
        if abs(now.mean() - was.mean()) > least:
            yield f"the mean of {name} has drifted from {was.mean():.4g} to {now.mean():.4g}"


def in_words(effects: dict[str, Any]) -> str:
    """Return some sentences on each field."""
    parts = []
    for name, (spreads, times) in list(effects["fields"].items())[:_NAMED_FIELDS]:
        was, now, source = effects["field_means"][name]
        parts.append(
            f"The mean of {name} goes from {was:.4g} to {now:.4g}, under a net source of "
            f"{source:.2g}."
        )
        if any(spreads):
            before, after = ("none" if time is None else f"{time:.2g}" for time in times)
            parts.append(
                f"The spread of {name} goes from {spreads[0]:.3g} to {spreads[1]:.3g}, and its "
                f"correlation time from {before} to {after}."
            )
    if not any(any(spreads) for spreads, _ in effects["fields"].values()):
        parts.append("The model comes to rest, with and without the forcing.")
    return " ".join(parts)


def broken_laws(system: DrivenSystem, forcing: Forcing, rows: Array) -> Iterator[str]:
    """Yield what the uncorrected model keeps, and the correction does not."""
    xi = np.random.default_rng(0).standard_normal(rows.shape)
    push, laws = system.dynamics.pushes(forcing, rows, xi=xi), system.laws
    if not np.abs(push).max() > 0:
        return
    normals = {f"the sum of {name}": total for name, total in laws.totals.items()}
    normals |= {f"the sum of squares of {name}": rows * mask for name, mask in laws.lengths.items()}
    for what, normal in [
        *normals.items(),
        *(("a linear combination of the state", a) for a in laws.exact),
    ]:
        terms = normal * push
        if np.abs(terms.sum(axis=1)).mean() > _BROKEN * np.abs(terms).sum(axis=1).mean() > 0:
            yield what
