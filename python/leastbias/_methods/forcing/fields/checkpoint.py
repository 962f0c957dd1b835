"""The fields of a correction as the variables and settings of a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.forcing.fields import blocks
from leastbias._methods.forcing.fields.field import ARRAYS, Extent, Field, Role, Weather
from leastbias._methods.forcing.fields.grid import Grid

_NUMBERS = ("uncorrected", "relaxed", "damping", "trust", "averaged", "free")


def stored(fields: Mapping[str, Field]) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Return the variables, and the rest as JSON takes it.

    The fields go by their numbers, so that no two grids and no names of the user's can clash.
    """
    variables, about = {}, []
    for number, field in enumerate(fields.values()):
        grid, prefix = field.grid, f"field{number}_"
        dims = [prefix + str(dim) for dim in ("month", *grid.dims)]
        for name, array in field.arrays.items():
            own = [
                d if n == m else f"{d}_all"
                for d, n, m in zip(dims, array.shape, grid.shape, strict=True)
            ]
            attrs = {"long_name": f"{field.name}: {ARRAYS[name]}"}
            variables[f"{name}{number}"] = xr.Variable(own, blocks.shown(array), attrs)
        for label, coordinate in grid.coords.items():
            own = [prefix + str(dim) for dim in coordinate.dims]
            variables[prefix + str(label)] = xr.Variable(own, coordinate.data, coordinate.attrs)
        about.append(
            {
                "name": field.name,
                "role": field.role,
                "dims": grid.dims,
                "coords": list(grid.coords),
                "points": grid.points,
                "attrs": field.attrs,
                "extent": field.extent._asdict(),
                "weather": field.weather,
                **{k: getattr(field, k) for k in _NUMBERS},
            }
        )
    return xr.Dataset(variables), about


def restored(
    dataset: xr.Dataset, about: list[dict[str, Any]], lazy_from: float
) -> dict[str, Field]:
    """Return the fields. Those with more values than `lazy_from` stay in the file."""
    fields = {}
    for number, one in enumerate(about):
        prefix, observed = f"field{number}_", dataset.variables[f"observed{number}"]
        arrays: dict[str, Any] = {
            name: variable if observed.size > lazy_from else np.asarray(variable)
            for name in ARRAYS
            if (variable := dataset.variables.get(f"{name}{number}")) is not None
        }
        coords = {}
        for name in one["coords"]:
            variable = dataset.variables[prefix + name]
            dims = [str(dim).removeprefix(prefix) for dim in variable.dims]
            coords[name] = xr.Variable(dims, variable.to_numpy(), variable.attrs)
        labels, points = xr.Dataset(coords=coords).coords, one.get("points", {})
        grid = Grid(tuple(one["dims"]), observed.shape, labels, points)
        fields[one["name"]] = Field(
            one["name"],
            Role(one["role"]),
            grid,
            one["attrs"],
            Extent(**one["extent"]),
            arrays,
            weather=tuple(Weather(*values) for values in one["weather"]),
            **{k: one[k] for k in _NUMBERS},
        )
    return fields
