"""Numbers as they are typed, and which of point and comma marks their decimals."""

import re
from collections.abc import Iterable

from leastbias._observables.spelling import MINUS_SIGNS
from leastbias.errors import InputError

MISSING = frozenset({"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null"})
PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)

_SIGNS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS + "⁻", "-") | dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789", strict=True))
)
_TIMES_TEN = re.compile(r"(?<=\d) ?[×x*·] ?10(?:\^|\*\*|(?=[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]))")


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups} '’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?\d+)?|inf|infinity)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("d", "e", ", '’"),
    ",": str.maketrans("d,", "e.", ". '’"),
}


def readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that makes a number of it."""
    text = cell.lower().lstrip("'").rstrip("°")
    text = _TIMES_TEN.sub("e", text).replace("∞", "inf")
    if re.search(r"[⁰¹²³⁴⁵⁶⁷⁸⁹]", re.sub(r"e⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+$", "", text)):
        return {}  # 10² is not 102
    text = text.translate(_SIGNS)
    return {
        mark: float(text.translate(_PLAIN[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: str) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(cell) or readings(cell))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell needs, as 0,5 needs the comma and 1,234 neither."""
    found = (readings(cell) for cell in cells if "." in cell or "," in cell)
    return {mark for values in found if len(values) == 1 for mark in values}


def parse(cell: str, marks: set[str], *, semicolons: bool = False) -> float:
    """Return a cell's value, given the decimal marks that the rest of its file has proven."""
    values = readings(cell)
    if not values:
        problem = "the number is missing" if not cell else f"{cell[:40]!r} is not a number"
        raise InputError(problem)
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    # What is left is like 1.234 or 1,234. It is never taken for thousands.
    mark = "." if "." in cell else ","
    if marks == {mark} or (not marks and (mark == "." or semicolons)):
        return values[mark]
    raise InputError(
        f"{cell!r} could be {values[mark]:g} or {values[',' if mark == '.' else '.']:g}; write "
        "every number with a decimal point and no thousands separator"
    )
