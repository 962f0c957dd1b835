"""Points on the sphere, from Cartesian coordinates or from angles in degrees or radians."""

import re

import numpy as np

from leastbias._support.checks import Array
from leastbias.errors import InputError
from leastbias.readers._tables.interface import InputTable


def _with_units(*names: str) -> tuple[str, ...]:
    return tuple(name + unit for name in names for unit in ("", "deg", "degrees", "rad", "radians"))


COORDINATES = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z",),
    "latitude": _with_units("latitude", "lat"),
    "colatitude": _with_units("colatitude", "colat", "theta", "θ", "ϑ", "polar", "polarangle"),
    "longitude": _with_units("longitude", "lon", "long", "lng", "azimuth"),
    "phi": _with_units("phi", "φ", "ϕ"),  # a longitude beside a colatitude, but often a latitude
}

_DEGREES = re.compile(r"(?<![a-z])deg(rees?)?(?![a-z])|°", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_IN_ORDER = ("xyz", "123", "012")
_ROUNDING = 1 + 1e-3  # π is often typed as 3.1416
# The range of each angle, in degrees.
_RANGES = {"latitude": (-90, 90), "colatitude": (0, 180), "longitude": (-360, 360)}


def point_columns(table: InputTable, known: dict[str, int]) -> dict[str, int]:
    """Return the columns that give the points, out of those with a known heading."""
    if known.keys() >= {"x", "y", "z"}:
        return {axis: known[axis] for axis in "xyz"}
    for polar in ("latitude", "colatitude"):
        around = known.get("longitude", known.get("phi"))
        if polar in known and around is not None:
            return {polar: known[polar], "longitude": around}
    others = [k for k in table.used_columns() if k not in known.values()]
    if known.keys() & COORDINATES.keys() or len(others) != 3:
        raise InputError(
            f"{table.path} needs a header with x, y and z, or with latitude or colatitude and "
            "longitude"
        )
    headings = [table.header[k] for k in others] if table.header else []
    if headings and "".join(heading[-1:] for heading in headings).lower() not in _IN_ORDER:
        table.source.warn(f"the columns {', '.join(headings)} are taken for x, y and z")
    return dict(zip("xyz", others, strict=True))


def points(table: InputTable, columns: dict[str, int]) -> Array:
    """Return the (row, 3) points."""
    values = table.numbers(list(columns.values()))
    if "x" in columns:
        return values
    in_radians = _are_in_radians(table, columns, values)
    for (name, column), angles, is_radians in zip(
        columns.items(), values.T, in_radians, strict=True
    ):
        low, high = np.radians(_RANGES[name]) * _ROUNDING if is_radians else _RANGES[name]
        for row in np.flatnonzero((angles < low) | (angles > high))[:1]:
            raise InputError(
                f"{table.place(row, column)}: a {name} lies between {low:.3g} and {high:.3g} "
                f"{'radians' if is_radians else 'degrees'}, not at {angles[row]:g}; are the "
                "columns swapped, or is it another angle?"
            )
    polar, longitude = np.where(in_radians, values, np.radians(values)).T
    ring, height = np.cos(polar), np.sin(polar)
    if "colatitude" in columns:
        ring, height = height, ring
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), height], axis=1)


def _are_in_radians(table: InputTable, columns: dict[str, int], values: Array) -> list[bool]:
    """Say for each of the two angles whether it is in radians, with a warning for a guess."""
    stated = [_stated_unit(table, column) for column in columns.values()]
    # A unit that is stated once holds for both angles.
    common = next(filter(None, [*stated, _unit_in(table.about.preamble)]), "")
    if common:
        return [(unit or common) == "radians" for unit in stated]
    largest = np.abs(values).max(axis=0)
    names = " and ".join(table.header[column] for column in columns.values())
    remedy = "state the unit in the header, as in `lat (deg)` or `lat (rad)`"
    if "latitude" in columns:
        if largest.any() and (largest <= np.array([np.pi / 2, 2 * np.pi]) * _ROUNDING).all():
            table.source.warn(
                f"{names} are read as degrees, but all are small enough to be radians; {remedy}"
            )
        return [False, False]
    if (largest <= 2 * np.pi * _ROUNDING).all():
        return [True, True]
    table.source.warn(f"{names} are too large for radians, so they are read as degrees; {remedy}")
    return [False, False]


def _stated_unit(table: InputTable, column: int) -> str:
    """Return "degrees" or "radians", or "" if the column does not say."""
    unit = table.unit(column)
    if unit and not _unit_in(unit):
        raise InputError(
            f"{table.path}: {table.header[column]!r} is in {unit}; give degrees or radians"
        )
    is_marked = any(cell.endswith("°") for cell in table.first_cells(column))
    suffix = re.sub(r"(?i)(deg|rad)", r" \1", table.header[column])  # as in latRad
    return _unit_in(unit or suffix) or "degrees" * is_marked


def _unit_in(text: str) -> str:
    """Return the one unit of angle that some text names, or ""."""
    is_degrees, is_radians = bool(_DEGREES.search(text)), bool(_RADIANS.search(text))
    return "" if is_degrees == is_radians else "degrees" if is_degrees else "radians"
