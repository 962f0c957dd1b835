"""A few numbers on each field of the state, from the starts of segments.

They show what the observables do not: a field that drifts, or a sum or a sign that is lost.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from leastbias._methods.forcing.online.review.quiet import QUIET
from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.forcing.verdict import ratio
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

FEW_LAYERS = 4  # of a lone array, each of which counts as a field, as they are seldom of one kind
_MOST_LAYERS, _CELLS = 128, 32  # of a field, that are followed
_ROUNDINGS = 10
_FEWEST = 8  # snapshots, that show a shape
_SMOOTH = 0.75  # of the cells, that must seldom turn; noise turns at two snapshots in three
_OTHER_UNITS = 1e3  # times the usual scale of a field
_SPINNING_UP = 3.0  # times the later spread


class Kind(IntEnum):
    MEAN = 0
    ROOT_MEAN_SQUARE = 1
    OTHER_MEAN = 2  # of a layer, or of all fields
    CELL = 3


class _Field(NamedTuple):
    name: str
    columns: slice
    shape: tuple[int, ...]
    weights: Array  # (first axis, those between, last axis)
    cells: np.ndarray


class Fields:
    """Reduces rows (member, column) to the numbers of a snapshot."""

    def __init__(self, layout: StateLayout, weights: Array | None) -> None:
        self.rounding, self._fields = layout.rounding, []
        for name, columns, shape in _parts(layout):
            first, last = (shape[0], shape[-1]) if len(shape) > 1 else (1, math.prod(shape))
            own = np.broadcast_to(1.0, math.prod(shape)) if weights is None else weights[columns]
            if wet := np.count_nonzero(own):
                cells = np.unique(np.linspace(0, wet - 1, _CELLS).astype(int))
                cells = cells if wet == own.size else np.flatnonzero(own)[cells]
                self._fields.append(
                    _Field(name, columns, shape, own.reshape(first, -1, last), cells)
                )
        self._layers = [list(self._layers_of(field)) for field in self._fields]
        self._totals = np.array([field.weights.sum(dtype=float) for field in self._fields])
        self.names = [field.name for field in self._fields]

    def described(self) -> Iterator[tuple[str, int, Kind, int]]:
        """Yield each series' name, its field, its kind, and the number of its cells."""
        for k, field in enumerate(self._fields):
            name, count = field.name, int(np.count_nonzero(field.weights))
            yield name, k, Kind.MEAN, count
            yield name, k, Kind.ROOT_MEAN_SQUARE, count
            for axis, places, _ in self._layers[k]:
                for place in places:
                    index = f"{place}" if axis == "a" else f"..., {place}"
                    yield _indexed(name, index), k, Kind.OTHER_MEAN, count // len(places)
            for cell in field.cells:
                index = ", ".join(map(str, np.unravel_index(cell, field.shape)))
                yield _indexed(name, index), k, Kind.CELL, 1
        if len(self._fields) > 1:
            count = sum(int(np.count_nonzero(field.weights)) for field in self._fields)
            yield "the state", -1, Kind.OTHER_MEAN, count

    def series(self, rows: Array) -> Array:
        parts, moments = [], self.moments(rows)
        for field, layers, own in zip(self._fields, self._layers, moments.T, strict=True):
            x = _values(field, rows)
            parts.append(own)
            for axis, places, totals in layers:
                sums = np.einsum(f"mabc,abc->{axis}", x, field.weights, dtype=float)
                parts.append(sums[places] / totals / len(rows))
            parts.append(rows[0, field.columns][field.cells])
        if len(self._fields) > 1:
            parts.append([np.average(moments[0], weights=self._totals)])
        return np.concatenate(parts)

    def moments(self, rows: Array) -> Array:
        """Return (2, field): the means and the root mean squares."""
        sums = []
        for field in self._fields:
            x, weights = _values(field, rows), field.weights
            first = np.einsum("mabc,abc->", x, weights, dtype=float)
            sums.append((first, np.einsum("mabc,mabc,abc->", x, x, weights, dtype=float)))
        means, squares = np.transpose(sums) / self._totals / len(rows)
        return np.array([means, np.sqrt(squares)])

    def signs(self, rows: Array) -> Array:
        """Return (2, field): the shares of the values below zero, and above it."""
        shares = np.zeros((2, len(self._fields)))
        for k, field in enumerate(self._fields):
            x = _values(field, rows)
            least = _ROUNDINGS * self.rounding * max(x.max(), -x.min())
            for side, is_there in enumerate((x < -least, x > least)):
                if is_there.any():
                    shares[side, k] = np.einsum("mabc,abc->", is_there, field.weights, dtype=float)
        return shares / self._totals / len(rows)

    def level(self, spreads: Array, state: Array | None) -> None:
        """Give one spread to the cells of each field, or of those that are quiet in some state."""
        for field in self._fields:
            span = slice(field.columns.start, field.columns.stop)
            moves = (own := spreads[span]) > 0
            sizes = own if state is None else np.abs(state[span])
            if moves.any() and (state is None or own[moves].mean() < QUIET * sizes[moves].mean()):
                usual = np.median(sizes[moves])
                alike = moves & (sizes > usual / _OTHER_UNITS) & (sizes < usual * _OTHER_UNITS)
                own[alike] = np.median(own[moves])

    @staticmethod
    def _layers_of(field: _Field) -> Iterator[tuple[str, np.ndarray, Array]]:
        """Layers lie along the first axis or the last."""
        for axis, count in zip("ac", field.weights.shape[::2], strict=True):
            if 1 < count <= _MOST_LAYERS and count < field.weights.size:
                totals = np.einsum(f"abc->{axis}", field.weights, dtype=float)
                yield axis, np.flatnonzero(totals), totals[totals > 0]


