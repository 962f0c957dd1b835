"""Where in the year the months and seasons lie that label some means."""

import calendar
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._observables.grids import Grid, is_numeric, listed
from leastbias.errors import InputError

_NAMES = "january february march april may june july august september october november december"
_INITIALS = 2 * "jfmamjjasond"
_DAYS = 1, 24, 1440, 86400  # in the usual units of time
_PARTS = "month", "season", "quarter"
_OWN_LABEL = re.compile(r"about |.* to ")  # as `diagnostics.seasonal` has them
_NEAR = 0.15  # of a month or a season, since they differ in length

Spans = list[tuple[int, int]]  # each one's first month, from 0, and the one after its last


def is_time(dim: str) -> bool:
    return dim.casefold() == "t" or dim.casefold().startswith((*_PARTS, "time", "day"))


def parts_of_year(
    what: str, grid: Grid, period: float, seasons: int, bounds: np.ndarray | None
) -> dict[str, Any] | None:
    """Return the `dim`, and the `labels` and `bounds` of an observable's seasons, if its means are
    labelled as months or seasons. They follow the calendar, unless it has `bounds` already."""
    dim, labels = _axis_of_seasons(grid, seasons)
    if not labels:
        return None
    if not (spans := _numbered(what, dim, labels) or _named(labels)):
        if bounds is None:
            _require_centred(what, labels)
        return None
    if len(spans) != seasons:
        raise InputError(
            f"{what} has the shape {tuple(grid.shape)}, with {len(spans)} parts of a year, but the "
            f"observable has {seasons} seasons; give seasons={len(spans)}"
        )
    if len(set(spans)) < len(spans):
        raise InputError(f"{what} has a part of the year twice, among {listed(labels)}")
    times = _edges(period)[np.array(spans)]
    order = np.argsort(np.mean(spans, axis=1) % 12)
    if bounds is not None:
        order = _order_within(what, bounds, times.mean(axis=1), period, order)
    return {
        "dim": dim or ("month" if seasons == 12 else "season"),
        "labels": [labels[k] for k in order],
        "bounds": (times[order] if bounds is None else bounds).tolist(),
    }


def _axis_of_seasons(grid: Grid, seasons: int) -> tuple[str, Sequence[str]]:
    """Return the name and the labels of the likeliest one. Levels may also count from 1 to 12."""

    def signs(axis: int) -> tuple[int, ...]:
        dim, size, labels = dims[axis].casefold(), grid.shape[axis], grid.labels[axis] or ()
        is_labelled = bool(_named(labels)) or "winter" in map(str.casefold, labels)
        return size > 1, dim.startswith(_PARTS), is_time(dim), is_labelled, size == seasons, axis

    dims = grid.dims or [""] * len(grid.shape)
    axis = max(range(len(dims)), key=signs)
    counted = range(1, grid.shape[axis] + 1) if dims[axis].casefold().startswith("month") else ()
    return dims[axis], grid.labels[axis] or list(map(str, counted))


def _numbered(what: str, dim: str, labels: Sequence[str]) -> Spans | None:
    """Read the numbers of months or quarters, or twelve times within the months, in any unit."""
    if not all(map(is_numeric, labels)):
        return None
    numbers, is_stated = np.array(labels, float), dim.casefold().startswith(("month", "quarter"))
    length = 3 if dim.casefold().startswith("quarter") else 1
    known, ranks = set(range(1, 12 // length + 1)), numbers.argsort().argsort()
    is_even = len(set(np.diff(np.sort(numbers)).round(6))) == 1
    if set(numbers) == known or (is_stated and set(numbers) < known):
        ranks = numbers.astype(int) - 1
    elif len(numbers) != len(known) or not (
        _lie_at(numbers, 0.5) or (_lie_at(numbers, 0) and (is_stated or not is_even))
    ):
        if is_stated:
            raise InputError(f"the {dim} of {what} must be 1 to {len(known)}, not {listed(labels)}")
        return None
    return [(length * k, length * (k + 1)) for k in ranks.tolist()]


def _lie_at(numbers: np.ndarray, share: float) -> bool:
    """Return whether times lie about so far into equal parts that begin at 0."""
    step = np.ptp(numbers) / max(len(numbers) - 1, 1)
    gaps = np.sort(numbers) - step * (np.arange(len(numbers)) + share)
    return bool(np.abs(gaps).max() < _NEAR * step)


def _named(labels: Sequence[str]) -> Spans | None:
    dates = [re.match(r"\d{4}-(\d\d)\b", label) for label in labels]
    months = [int(date[1]) for date in dates if date]
    if sorted(months) == list(range(1, 13)):
        return [(month - 1, month) for month in months]
    spans = [span for label in labels if (span := _span_of(label.casefold().strip(" .")))]
    return spans if len(spans) == len(labels) else None


def _span_of(word: str) -> tuple[int, int] | None:
    """Read a month's name, a range such as Dec-Feb, a quarter such as Q1, or initials."""
    if len(ends := re.split(r"\s*[-–]\s*", word)) == 2:
        start, end = map(_span_of, ends)
        return start and end and (start[0], start[0] + (end[1] - start[0] - 1) % 12 + 1)
    if quarter := re.fullmatch(r"\d*q([1-4])", word):
        return 3 * int(quarter[1]) - 3, 3 * int(quarter[1])
    for month, name in enumerate(_NAMES.split()):
        if len(word) >= 3 and name.startswith(word):
            return month, month + 1
    first = _INITIALS.find(word)
    return (first, first + len(word)) if 2 <= len(word) < 12 and first >= 0 else None


def _require_centred(what: str, labels: Sequence[str]) -> None:
    """Without bounds, the first season is centred on the time 0, which labels must not gainsay.
    Winter is another season in the south, and sorted words are in no season's order."""
    if all(map(is_numeric, labels)):
        numbers = np.array(labels, float)
        counted, is_rising = np.arange(len(labels)), (np.diff(numbers) > 0).all()
        is_centred = _lie_at(numbers, 0) or set(numbers) == set(counted + 1)
        if set(numbers) == set(counted) or (is_rising and is_centred):
            return
    if not all(map(_OWN_LABEL.match, labels)):
        raise InputError(
            f"the labels of {what}, {listed(labels)}, do not say where in the year it lies; label "
            "it with months or as DJF, MAM, JJA and SON, or give seasonal its bounds="
        )


def _order_within(
    what: str, bounds: np.ndarray, middles: np.ndarray, period: float, by_calendar: np.ndarray
) -> np.ndarray:
    """Return which label each of the user's bounds is for."""
    for order in (by_calendar, np.arange(len(middles))):
        if ((middles[order] - bounds[:, 0]) % period < bounds[:, 1] - bounds[:, 0]).all():
            return order
    raise InputError(
        f"the bounds of the seasons are not where the labels of {what} lie, with t = 0 on 1 "
        "January. List them as the calendar or the means do, and give the model's t from that day"
    )


def _edges(period: float) -> np.ndarray:
    """Return the months' first moments in two years. They are twelfths, unless the period is that
    of a real year, whose part of a day goes to February."""
    days = np.full(12, 30.0)
    for day in (day for day in _DAYS if 365 <= period / day <= 366):
        days = np.array([calendar.monthrange(1, month + 1)[1] for month in range(12)], float)
        days[1] += period / day - 365
    return np.cumsum([0, *days, *days]) * period / days.sum()
