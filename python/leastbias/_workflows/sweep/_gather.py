"""Gathering the points' results along the axes of the grid."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from leastbias._support.labels import labelled
from leastbias._support.memory import require_memory
from leastbias._workflows.sweep._axes import line_up
from leastbias._workflows.sweep._grid import Grid
from leastbias.errors import InputError, warn

_EXACT_IN_FLOAT = 2**53


def require_own_names(grid: Grid, result: xr.Dataset) -> None:
    for name in grid.labels.keys() & result.variables.keys():
        raise InputError(f"{name!r} is both a parameter and a part of the result; rename one")


def gather(grid: Grid, results: Mapping[int, xr.Dataset], extras: Mapping[str, Any]) -> xr.Dataset:
    """Join results by point. Missing points and shorter axes are filled with NaN.

    `extras` have a value for every point, and give way to a result of the same name.
    """
    by_name: dict[Any, dict[int, xr.Variable]] = defaultdict(dict)
    coordinates: set[Any] = set()
    for point, result in sorted(results.items()):
        require_own_names(grid, result)
        coordinates.update(result.coords)
        for name, variable in result.variables.items():
            by_name[name][point] = variable
    frame = _LinedUpAxes({name: parts for name, parts in by_name.items() if _is_axis(name, parts)})

    variables = dict(frame.axes)
    for name, parts in by_name.items():
        if name in frame.axes:
            continue
        if name in coordinates and len(parts) == len(results):
            stacked = frame.stacked(name, parts, list(parts))
            if all(_same(stacked.values[0], row) for row in stacked.values):
                variables[name] = stacked[0].copy()
                continue
        stacked = frame.stacked(name, parts, range(len(grid.points)))
        rows = stacked.values.reshape(grid.shape + stacked.shape[1:])
        variables[name] = xr.Variable((*grid.labels, *stacked.dims[1:]), rows, stacked.attrs)

    # A parameter means what the user's function makes of it, whatever its name.
    axes = {name: (name, labels, {"long_name": name}) for name, labels in grid.labels.items()}
    joined = xr.Dataset(
        {name: variables[name] for name in by_name if name not in coordinates},
        axes | {name: variables[name] for name in by_name if name in coordinates},
    )
    added = xr.Dataset(
        {name: (tuple(axes), np.reshape(values, grid.shape)) for name, values in extras.items()}
    )
    free = {k: v for k, v in labelled(added).variables.items() if k not in joined.variables}
    return labelled(joined, units=False).assign(free)


class _LinedUpAxes:
    """The results' own axes, lined up."""

    def __init__(self, axes: Mapping[Any, Mapping[int, xr.Variable]]) -> None:
        self.axes: dict[Any, xr.Variable] = {}
        self._places: dict[Any, dict[int, np.ndarray]] = {}
        for name, parts in axes.items():
            labels, self._places[name] = line_up(name, {k: _values(v) for k, v in parts.items()})
            self.axes[name] = xr.Variable(name, labels, _shared_attrs(parts.values()))

    def stacked(
        self, name: str, parts: Mapping[int, xr.Variable], points: Sequence[int]
    ) -> xr.Variable:
        """Return one row for each point. A part without some axis is the same all along it."""
        dims = tuple(dict.fromkeys(dim for part in parts.values() for dim in part.dims))
        shape = (len(points), *(self.axes[dim].size for dim in dims))
        require_memory(
            9 * math.prod(shape),
            f"the gathered {name!r}, of shape {shape},",
            "return less from each point, or the same axes from all. The points are stored",
        )
        arrays = {
            point: _values(part if part.dims == dims else part.set_dims(dims))
            for point, part in parts.items()
        }
        covered = sum(
            math.prod(part.sizes.get(dim, self.axes[dim].size) for dim in dims)
            for part in parts.values()
        )
        dtype, filler = _common_type(name, arrays.values(), has_gaps=covered < math.prod(shape))
        rows = np.full(shape, filler, dtype)
        for row, point in enumerate(points):
            if (values := arrays.get(point)) is None:
                continue
            if dtype.kind in "iu" and values.dtype.kind == "f":
                gaps = np.isnan(values)
                values = np.where(gaps, filler, np.where(gaps, 0, values).astype(dtype))
            rows[(row, *self._where(point, dims, parts[point].dims))] = values
        attrs = _shared_attrs(parts.values())
        if dtype.kind in "iu" and filler and (rows == filler).any():
            attrs["gap_value"] = filler
            warn(
                f"{name!r} holds whole numbers that a float would round, so its gaps hold "
                f"{filler} in place of NaN"
            )
        return xr.Variable(("point of the grid", *dims), rows, attrs)

    def _where(self, point: int, dims: tuple[Any, ...], own: tuple[Any, ...]) -> tuple[Any, ...]:
        moved = [dim for dim in own if self._places[dim]]
        if not moved:
            return (...,)
        return np.ix_(
            *(self._places[d][point] if d in moved else np.arange(self.axes[d].size) for d in dims)
        )


def _is_axis(name: Any, parts: Mapping[int, xr.Variable]) -> bool:
    answers = {part.dims == (name,) for part in parts.values()}
    if len(answers) > 1:
        raise InputError(f"{name!r} is an axis of some points' results and not of others'")
    return answers.pop()


def _values(variable: xr.Variable) -> np.ndarray:
    return variable.values.astype(str) if variable.dtype.kind in "OT" else variable.values


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one, other, equal_nan=one.dtype.kind == "f")


def _shared_attrs(parts: Collection[xr.Variable]) -> dict[Any, Any]:
    first, *others = parts
    return {k: v for k, v in first.attrs.items() if all(p.attrs.get(k) == v for p in others)}


def _common_type(
    name: str, arrays: Collection[np.ndarray], *, has_gaps: bool
) -> tuple[np.dtype, Any]:
    """Return a type that holds every value exactly, if there is one, and what fills its gaps."""
    dtype = np.result_type(*{array.dtype for array in arrays})
    if dtype.kind == "U":
        return dtype, ""
    if dtype.kind != "f" and not has_gaps:
        return dtype, 0
    whole = [array for array in arrays if array.dtype.kind in "iu"]
    if all(max(map(abs, _range(array))) <= _EXACT_IN_FLOAT for array in whole):
        return (dtype if dtype.kind == "f" else np.dtype(float)), np.nan
    known = [array[~np.isnan(array)] for array in arrays]
    if all(np.isfinite(array).all() and (array % 1 == 0).all() for array in known):
        ends = [end for array in known for end in _range(array)]
        if min(ends) > -(2**63) and max(ends) < 2**63:
            return np.dtype(np.int64), np.int64(-(2**63))
        if min(ends) >= 0 and max(ends) < 2**64 - 1:
            return np.dtype(np.uint64), np.uint64(2**64 - 1)
    warn(
        f"no one type holds every point's {name!r} exactly, so whole numbers above 2^53 are "
        "rounded; the points' own files have them in full"
    )
    return np.dtype(float), np.nan


def _range(array: np.ndarray) -> tuple[int, int]:
    return int(array.min(initial=0)), int(array.max(initial=0))
