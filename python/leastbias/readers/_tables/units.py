"""Units, as headings and rows of units state them. They are recognised, never converted."""

import re

from leastbias.readers._tables.numerals import is_number

_SYMBOL = (
    r"(?:[fpnuµμmckMG]?(?:m|s|g|mole?|Pa|Hz|eV|J|cal|L|bar|rad|Da)|[mkM][WVN]|[munµμ]M|K|[ÅÅA]|"
    r"°[CF]?|%|a\.?u\.?|amu|atm|ppm|kB?T|min|h|e|D|(?i:angstrom|deg|degree|radian|sec|second|hour|"
    r"day|year|kelvin|met(?:re|er)|hartree|bohr|debye|step|count)s?|(?i:none|unitless|dimensionless))"
)
_FACTOR = rf"{_SYMBOL}(?:\^-?\d|-\d|(?<=[mÅA])[23]|[²³]|⁻[¹²³])?"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[/*· ]{_FACTOR}){{0,4}}")
_BRACKETED = re.compile(r"[(\[](?:\D*|[^\W\d].*|1/.*)[)\]]")
_AFTER_NAME = re.compile(r"(.*?\S)( *)[(\[]([^()\[\]]+)[)\]]")
_NO_UNIT = ("", "-", "1")
_SPELLINGS = {"mole": "mol", "angstrom": "å", "degree": "deg", "radian": "rad", "°": "deg"}


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def is_marked_row(cells: list[str]) -> bool:
    """Say whether every cell is a unit in brackets, a dash or empty."""
    return all(cell in ("", "-") or _BRACKETED.fullmatch(cell) for cell in cells)


def is_row(cells: list[str]) -> bool:
    """Say whether a row under a header gives units, in brackets or bare."""
    worded = [cell for cell in cells if cell not in _NO_UNIT]
    known = [cell for cell in worded if is_unit(cell) or is_marked_row([cell])]
    # A single letter may as well be a name, so it cannot tip the balance.
    is_enough = 2 * len(known) + any(len(cell) > 1 for cell in known) > len(worded)
    return is_marked_row(cells) or (is_enough and not any(map(is_number, worded)))


def in_cell(cell: str) -> str:
    """Return the unit in a cell of a row of units, or ""."""
    return "" if cell in _NO_UNIT else cell.strip("()[]")


def split(heading: str) -> tuple[str, str]:
    """Return the name and the unit of a heading such as `rg (nm)`. `c_rg[1]` has no unit."""
    found = _AFTER_NAME.fullmatch(heading) if len(heading) < 200 else None
    if found and (is_unit(found[3]) or (found[2] and not is_number(found[3]))):
        return found[1], found[3]
    return heading, ""


def differ(one: str, other: str) -> bool:
    """Say whether two units are both stated, and are not spellings of the same."""
    return bool(one and other) and _plain(one) != _plain(other)


def _plain(unit: str) -> str:
    unit = re.sub(r"[\s^]|(?<=\w{3})s\b", "", re.sub(r"\bA\b", "å", unit).casefold())
    for long, short in _SPELLINGS.items():
        unit = unit.replace(long, short)
    return unit
