"""Where in the year the months and seasons lie that label some means."""

import calendar
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._observables.grids import Grid, is_numeric
from leastbias.errors import InputError

_NAMES = "january february march april may june july august september october november december"
_INITIALS = 2 * "jfmamjjasond"
_DAYS = 1, 24, 1440, 86400  # in the usual units of time


def parts_of_year(what: str, grid: Grid, period: float) -> dict[str, Any] | None:
    """Return the `dim`, and in the calendar's order the `labels` and their `bounds`, if the means
    are labelled as months or seasons."""
    dims = grid.dims or [""] * len(grid.shape)
    # Labels 1 to 12 under another name are months only in the place that the seasons have.
    for axis in sorted(range(len(dims)), key=lambda k: (not _is_named(dims[k]), -k)):
        dim, labels = dims[axis], grid.labels[axis]
        if not labels and dim.casefold().startswith("month"):
            labels = [str(k + 1) for k in range(grid.shape[axis])]
        may_count = _is_named(dim) or (axis == len(dims) - 1 and not any(map(_is_named, dims)))
        if labels and (spans := _spans(what, dim.casefold(), labels, may_count=may_count)):
            order = sorted(range(len(spans)), key=lambda k: sum(spans[k]) / 2 % 12)
            edges = _edges(period)
            return {
                "dim": dim or ("month" if len(spans) == 12 else "season"),
                "labels": [labels[k] for k in order],
                "bounds": [[edges[month] for month in spans[k]] for k in order],
            }
    return None


def _is_named(dim: str) -> bool:
    return dim.casefold().startswith(("month", "season", "quarter"))


def _spans(
    what: str, dim: str, labels: Sequence[str], *, may_count: bool
) -> list[tuple[int, int]] | None:
    """Return the first month of each, from 0, and the one after its last."""
    if all(map(is_numeric, labels)):
        length = 3 if dim.startswith("quarter") else 1
        known = [str(k + 1) for k in range(12 // length)]
        is_stated = dim.startswith(("month", "quarter"))
        if is_stated and set(labels) == set(map(str, range(len(known)))):
            known = ["0", *known]
        if may_count and (set(labels) <= set(known) if is_stated else set(labels) == set(known)):
            return [(length * known.index(k), length * (known.index(k) + 1)) for k in labels]
        if is_stated:
            raise InputError(f"the {dim} of {what} must be 1 to {known[-1]}, not {list(labels)}")
        return None
    dates = [re.match(r"\d{4}-(\d\d)\b", label) for label in labels]
    months = [int(date[1]) for date in dates if date]
    if sorted(months) == list(range(1, 13)):
        return [(month - 1, month) for month in months]
    spans = [span for label in labels if (span := _span_of(label.casefold().strip(" .")))]
    return spans if len(spans) == len(labels) else None


def _span_of(word: str) -> tuple[int, int] | None:
    """Read a month's name, or initials such as DJF and JJAS."""
    for month, name in enumerate(_NAMES.split()):
        if len(word) >= 3 and name.startswith(word):
            return month, month + 1
    first = _INITIALS.find(word)
    return (first, first + len(word)) if 2 <= len(word) < 12 and first >= 0 else None


def _edges(period: float) -> list[float]:
    """Return the months' first moments in two years. They are twelfths, unless the period is that
    of a real year, whose part of a day goes to February."""
    days = np.full(12, 30.0)
    for day in (day for day in _DAYS if 365 <= period / day <= 366):
        days = np.array([calendar.monthrange(1, month + 1)[1] for month in range(12)], float)
        days[1] += period / day - 365
    return (np.cumsum([0, *days, *days]) * period / days.sum()).tolist()
