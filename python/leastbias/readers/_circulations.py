"""Circulations of vortices, typed as groups or read from a file."""

import re
from pathlib import Path

import numpy as np

from leastbias._support import checks
from leastbias._support.checks import Array, PathLike, located
from leastbias.errors import InputError
from leastbias.readers._files.input_file import MAX_SMALL_BYTES, opened
from leastbias.readers._formats import table_of
from leastbias.readers._tables import numerals
from leastbias.readers._vortices.row_order import KNOWN, Arrangement, require_few_vortices

_HEADINGS = {**KNOWN, "count": ("count",)}
_GROUP = re.compile(r"(?:(\d{1,18})[x×*])?(.+)", re.IGNORECASE)


def parse_vortices(text: str) -> Array:
    """Return the circulations that the option `--vortices` describes.

    Args:
        text: groups such as "4x1,4x-1", which is four of 1 and four of −1; plain numbers; or the
            name of a file.

    Returns:
        An array (vortex,).

    Raises:
        InputError: it is none of those.
    """
    words = re.split(r"[\s,;]+", re.sub(r"\s*([x×*X])\s*", r"\1", text.strip(" ,;[]()")))
    groups = [_GROUP.fullmatch(word) for word in words]
    wrong = [w for w, g in zip(words, groups, strict=True) if not (g and numerals.is_number(g[2]))]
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
        values = [numerals.parse(group[2], set()) for group in groups if group]
    return _repeated(repr(text[:80]), values, counts)


def _exists(text: str) -> bool:
    try:
        return bool(text) and Path(text).expanduser().exists()
    except (OSError, RuntimeError):  # too long for a name, or no such home
        return False


def _repeated(place: object, circulations: Array | list[float], counts: Array | list[int]) -> Array:
    with located(place):
        whole = [checks.count("a count", count) for count in counts]
        values = checks.finite_array("the circulations", circulations)
    require_few_vortices(place, sum(whole))
    return np.repeat(values, whole)


def read_circulations(path: PathLike) -> Array:
    """Read circulations.

    Args:
        path: a table of one column or row, or with a column `circulation`. Beside that, a column
            `vortex` sets the order, and a column `count` repeats them.

    Returns:
        An array (vortex,).

    Raises:
        InputError: the file cannot be read as this. The message gives the line and the cause.
    """
    with opened(path, MAX_SMALL_BYTES) as source:
        table = table_of(source, _HEADINGS)
        columns = table.columns(_HEADINGS)
        if "circulation" in columns:
            table.choose_rows(list(columns.values()))
            arrangement = Arrangement(table, len(table.numbers([columns["circulation"]])))
            values = arrangement.circulations(columns["circulation"])
            if "count" not in columns:
                return values
            return _repeated(
                path, values, table.numbers([columns["count"]])[arrangement.rows[0, 0], 0]
            )
        if columns:
            raise InputError(f"{path} has no column headed circulation")
        values = table.numbers(table.used_columns())
    if values.size != max(values.shape):
        raise InputError(
            f"{path}: expected one column or row of circulations, not the shape {values.shape}; "
            "head the right column with circulation"
        )
    require_few_vortices(path, values.size)
    return values.ravel()
