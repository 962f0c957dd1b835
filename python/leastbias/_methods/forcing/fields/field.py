"""One field of a correction: what is observed of it, and the arrays that its fit keeps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.fields import blocks
from leastbias._methods.forcing.fields.blocks import Index
from leastbias._methods.forcing.fields.grid import Grid
from leastbias._support.checks import Array

# Every array that a field may keep. A miss is the observed mean less the model's.
ARRAYS = {
    "observed": "observed mean",
    "weights": "size of the cell",
    "region": "share of the forcing that the cell gets",
    "sigma": "how far the mean may miss",
    "before": "miss of the uncorrected segment, or NaN where the fit leaves the cell out",
    "own": "the model's last mean, to which it is relaxed in months that are not observed",
    "tendency": "tendency of the next segment, per segment",
    "earlier": "tendency of the last segment, per segment",
    "last": "miss at the end of the last tuning segment",
    "boost": "share of the damping that the cell's gain has",
    "average": "mean so far of the tendencies that the tuning estimated, per segment",
    "held": "mean miss of the same segments",
    "stuck": "mean miss under a strong restraint",
    "yielded": "part of the miss that the model cannot lose, and that the tuning has given up",
    "mean": "mean miss of the free segments",
    "moment": "their sum of (segment - its mean) * (miss - its mean)",
    "squares": "their sum of (miss - its mean)^2",
}
_ABSENT = {"weights": 1.0, "region": 1.0, "boost": 1.0}  # any other is 0


class Role(StrEnum):
    FORCED = "forced"
    OBSERVED = "observed"
    OTHER = "other"  # in the model's output alone; its first mean stands for the observed one


class Extent(NamedTuple):
    """Of the observed values."""

    cells: int
    mean: float
    spread: float
    largest: float
    has_gaps: bool  # whether some cell is observed in only some months

    @property
    def rounding(self) -> float:
        """Most models write single precision."""
        return 2e-7 * self.largest

    @property
    def scale(self) -> float:
        """What would be a large miss, whatever the zero of the unit."""
        return self.spread if self.spread > self.rounding else self.largest or np.inf


class Weather(NamedTuple):
    """Of a field's records in one segment."""

    variance: float  # in time, or 0 if there is one record for each mean
    negative: float  # the share of its values
    positive: float


@dataclass(frozen=True)
class Field:
    name: str
    role: Role
    grid: Grid
    attrs: dict[str, Any]
    extent: Extent
    arrays: dict[str, Any]
    uncorrected: float = 0.0  # its error in the first segment
    relaxed: float = 0.0  # what the first tuning segment left of that
    damping: tuple[float, ...] = (0.0,)  # the model's own, per segment, by level
    trust: tuple[float, ...] = (1.0,)  # by level
    averaged: int = 0  # segments in its `average`
    free: int = 0  # segments in its `mean`
    weather: tuple[Weather, ...] = ()  # of the uncorrected segment, and then of those

    def with_arrays(self, arrays: dict[str, Any], *dropped: str) -> "Field":
        kept = {name: array for name, array in self.arrays.items() if name not in dropped}
        return replace(self, arrays=kept | arrays)

    def empty(self, dtype: Any = None, *, monthly: bool = True) -> Any:
        """Return a new array like the observed one, in memory or not."""
        like = self.arrays["observed"]
        shape = like.shape if monthly else (1, *like.shape[1:])
        return blocks.empty(shape, dtype or like.dtype, lazy=blocks.is_lazy(like))

    def blocks(self) -> Iterator["Block"]:
        return (Block(self, index) for index in blocks.indices(self.grid.shape))

    @cached_property
    def forced_levels(self) -> np.ndarray:
        """Whether the region reaches each level."""
        sums = LevelSums(self.grid)
        for block in self.blocks() if "region" in self.arrays else ():
            sums.add(block.index, region=block["region"])
        reached = sums["region"] > 0 if "region" in self.arrays else True
        return np.broadcast_to(reached & (self.role == Role.FORCED), len(self.grid.levels))


class Block:
    """A block of a field's arrays, in double precision."""

    def __init__(self, field: Field, index: Index) -> None:
        self._field, self.index, self._read = field, index, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            array = self._field.arrays.get(name)
            self._read[name] = _ABSENT.get(name, 0.0) if array is None else self.of(array)
        return self._read[name]

    def of(self, array: Any) -> Array:
        return blocks.part(array, self.index).astype(float)

    def place(self, position: Any) -> str:
        """Return the coordinates of a cell, given its position in the flattened block."""
        cell = np.unravel_index(position, self.is_used.shape)
        corner = (part.start for part in self.index)
        return self._field.grid.place([a + k for a, k in zip(corner, cell, strict=True)])

    def by_level(self, values: Any) -> Array:
        """Return one value for each level, so that it broadcasts against this block."""
        shape, axis = [1] * len(self.index), self._field.grid.level_axis
        shape[axis or 0] = -1
        return blocks.part(np.reshape(values, shape), self.index)

    @cached_property
    def is_used(self) -> np.ndarray:
        return ~np.isnan(self["before"] if "before" in self._field.arrays else self["observed"])

    @cached_property
    def before(self) -> Array:
        return self.used(self["before"])

    @cached_property
    def region(self) -> Array:
        return self.is_used * self["region"]

    @cached_property
    def weights(self) -> Array:
        """A level counts where it is forced, or else as a whole."""
        if "region" not in self._field.arrays:
            return self.is_used * self["weights"]
        forced = self.by_level(self._field.forced_levels)
        return np.where(forced, self.region, self.is_used) * self["weights"]

    @cached_property
    def allowance(self) -> Any:
        """What is to stay of the uncorrected miss, within σ or toward the region's edge."""
        if self._field.arrays.keys().isdisjoint(("sigma", "region")):
            return 0.0
        removed = self.before - self.before.clip(-self["sigma"], self["sigma"])
        return self.before - self["region"] * removed

    @cached_property
    def kept(self) -> Any:
        """What the tuning leaves of a miss. The verdict excuses only the allowance."""
        return self.allowance + self["yielded"]

    def excess(self, misses: Any) -> Array:
        """Return what the forcing is to remove of the misses."""
        return self.used(self.of(misses)) - self.kept

    def used(self, values: Array) -> Array:
        return np.where(self.is_used, values, 0.0)


class LevelSums:
    """Named sums over each level of a grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._sums = grid, dict[str, Array]()

    def add(self, index: Index, **terms: Any) -> None:
        """A term is an array, or a tuple of arrays to multiply."""
        axis, axes = self._grid.level_axis, list(range(len(index)))
        for name, term in terms.items():
            factors = np.broadcast_arrays(*(term if isinstance(term, tuple) else (term,)))
            operands: Any = [part for factor in factors for part in (factor, axes)]
            sums = self._sums.setdefault(name, np.zeros(len(self._grid.levels)))
            sums[index[axis] if axis else ...] += np.einsum(*operands, [axis] if axis else [])

    def __getitem__(self, name: str) -> Array:
        return self._sums[name]

    def mean(self, name: str, levels: Any = ...) -> float:
        """Return a sum over some levels, divided by that of `weight`."""
        weight = self._sums["weight"][levels].sum()
        return float(self._sums[name][levels].sum() / weight) if weight else np.nan

    def means(self, levels: Any) -> dict[str, float]:
        return {name: self.mean(name, levels) for name in self._sums}
