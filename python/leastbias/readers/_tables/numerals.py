"""Numbers as they are typed, and which of point and comma marks their decimals."""

import re
from collections.abc import Iterable

from leastbias._observables.spelling import MINUS_SIGNS
from leastbias.errors import InputError

MISSING = frozenset({"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null"})
PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
PLUS_OR_MINUS = ("±", "+/-", "+-")
ABOUT_DATES = (
    "dates or times of day, which have no unit; give numbers in the model's unit of time instead"
)

_ERROR_SIGN = re.compile("|".join(map(re.escape, PLUS_OR_MINUS)))
_DATE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{1,4}(?:[ T].*)?|\d+:\d\d(?::[\d.]+)?")
_LIKE_A_NUMBER = re.compile(rf"[-+.(<>~±{MINUS_SIGNS}]*\d")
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


def looks_numeric(cell: str) -> bool:
    """Say whether a cell is a number, a faulty one or a missing one."""
    return cell.lower() in MISSING or bool(_LIKE_A_NUMBER.match(cell))


def is_words(cells: list[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(looks_numeric, cells))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) and not is_number(cell)


def split_error(cell: str) -> tuple[str, str]:
    """Return the value and the error in a cell such as `3.1 ± 0.02`. Either may be ""."""
    value, *error = _ERROR_SIGN.split(cell, maxsplit=1)
    return (value.strip(), error[0].strip()) if error and error[0].strip() else (cell, "")


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell needs, as 0,5 needs the comma and 1,234 neither."""
    found = (readings(cell) for cell in cells if "." in cell or "," in cell)
    return {mark for values in found if len(values) == 1 for mark in values}


def parse(cell: str, marks: set[str], *, semicolons: bool = False) -> float:
    """Return a cell's value, given the decimal marks that the rest of its file has proven."""
    if "," not in marks and PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    values = readings(cell)
    if not values:
        if is_date(cell):
            raise InputError(f"{cell[:40]!r} is not a number. The column holds {ABOUT_DATES}")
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
