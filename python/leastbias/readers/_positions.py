"""Positions of vortices: at one time, or along their paths."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from leastbias._support import checks
from leastbias._support.checks import Array, PathLike
from leastbias.errors import InputError
from leastbias.readers._files import arrays
from leastbias.readers._files.input_file import InputFile, opened
from leastbias.readers._formats import table_of
from leastbias.readers._tables.from_arrays import ArrayTable
from leastbias.readers._tables.interface import InputTable
from leastbias.readers._vortices import coordinates
from leastbias.readers._vortices.array_axes import with_named_axes
from leastbias.readers._vortices.row_order import KNOWN, VAGUE, Arrangement

if TYPE_CHECKING:
    import xarray as xr

_HEADINGS = {**coordinates.COORDINATES, **KNOWN}
_LARGEST_ID = 10**6  # as for a list such as 0-7; vortices with other ids are numbered from 0
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


class _Content(NamedTuple):
    positions: Array  # (member, time, vortex, 3)
    circulations: Array | None
    arrangement: Arrangement


def read_positions(path: PathLike) -> Array:
    """Read the positions of vortices.

    Args:
        path: a table of x, y and z, or of a latitude or colatitude and a longitude, in which a
            column `vortex` sets the order; or a netCDF or NumPy file.

    Returns:
        An array (vortex, 3), or (member, vortex, 3) if the file has members.

    Raises:
        InputError: the file cannot be read as this. The message gives the line and the cause.
    """
    return read_vortices(path)[0]


def read_vortices(
    path: PathLike, circulations: ArrayLike | None = None
) -> tuple[Array, Array | None]:
    """Return the positions as `read_positions` does, and the (vortex,) circulations.

    Args:
        path: the file of positions.
        circulations: those that the vortices are meant to have. The file must hold as many, and any
            column of circulations must agree. Without them, that column or None is returned.

    Returns:
        The positions, and the circulations or None.

    Raises:
        InputError: the file cannot be read as this. The message gives the line and the cause.
    """
    with opened(path) as source:
        positions, circulations, arrangement = _read(source, circulations, ("member", "vortex"))
    if positions.shape[1] > 1:
        raise InputError(
            f"{path} holds paths, at {positions.shape[1]} times; keep the rows of one time"
        )
    return positions[:, 0] if "member" in arrangement.indices else positions[0, 0], circulations


def read_paths(path: PathLike, circulations: ArrayLike | None = None) -> "xr.Dataset":
    """Return the paths of vortices as a run, for `observe`, `learn` and the plots.

    Args:
        path: a table of positions with a row for each time and vortex, or a netCDF or NumPy file
            with an array of them.
        circulations: as for `read_vortices`.

    Returns:
        `position` (member, time, vortex, axis), with the coordinate `circulation` if it is known.

    Raises:
        InputError: the file cannot be read as this. The message gives the line and the cause.
    """
    import xarray as xr

    with opened(path) as source:
        positions, circulations, arrangement = _read(
            source, circulations, ("member", "time", "vortex")
        )
    if arrangement.counts_frames:
        source.warn("it counts frames and has no times, so the count is taken for the time")
    labels = {key: index.labels for key, index in arrangement.indices.items()}
    numbers = labels.get("vortex", np.arange(0))
    is_numbered = (
        numbers.dtype.kind == "f" and (numbers == numbers.clip(0, _LARGEST_ID).round()).all()
    )
    coords = {
        "time": _evenly(labels.get("time", np.zeros(1))),
        "vortex": numbers.astype(int) if is_numbered else np.arange(positions.shape[2]),
        "axis": ["x", "y", "z"],
    }
    run = xr.Dataset({"position": (("member", "time", "vortex", "axis"), positions)}, coords)
    return run if circulations is None else run.assign_coords(circulation=("vortex", circulations))


def is_stored_result(path: PathLike) -> bool:
    """Say whether leastbias wrote a file, so that it is one for `load`.

    Args:
        path: the file.

    Returns:
        True for a stored run, model or sweep.
    """
    with opened(path) as source:
        return arrays.is_stored_result(source)


def _read(source: InputFile, expected: ArrayLike | None, axes: tuple[str, ...]) -> _Content:
    table: InputTable
    if source.kind in arrays.KINDS:
        table = ArrayTable(source, with_named_axes(source, arrays.load_variables(source), axes))
    else:
        table = table_of(source, _HEADINGS)
    known = table.columns(_HEADINGS, VAGUE | {"time": ("time", "t")})
    columns = coordinates.point_columns(table, known)
    table.choose_rows(list(columns.values()))
    points = coordinates.points(table, columns)
    arrangement = Arrangement(table, len(points))
    stated = arrangement.circulations(known["circulation"]) if "circulation" in known else None
    _warn_of_unused(
        table, {*columns.values(), *arrangement.columns.values(), known.get("circulation")}
    )
    if expected is not None:
        given = checks.finite_array("circulations", expected)
        _require_agreement(table, arrangement, stated, given)
        stated = given
    return _Content(points[arrangement.rows], stated, arrangement)


def _require_agreement(
    table: InputTable, arrangement: Arrangement, stated: Array | None, given: Array
) -> None:
    rows = arrangement.rows[0, 0]
    if given.shape != rows.shape:
        raise InputError(
            f"{table.path} holds {len(rows)} vortices, but {given.size} circulations are given"
        )
    if stated is not None:
        for k in np.flatnonzero(~np.isclose(stated, given, rtol=1e-6, atol=0))[:1]:
            raise InputError(
                f"{table.place(rows[k])}: this vortex has the circulation {stated[k]:g}, but "
                f"{given[k]:g} is given for it; list the circulations in the file's order, or give "
                "none and the file's are used"
            )


def _warn_of_unused(table: InputTable, used: set[int | None]) -> None:
    unused = []
    for column in table.used_columns() if table.header else ():
        if column in used or not table.holds_numbers(column):
            continue
        cells = table.first_cells(column)
        counts = [[str(k + start) for k in range(len(cells))] for start in (0, 1)]
        if cells not in counts:  # which say no more than the order of the rows does
            unused.append(repr(table.header[column] or column + 1))
    if unused:
        table.source.warn(f"the numbers in the columns {', '.join(unused[:8])} are not used")


def _evenly(times: Array) -> Array:
    """Return even times without the rounding that single precision has put on them."""
    even = np.linspace(times[0], times[-1], len(times))
    miss = np.abs(times - even).max()
    is_rounding = miss <= 2 * _SINGLE_PRECISION * np.abs(times).max()
    interval = (times[-1] - times[0]) / max(len(times) - 1, 1)
    return even if is_rounding and 1e-9 * interval < miss < 0.1 * interval else times
