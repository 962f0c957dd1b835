"""Tables of numbers with a column for each observable: samples and time series."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from leastbias._support.checks import PathLike
from leastbias.errors import InputError
from leastbias.readers._source import is_npy, load_array, located, read_bytes
from leastbias.readers._table import Table

if TYPE_CHECKING:
    import pandas as pd


def read_samples(path: PathLike) -> "pd.DataFrame":
    """Return a table with a row for each sample. −inf may stand for the logarithm of no weight.

    Without a header the columns are called column1, column2 and so on.
    """
    import pandas as pd

    data = read_bytes(path)
    if is_npy(data):
        values = load_array(path, data, minus_infinity=True)
        if values.ndim not in (1, 2):
            raise InputError(f"{path} must have the shape (sample, column), not {values.shape}")
        values, names = values.reshape(len(values), -1), {}
    else:
        table = Table(path, data, {})
        names = _named_columns(table, str)
        columns = list(names.values()) or table.used_columns()
        values = table.numbers(columns, minus_infinity=True)
    return pd.DataFrame(
        values, columns=list(names) or [f"column{k + 1}" for k in range(values.shape[1])]
    )


def read_series(path: PathLike, *, resolve: Callable[[str], str] | None = None) -> "pd.DataFrame":
    """Return observables against time, indexed by the column `time`, which must increase.

    `resolve` gives the proper name of each other heading, or raises InputError.
    """
    import pandas as pd

    table = Table(path, read_bytes(path), {"time": ("time", "times", "t")})
    # T may well be a temperature, so the plainest heading wins.
    headings = [heading.casefold() for heading in table.header]
    time = headings.index("time") if "time" in headings else table.columns().get("time")
    names = {} if time is None else _named_columns(table, resolve or str, skip=time)
    if time is None or not names:
        raise InputError(f"{path} needs a header with time and the observables, such as time,H,J2")
    values = table.numbers([time, *names.values()])
    times = values[:, 0]
    for row in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
        raise InputError(
            f"{table.place(row)}: times must increase, but {times[row]:g} follows "
            f"{times[row - 1]:g}"
        )
    return pd.DataFrame(values[:, 1:], columns=list(names), index=pd.Index(times, name="time"))


def _named_columns(table: Table, resolve: Callable[[str], str], skip: int = -1) -> dict[str, int]:
    """Return the index of each column. Remarks are left out, and so is pandas' unnamed index."""
    names: dict[str, int] = {}
    for index, heading in enumerate(table.header):
        if heading and index != skip and not table.is_remarks(index):
            with located(f"{table.path}, heading of column {index + 1}"):
                name = resolve(heading)
                if name in names:
                    raise InputError(f"{name!r} is column {names[name] + 1} too; keep one")
            names[name] = index
    return names
