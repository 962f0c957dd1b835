"""The grid of an observed field, and how other arrays are laid on it."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from leastbias.errors import InputError

MONTH = "month"

_LEVEL = (
    r"z[a-z]?|z_\w+|zm?d\d+|([a-z]|nvert)?lev(el)?s?|\w*depth\w*|height|pressure|sigma|layers?|k"
    r"|s[tw]_ocean"
)
_CLOSE = 1e-3  # of the least spacing, or of a lone value; a file may round its coordinates


@dataclass(frozen=True)
class Grid:
    """Arrays on a grid have a first axis for the months, of length 12 or else 1."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]  # with that first axis
    coords: xr.Coordinates
    points: dict[str, float]  # where it lies along what it lacks, such as a single level's depth

    @classmethod
    def of(cls, field: xr.DataArray) -> "Grid":
        dims = tuple(dim for dim in field.dims if dim != MONTH)
        coords = {
            name: (c.dims, c.data, {k: v for k, v in c.attrs.items() if k != "bounds"})
            for name, c in field.coords.items()
            if c.dims and MONTH not in c.dims
        }
        shape = field.sizes.get(MONTH, 1), *(field.sizes[dim] for dim in dims)
        points = {str(name): float(c) for name, c in field.coords.items() if _is_point(c)}
        return cls(dims, shape, xr.Dataset(coords=coords).compute().coords, points)

    @property
    def is_monthly(self) -> bool:
        return self.shape[0] > 1

    @cached_property
    def level(self) -> Hashable | None:
        """The vertical dimension, by its CF attributes or else by its name."""
        marked = (d for d in self.dims if d in self.coords and _is_vertical(self.coords[d]))
        named = (d for d in self.dims if re.fullmatch(_LEVEL, str(d).lower()))
        return next(marked, None) or next(named, None)

    @cached_property
    def level_axis(self) -> int | None:
        return None if self.level is None else 1 + self.dims.index(self.level)

    @cached_property
    def levels(self) -> np.ndarray:
        if self.level_axis is None:
            return np.array([np.nan])
        if self.level in self.coords:
            return self.coords[self.level].to_numpy()
        return np.arange(self.shape[self.level_axis])

    @property
    def areas(self) -> xr.DataArray | None:
        """The cosine of any latitude."""
        latitudes = (c.astype(float) for c in self.coords.values() if is_latitude(c))
        return next((np.cos(np.radians(c)).clip(1e-6).fillna(1) for c in latitudes), None)

    def role_of(self, name: Hashable) -> Hashable:
        """Return what a coordinate has in common with its like on a staggered grid."""
        kinds = {"north": is_latitude, "east": is_longitude, "up": lambda _: name == self.level}
        return next((kind for kind, test in kinds.items() if test(self.coords[name])), name)

    def is_zonal(self, dim: Hashable) -> bool:
        return dim in self.coords and is_longitude(self.coords[dim])

    def aligned(self, what: str, array: xr.DataArray, *, some: bool = False) -> xr.DataArray:
        """Return an array in this grid's order, after any dimensions of its own.

        With `some`, it may lack dimensions, and gets them with a length of 1. It may then have
        been cut from another level, too.
        """
        sizes = dict(zip(self.dims, self.shape[1:], strict=True))
        if any(array.sizes.get(dim, n if some else 0) != n for dim, n in sizes.items()):
            raise self.mismatch(what, array)
        for dim in sizes.keys() & set(array.dims) & set(array.coords) & set(self.coords):
            order = _order(what, self.coords[dim], array[dim])
            if (order != np.arange(len(order))).any():
                is_reversed = (order == np.arange(len(order))[::-1]).all()
                array = array.isel({dim: slice(None, None, -1) if is_reversed else order})
        for name in (set(array.coords) & set(self.coords)) - set(sizes):
            ours, theirs = self.coords[name], array[name]
            if set(ours.dims) == set(theirs.dims) and ours.dtype.kind == "f":
                # Models leave these unset over land.
                _require_close(what, ours, theirs.transpose(*ours.dims).to_numpy(), 0.0, share=0.5)
        for name, value in {} if some else self.points.items():
            if name in array.coords and (theirs := array[name]).dtype.kind in "iuf":
                ours = theirs.copy(data=np.full(theirs.shape, value))
                _require_close(what, ours, theirs.to_numpy(), _CLOSE * abs(value))
        lacking = [dim for dim in self.dims if dim not in array.dims]
        return array.drop_vars(lacking, errors="ignore").expand_dims(lacking).transpose(..., *sizes)

    def mismatch(self, what: str, array: xr.DataArray) -> InputError:
        def listed(sizes: Any) -> str:
            return ", ".join(f"{dim}: {n}" for dim, n in sizes)

        return InputError(
            f"{what} is on the grid ({listed(array.sizes.items())}), but the observed field is on "
            f"({listed(zip(self.dims, self.shape[1:], strict=True))}). leastbias does not regrid; "
            "if a dimension only has another name, give that in names= (--name)"
        )

    def place(self, cell: Sequence[int]) -> str:
        """Return a cell's coordinates, in words."""
        words = [f"{MONTH} {cell[0] + 1}"] * self.is_monthly
        for dim, k in zip(self.dims, cell[1:], strict=True):
            value = self.coords[dim].to_numpy()[k] if dim in self.coords else k
            words.append(f"{dim} {value:.4g}" if isinstance(value, Real) else f"{dim} {value}")
        return ", ".join(words) or "its one cell"

    def labelled(self, values: Any, attrs: dict[str, Any]) -> xr.DataArray:
        """Return an array of this grid as its user knows it."""
        if len(values) == 1:
            return xr.DataArray(values[0], self.coords, self.dims, attrs=attrs)
        months = MONTH, np.arange(1, 13, dtype=np.int32), {"long_name": "month of the year"}
        field = xr.DataArray(values, self.coords, (MONTH, *self.dims), attrs=attrs)
        return field.assign_coords({MONTH: months})


