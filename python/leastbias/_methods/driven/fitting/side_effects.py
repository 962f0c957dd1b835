"""What a correction does to a model besides moving its means."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import DrivenSystem
from leastbias._support import correlation_times
from leastbias._support.checks import Array

_FEW_COMPONENTS = 4  # each of which counts as a field, as they are seldom of one kind
_PATHS, _COLUMNS, _FRAMES = 64, 32, 512  # of each field, from which its correlation time comes
_AT_REST = 1e-4  # a spread, over the one that stands in for it
_BROKEN = 1e-2  # the share of a push that goes against a law
_NAMED_FIELDS = 6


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
    """Measures each field's spread and correlation time, from the frames of a run."""

    def __init__(self, system: DrivenSystem, interval: float) -> None:
        self._fields, self._interval, self._found = fields_of(system), interval, system.uncorrected
        self._paths: dict[str, list[Array]] = {name: [] for name in self._fields}
        self._sums, self._count, self._frames = np.zeros((2, system.layout.size)), 0, 0

    def __call__(self, rows: Array) -> None:
        if not self._count:
            self._origin = rows[0, 0].copy()  # which keeps the squares from cancelling
        offsets = rows - self._origin
        self._sums += offsets.sum(axis=(0, 1)), (offsets**2).sum(axis=(0, 1))
        self._count += rows.shape[0] * rows.shape[1]
        for name, columns in self._fields.items():
            chosen = columns[:: -(-len(columns) // _COLUMNS)]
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


def in_words(effects: dict[str, Any]) -> str:
    """Return a sentence on each field's spread and correlation time."""
    parts = []
    for name, (spreads, times) in list(effects["fields"].items())[:_NAMED_FIELDS]:
        if any(spreads):
            before, after = ("none" if time is None else f"{time:.2g}" for time in times)
            parts.append(
                f"The spread of {name} goes from {spreads[0]:.3g} to {spreads[1]:.3g}, and its "
                f"correlation time from {before} to {after}."
            )
    return " ".join(parts) or "The model comes to rest, with and without the forcing."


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