@dataclass
class Snapshots:
    fields: np.ndarray = variable("name", "field")
    names: np.ndarray = variable("name", "series")
    owners: np.ndarray = variable("number of its field, or −1 for all", "series")
    kinds: np.ndarray = variable("0 mean, 1 root mean square, 2 another mean, 3 a cell", "series")
    cells: np.ndarray = variable("number of cells", "series")
    rounding: float = variable("relative rounding error of the state")
    has_had: np.ndarray = variable("whether the warm-up saw − and +", "sign", "field")
    segments: np.ndarray = variable("segment that it began", "snapshot")
    dates: Array = variable("its time", "snapshot")
    series: Array = variable("values", "snapshot", "series")
    signs: Array = variable("shares of values that are − and +", "snapshot", "sign", "field")
    pushes: Array = variable("frozen push: mean, root mean square", "snapshot", "kind", "field")

    @classmethod
    def of(cls, fields: Fields) -> "Snapshots":
        names, owners, kinds, cells = map(np.array, zip(*fields.described(), strict=True))
        pairs = np.zeros((0, 2, len(fields.names)))
        return cls(
            np.array(fields.names),
            names,
            owners,
            kinds,
            cells,
            fields.rounding,
            np.zeros(pairs.shape[1:], bool),
            np.zeros(0, int),
            np.zeros(0),
            np.zeros((0, len(names))),
            pairs,
            pairs,
        )

    def add(self, fields: Fields, segment: int, date: float, rows: Array, push: Array) -> None:
        series = fields.series(rows)
        if not np.isfinite(series).all():  # the review will tell of it
            return
        self.segments, self.dates = np.append(self.segments, segment), np.append(self.dates, date)
        self.series = np.concatenate([self.series, [series]])
        self.signs = np.concatenate([self.signs, [fields.signs(rows)]])
        self.pushes = np.concatenate([self.pushes, [push]])

    def within(self, segments: slice) -> np.ndarray:
        return (self.segments >= segments.start) & (self.segments < segments.stop)

    def spreads(self, segments: slice) -> Array:
        """Return the standard deviation in time of a typical cell of each field."""
        is_cell, series = self.kinds == Kind.CELL, self.series[self.within(segments)]
        owners, variances = self.owners[is_cell], series[:, is_cell].var(axis=0)
        return np.sqrt(np.bincount(owners, variances) / np.bincount(owners))

    def liveliness(self, segments: slice) -> float:
        """Return the largest spread of a field, over its root mean square."""
        sizes = self.series[self.within(segments)][:, self.kinds == Kind.ROOT_MEAN_SQUARE]
        return float(ratio(self.spreads(segments), sizes.mean(axis=0)).max())

    def is_steady(self, segments: slice, years: float) -> bool:
        """Say whether the state rests, only creeps, or only follows so many years' seasons."""
        cells = self.series[self.within(segments)][:, self.kinds == Kind.CELL]
        if len(cells) < _FEWEST:
            return False
        steps = np.diff(cells, axis=0)
        steps = np.sign(steps) * (np.abs(steps) > _ROUNDINGS * self.rounding * np.abs(cells[1:]))
        turns = np.count_nonzero(steps[1:] * steps[:-1] < 0, axis=0)[steps.any(axis=0)]
        most = max(2, min(2 * years + 1, len(cells) / 4))
        return not turns.size or bool(np.mean(turns <= most) >= _SMOOTH)

    def is_spinning_up(self, segments: slice) -> bool:
        """Say whether some field was still coming from afar in the earlier half."""
        is_cell = self.kinds == Kind.CELL
        cells = self.series[self.within(segments)][:, is_cell]
        if len(cells) < _FEWEST:
            return False
        earlier, later = np.array_split(cells, 2)
        far = np.minimum(earlier.std(axis=0), np.abs(earlier.mean(axis=0) - later.mean(axis=0)))
        votes = np.sign(far - _SPINNING_UP * later.std(axis=0))
        return bool((np.bincount(self.owners[is_cell], votes) > 0).any())


def _parts(layout: StateLayout) -> Iterator[tuple[str, slice, tuple[int, ...]]]:
    """Of a complex field, the real part stands for the whole."""
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        stride, shape = 1 + leaf.layout.is_complex, leaf.shape
        name = f"{leaf.name}.real" if leaf.layout.is_complex else leaf.name
        if layout.structure is None and shape and 1 < shape[0] <= FEW_LAYERS:
            size = leaf.layout.size // shape[0]
            for k in range(shape[0]):
                yield f"{name}[{k}]", slice(k * size, (k + 1) * size, stride), shape[1:]
        elif leaf.is_float and leaf.layout.size:
            yield name, slice(span.start, span.stop, stride), shape


def _values(field: _Field, rows: Array) -> Array:
    return rows[:, field.columns].reshape(len(rows), *field.weights.shape)


def _indexed(name: str, index: str) -> str:
    if not index:
        return name
    return f"{name[:-1]}, {index}]" if name.endswith("]") else f"{name}[{index}]"