def _is_vertical(coordinate: xr.DataArray) -> bool:
    return coordinate.attrs.get("axis") == "Z" or "positive" in coordinate.attrs


def _is_point(coordinate: xr.DataArray) -> bool:
    """A time or a member's number may differ from the model's, but not a place."""
    if coordinate.dims or coordinate.dtype.kind not in "iuf":
        return False
    is_level = _is_vertical(coordinate) or re.fullmatch(_LEVEL, str(coordinate.name).lower())
    return bool(is_level) or is_latitude(coordinate) or is_longitude(coordinate)


def is_latitude(coordinate: xr.DataArray) -> bool:
    return _is_angle(coordinate, "n", ("lat", "latitude"))


def is_longitude(coordinate: xr.DataArray) -> bool:
    return _is_angle(coordinate, "e", ("lon", "longitude"))


def in_month_order(what: str, array: xr.DataArray) -> xr.DataArray:
    months = array[MONTH].to_numpy() + (MONTH not in array.coords)
    if months.dtype.kind not in "iuf" or sorted(months) != list(range(1, 13)):
        raise InputError(f"the months of {what} must be 1 to 12, not {months.tolist()}")
    return array if (np.diff(months) > 0).all() else array.isel({MONTH: np.argsort(months)})


def _is_angle(coordinate: xr.DataArray, direction: str, names: tuple[str, ...]) -> bool:
    units = str(coordinate.attrs.get("units", "degrees")).lower()
    is_named = str(coordinate.name).lower() in names and units.startswith("deg")
    return coordinate.dtype.kind in "iuf" and (
        is_named or bool(re.match(f"degrees?_?{direction}", units))
    )


def _order(what: str, ours: xr.DataArray, theirs: xr.DataArray) -> np.ndarray:
    """Return the positions among theirs of our coordinate's values."""
    wanted, found = ours.to_numpy(), theirs.to_numpy()
    if np.array_equal(wanted, found):
        return np.arange(len(wanted))
    is_numeric, slack = wanted.dtype.kind in "iuf" and found.dtype.kind in "iuf", 0.0
    if is_numeric:
        slack = _CLOSE * float(np.diff(np.sort(wanted)).min()) if len(wanted) > 1 else 0.0
        if is_longitude(ours):
            west = wanted.min() - slack
            found = (found - west) % 360 + west
    else:
        wanted, found = wanted.astype(str), found.astype(str)
    order = np.argsort(found, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
    _require_close(what, ours, theirs.to_numpy()[order], slack)
    return order


def _require_close(
    what: str, ours: xr.DataArray, found: np.ndarray, slack: float, share: float = 0
) -> None:
    wanted = ours.to_numpy()
    if wanted.dtype.kind in "iuf" and found.dtype.kind in "iuf":
        gaps = found.astype(float) - wanted
        gaps = (gaps + 180) % 360 - 180 if is_longitude(ours) else gaps
        differs = np.abs(gaps) > slack + 1e-6 * np.nanmax(np.abs(wanted))
    else:
        differs = wanted.astype(str) != found.astype(str)
    if differs.mean() > share:
        raise InputError(
            f"{what} is on another grid: its {ours.name} has {found[differs][0]} where the "
            f"observed field's has {wanted[differs][0]}. leastbias does not regrid"
        )
