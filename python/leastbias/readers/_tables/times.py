"""Columns of times, whose unit must never be chosen silently."""

import re

from leastbias.errors import InputError
from leastbias.readers._tables.interface import InputTable
from leastbias.readers._tables.numerals import ABOUT_DATES, is_date

TIME = {"time": ("time", "times", "t")}

_RUN_TOGETHER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}(\.0)?")


def time_column(table: InputTable) -> int | None:
    """Return the column of times, having said which unit they are read in if they are dates."""
    # T may well be a temperature, so the plainest heading wins.
    headings = [heading.casefold() for heading in table.header]
    column = headings.index("time") if "time" in headings else table.columns(TIME).get("time")
    if column is None:
        for k in range(len(headings)):
            cells = table.first_cells(k)
            if len(set(cells)) > 1 and is_date(cells[0]):
                raise InputError(
                    f"{table.path}: the column {table.header[k]!r} holds {ABOUT_DATES}"
                )
        return None
    if " since " in (unit := table.unit(column)):
        table.source.warn(
            f"its times are dates, which are read as {unit}; rescale them if the model has "
            "another unit of time"
        )
    elif all(map(_RUN_TOGETHER.fullmatch, cells := table.first_cells(column))) and cells:
        table.source.warn(
            f"times such as {cells[0]} look like dates, but are read as plain numbers; if they are "
            "dates, give the time since the start instead"
        )
    return column
