"""The points of a grid, and the gathering of their results along its axes."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from leastbias._workflows.sweep._digest import digest
from leastbias.errors import InputError

MAX_POINTS = 1_000_000


class Grid:
    """Each parameter has a list of values, or a mapping from labels to values."""

    def __init__(self, grid: Any) -> None:
        if not isinstance(grid, Mapping) or not grid:
            raise InputError("grid must map parameters to their values, as in {'gamma': [0.1, 1]}")
        axes = {name: _axis(name, values) for name, values in grid.items()}
        self.labels = {name: labels for name, (labels, _) in axes.items()}
        self.shape = tuple(map(len, self.labels.values()))
        if math.prod(self.shape) > MAX_POINTS:
            raise InputError(
                f"the grid has {math.prod(self.shape):,} points; the limit is {MAX_POINTS:,}"
            )
        combinations = itertools.product(*(values for _, values in axes.values()))
        self.points = [dict(zip(axes, values, strict=True)) for values in combinations]

    def describe(self, index: int) -> str:
        place = zip(self.labels.items(), np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{name}={labels[k]}" for (name, labels), k in place)

    def gather(
        self, results: Mapping[int, xr.Dataset], extras: Mapping[str, Sequence[Any]]
    ) -> xr.Dataset:
        """Join results by point. Missing points and shorter axes are filled with NaN.

        `extras` have a value for every point, and give way to a result of the same name.
        """
        order = sorted(results)
        joined = xr.concat(
            [results[index] for index in order],
            "_point",
            data_vars="all",
            coords="different",
            compat="equals",
            join="outer",
            combine_attrs="drop",
        )
        joined = joined.assign_coords(_point=order).reindex(_point=range(len(self.points)))
        for name in self.labels.keys() & joined.variables.keys():
            raise InputError(f"{name!r} is both a parameter and a part of the result; rename one")
        free = extras.keys() - joined.variables.keys() - self.labels.keys()
        joined = joined.assign({name: ("_point", extras[name]) for name in extras if name in free})

        def unfolded(variable: xr.Variable) -> xr.Variable:
            if variable.dtype == object:
                variable = variable.fillna("").astype(str)
            if "_point" not in variable.dims:
                return xr.Variable(variable.dims, variable.values)
            variable = variable.transpose("_point", ...)
            return xr.Variable(
                (*self.labels, *variable.dims[1:]),
                variable.values.reshape(self.shape + variable.shape[1:]),
            )

        joined = joined.drop_vars("_point")
        return xr.Dataset(
            {name: unfolded(array.variable) for name, array in joined.data_vars.items()},
            {
                **self.labels,
                **{str(name): unfolded(array.variable) for name, array in joined.coords.items()},
            },
        )


def _axis(name: Any, values: Any) -> tuple[list[Any], list[Any]]:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"the grid's parameter {name!r} must be a name that a function can take")
    if isinstance(values, str | bytes | set) or not isinstance(values, Iterable):
        raise InputError(f"grid[{name!r}] must be a list of values, not {values!r}")
    labels = list(itertools.islice(values, MAX_POINTS + 1))
    labels = [label.item() if getattr(label, "shape", None) == () else label for label in labels]
    values = list(values.values()) if isinstance(values, Mapping) else labels
    if not all(isinstance(label, numbers.Real) for label in labels):
        labels = [str(getattr(label, "__name__", label)) for label in labels]
    if not values or min(len(set(labels)), len(set(map(digest, values)))) < len(values):
        raise InputError(
            f"grid[{name!r}] needs at least one value, and none twice; it has {labels[:20]}"
        )
    return labels, values
