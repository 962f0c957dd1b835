"""Circulations and positions of vortices."""

import re
from pathlib import Path

import numpy as np

from leastbias._support import checks
from leastbias._support.checks import MAX_VORTICES, Array, PathLike
from leastbias.errors import InputError
from leastbias.readers import _arrays, _numbers, _source
from leastbias.readers._opening import table_of
from leastbias.readers._source import Source, located, opened
from leastbias.readers._table import Table

_CIRCULATIONS = {
    "circulation": ("circulation", "circulations", "gamma", "γ", "strength"),
    "count": ("count",),
}
_POSITIONS = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z",),
    "latitude": ("latitude", "lat", "latitudedeg", "latdeg"),
    "longitude": ("longitude", "lon", "long", "lng", "longitudedeg", "londeg"),
    "member": ("member",),
    "vortex": ("vortex",),
}
_GROUP = re.compile(r"(?:(\d{1,18})[x×*])?(.+)", re.IGNORECASE)


def parse_vortices(text: str) -> Array:
    """Return the (vortex,) circulations of groups such as "4x1,4x-1", or of the file so named."""
    words = re.split(r"[\s,;]+", re.sub(r"\s*([x×*X])\s*", r"\1", text.strip(" ,;[]()")))
    groups = [_GROUP.fullmatch(word) for word in words]
    wrong = [w for w, g in zip(words, groups, strict=True) if not (g and _numbers.is_number(g[2]))]
    if wrong:
        if _exists(text):
            return read_circulations(text)
        raise InputError(
            f"{text[:80]!r} is neither a file nor groups of count×circulation such as 4x1,4x-1: "
            f"{wrong[0][:40]!r} is no such group"
        )
    with located(repr(text[:80])):
        if re.search(r"[x×*X]\W?\d+,\d+(?![\d.]*\s*[x×*X])", text) and re.search(r"\D0,\d", text):
            raise InputError("commas separate the groups, so write decimals with a point")
        counts = [int(group[1] or 1) for group in groups if group]
        return _repeated([_numbers.parse(group[2], set()) for group in groups if group], counts)


def _exists(text: str) -> bool:
    try:
        return bool(text) and Path(text).expanduser().exists()
    except (OSError, RuntimeError):  # too long for a name, or no such home
        return False


def _repeated(circulations: Array | list[float], counts: Array | list[int]) -> Array:
    whole = [checks.count("a count", count) for count in counts]
    _limit(sum(whole))
    return np.repeat(checks.finite_array("the circulations", circulations), whole)


def _limit(vortices: int) -> None:
    if vortices > MAX_VORTICES:
        raise InputError(f"{vortices:,} vortices are over the limit, {MAX_VORTICES:,}")


def read_circulations(path: PathLike) -> Array:
    """Return (vortex,) circulations from one column or row, or the column `circulation`."""
    with opened(path, _source.MAX_SMALL_BYTES) as source:
        return _circulations(source)


def _circulations(source: Source) -> Array:
    path = source.path
    if source.kind == "npy":
        values = _arrays.finite(source, next(iter(_arrays.load_variables(source).values())).values)
    else:
        table = table_of(source, _CIRCULATIONS)
        columns = table.columns(_CIRCULATIONS)
        if len(columns) == 2:
            values = table.numbers([columns["circulation"], columns["count"]])
            with located(path):
                return _repeated(*values.T)
        values = table.numbers(
            [columns["circulation"]] if "circulation" in columns else table.used_columns()
        )
    with located(path):
        if values.size != max(values.shape, default=0):
            raise InputError(
                f"expected one column or row of circulations, not the shape {values.shape}; head "
                "the right column with circulation"
            )
        _limit(values.size)
    return values.ravel()


def read_positions(path: PathLike) -> Array:
    """Return (vortex, 3) positions, or (member, vortex, 3) if the file has members.

    A table gives x, y and z, or latitude and longitude in degrees.
    """
    with opened(path) as source:
        return _positions(source)


def _positions(source: Source) -> Array:
    path = source.path
    if source.kind == "npy":
        positions = _arrays.finite(
            source, next(iter(_arrays.load_variables(source).values())).values
        )
        if positions.ndim not in (2, 3) or positions.shape[-1] != 3:
            raise InputError(
                f"{path} must have the shape (vortex, 3) or (member, vortex, 3), "
                f"not {positions.shape}"
            )
    else:
        table = table_of(source, _POSITIONS)
        positions = _arranged(table, _points(table))
    with located(path):
        _limit(positions.shape[-2])
    return positions


def _points(table: Table) -> Array:
    columns = table.columns(_POSITIONS)
    if columns.keys() >= {"x", "y", "z"}:
        return table.numbers([columns[axis] for axis in "xyz"])
    if not columns and len(table.used_columns()) == 3:
        return table.numbers(table.used_columns())
    if not columns.keys() >= {"latitude", "longitude"}:
        raise InputError(f"{table.path} needs a header with x, y and z, or latitude and longitude")
    chosen = [columns["latitude"], columns["longitude"]]
    if any("rad" in table.header[column].lower() for column in chosen):
        raise InputError(f"{table.path}: give latitude and longitude in degrees, not radians")
    degrees = table.numbers(chosen)
    for row, index in np.argwhere(np.abs(degrees) > (90, 360))[:1]:
        raise InputError(
            f"{table.place(row, chosen[index])}: {degrees[row, index]:g} degrees is beyond "
            f"±{(90, 360)[index]}; are the columns swapped?"
        )
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)


def _arranged(table: Table, points: Array) -> Array:
    """Return the rows grouped by the column `member`, if there is one."""
    columns = table.columns(_POSITIONS)
    if "member" not in columns:
        return points
    member = table.numbers([columns["member"]])[:, 0]
    labels, sizes = np.unique(member, return_counts=True)
    for odd in np.flatnonzero(sizes != sizes[0])[:1]:
        raise InputError(
            f"{table.path}: member {labels[odd]:g} has {sizes[odd]} vortices, but member "
            f"{labels[0]:g} has {sizes[0]}"
        )
    order = np.argsort(member, kind="stable").reshape(len(labels), -1)
    if "vortex" in columns:
        vortex = table.numbers([columns["vortex"]])[order, 0]
        for row in order[vortex != vortex[0]][:1]:
            raise InputError(f"{table.place(row)}: list every member's vortices in the same order")
    return points[order]
