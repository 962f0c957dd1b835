"""Finding the header of a table among its first lines."""

import re
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from leastbias.readers._tables import splitting, units
from leastbias.readers._tables.interface import LABEL_HEADINGS, heading_key
from leastbias.readers._tables.numerals import is_number, is_words, looks_numeric, split_error

_ENOUGH_ROWS = 5  # to show that a first row is written unlike the others
_FRACTION = re.compile(r"[.,eE]")


class FoundHeader(NamedTuple):
    """The headings, the index of the first row of data, and any doubt to warn of."""

    names: list[str]
    first: int
    units: tuple[str, ...] = ()
    doubt: str = ""


def comment_cells(line: str, delimiter: str | None) -> list[str]:
    return splitting.split(line.lstrip("# \t"), delimiter)


class HeaderSearch:
    """The first lines with content of a table, and their cells.

    `known` holds the headings that the reader expects. `labelled` says that each row gives numbers
    for a name, where the rows of other tables are samples or points.
    """

    def __init__(
        self,
        lines: list[str],
        rows: list[list[str]],
        delimiter: str | None,
        known: Collection[str],
        labelled: bool,
    ) -> None:
        self._lines, self._rows, self._delimiter = lines, rows, delimiter
        self._expected, self._labelled = known, labelled

    def header(self) -> FoundHeader:
        """Return the header that stands on a line of its own. Its names may be none."""
        rows, first = self._rows, self._first_data_row
        worded = [k for k in range(len(rows)) if is_words(rows[k]) and not self._is_units(k)]
        known = [k for k in worded if self._known(rows[k]) >= 1 + self._labelled]
        # A title such as "Table 1" looks like a labelled row, so known headings count below it too.
        if candidates := [k for k in known if k < first] or (known[:1] if self._labelled else []):
            return self._at(max(reversed(candidates), key=lambda k: self._known(rows[k])))
        if first == len(rows):
            return FoundHeader([], 0) if self._labelled or not worded else self._at(worded[0])

        above = [k for k in worded if k < first]
        if above and self._is_wide:
            return self._at(above[-1])
        if self._labelled and above and len(rows[above[-1]]) > 1:
            above = above[:-1]  # it may be a row whose number is mistyped
        if not self._labelled and (fitting := self._fitting(above)) is not None:
            return self._at(fitting)
        # Rows with a fault must be refused, not skipped as a title.
        widths = (self._width, max(map(len, rows[first:])))
        while first and first - 1 not in above and not self._is_units(first - 1):
            cells = rows[first - 1]
            if len(cells) not in widths and not all(map(looks_numeric, cells)):
                break
            first -= 1
        return FoundHeader([], first)

    def commented_header(self, comments: list[str], first: int) -> FoundHeader:
        """Return the header in the comments just above the rows, as `numpy.savetxt` writes it."""
        for delimiter in (self._delimiter, ",", None):
            rows = [comment_cells(line, delimiter) for line in comments[-2:]]
            has_units = len(rows) == 2 and len(rows[0]) == len(rows[1]) and units.is_row(rows[1])
            stated = tuple(rows.pop()) if has_units else ()
            cells = self._with_units_joined(rows[-1]) if rows else []
            if self._known(cells) >= 2 and len(cells) >= self._width:
                return FoundHeader(cells, first, stated)
            if self._labelled or not is_words(cells):
                continue
            if len(cells) == self._width - 1 and 0 not in self._numeric_columns:
                cells, stated = ["", *cells], ("", *stated)
            if len(cells) == self._width:
                return FoundHeader(
                    cells if self._known(cells) or not self._expected else [], first, stated
                )
        return FoundHeader([], first)

    def numeric_header(self, first: int) -> FoundHeader:
        """Return the row `first` as the header if it has numbers that name the columns."""
        cells, below = self._rows[first], self._rows[first + 1 :]
        if self._labelled or not below or not any(map(is_number, cells)):
            return FoundHeader([], first)
        corner = [] if is_number(cells[0]) else cells[:1]
        numbers = cells[len(corner) :]
        if not all(map(is_number, numbers)) or any(map(looks_numeric, filter(None, corner))):
            return FoundHeader([], first)
        counts = numbers == list(map(str, range(len(numbers))))
        columns = [row[len(corner) :] for row in below]
        fractions = [bool(_FRACTION.search(c)) for row in columns for c in row if is_number(c)]
        is_unlike_rest = bool(fractions) and all(fractions) and all(map(str.isdecimal, numbers))
        is_quoted = [line.rstrip().endswith('"') for line in self._lines[first:]]
        is_certain = (
            (counts and (corner == [""] or (is_unlike_rest and len(numbers) > 1)))
            or (heading_key(cells[0]) in LABEL_HEADINGS and cells[0] != below[0][0])
            or (is_quoted[0] and not any(is_quoted[1:]))
        )
        if is_certain:
            return FoundHeader(cells, first + 1)
        is_series = bool(self._expected) and cells == ["0"]  # as pandas heads one without a name
        if self._expected and not is_series:
            return FoundHeader([], first)
        is_likely = (
            (is_series and is_unlike_rest)
            or (any(corner) and 0 in self._numeric_columns)
            or (counts and len(numbers) > 2 and any(fractions))
            or (is_unlike_rest and len(below) >= _ENOUGH_ROWS and (counts or _rises(numbers)))
        )
        if not (is_likely or is_series or (counts and len(numbers) > 1)):
            return FoundHeader([], first)
        taken, other = ("the header", "data") if is_likely else ("data", "the header")
        doubt = (
            f"{self._lines[first].strip()[:40]!r} is read as {taken}, but it could be {other}; "
            "a header of names would settle it"
        )
        return FoundHeader(cells if is_likely else [], first + is_likely, doubt=doubt)

    def _at(self, row: int) -> FoundHeader:
        names = self._with_units_joined(self._rows[row])
        has_units = row + 1 < len(self._rows) and self._is_units(row + 1)
        stated, first = tuple(self._rows[row + 1]) if has_units else (), row + 1 + has_units
        if self._has_row_names(names, first):
            return FoundHeader(["", *names], first, ("", *stated))
        return FoundHeader(names, first, stated)

    def _fitting(self, above: list[int]) -> int | None:
        """Return the one of some worded rows that fits the rows of data."""
        rows, width = self._rows, self._width
        if above and self._has_row_names(rows[above[-1]], self._first_data_row):
            return above[-1]
        if len(self._numeric_columns) < width:
            # Beside a column of words, a row whose numbers are missing is all words too.
            above = [k for k in above if not self._lacks_only_numbers(rows[k])]
        fitting = [k for k in above if len(rows[k]) >= width]
        # Delimited words are a header even when there are too few, so that the rows get refused.
        fitting = fitting or [k for k in above if self._delimiter and len(rows[k]) > 1]
        return fitting[-1] if fitting else None

    def _lacks_only_numbers(self, cells: list[str]) -> bool:
        found = [cell for k, cell in enumerate(cells) if k in self._numeric_columns]
        return bool(found) and all(map(looks_numeric, found))

    def _has_row_names(self, names: list[str], first: int) -> bool:
        """Say whether the rows begin with a name that has no heading, as R writes them."""
        rows = self._rows[first:]
        if self._labelled or not rows or any(len(row) != len(names) + 1 for row in rows):
            return False
        labels = [row[0] for row in rows]
        return (
            all(re.match(r'\s*"[^"]*"', line) and line[-1] != '"' for line in self._lines[first:])
            or (len(names) > 1 and not any(map(looks_numeric, labels)))
            # With commas between the cells, a counting column may be split decimals.
            or (self._delimiter != "," and labels == [str(k + 1) for k in range(max(len(rows), 3))])
        )

    def _with_units_joined(self, cells: list[str]) -> list[str]:
        """Return headings in which white space has not parted `time (ps)`."""
        joined: list[str] = []
        for cell in cells:
            if self._delimiter is None and joined and cell[:1] in ("(", "[") and cell[-1] in ")]":
                joined[-1] += f" {cell}"
            else:
                joined.append(cell)
        return joined if len(cells) > self._width else cells

    def _is_units(self, row: int) -> bool:
        cells = self._rows[row]
        if units.is_marked_row(cells):
            return True
        above = self._rows[row - 1] if row else []
        fits = len(above) >= len(cells) if self._delimiter else len(above) == len(cells)
        if self._labelled and not self._is_wide and not units.is_marked_row(cells[:1]):
            return False  # m and K are names of observables too
        return fits and is_words(above) and units.is_row(cells)

    def _known(self, cells: list[str]) -> int:
        return sum(heading_key(cell) in self._expected for cell in cells)

    @cached_property
    def _is_wide(self) -> bool:
        """Whether labelled numbers stand in one row under their names, and not beside them."""
        is_one_row = self._labelled and self._first_data_row == len(self._rows) - 1
        return is_one_row and is_number(split_error("".join(self._rows[-1][:1]))[0])

    @cached_property
    def _width(self) -> int:
        if self._first_data_row == len(self._rows):
            return len(self._rows[-1])
        return len(self._rows[self._first_data_row])

    @cached_property
    def _numeric_columns(self) -> set[int]:
        """The columns in which most of the last rows have a number."""
        found = [{k for k, cell in enumerate(row) if is_number(cell)} for row in self._rows[-20:]]
        found = list(filter(None, found))
        found = found[len(found) // 2 :]  # a title may hold numbers too
        counts = Counter(k for columns in found for k in columns)
        return {k for k, count in counts.items() if 2 * count > len(found)}

    @cached_property
    def _first_data_row(self) -> int:
        return next((k for k in range(len(self._rows)) if self._is_data(k)), len(self._rows))

    def _is_data(self, row: int) -> bool:
        cells, numeric = self._rows[row], self._numeric_columns
        if self._labelled:
            return any(is_number(split_error(cell)[0]) for cell in cells[1:])
        if all(is_number(cell) for cell in cells if cell):
            return True
        if not numeric or not all(k < len(cells) and is_number(cells[k]) for k in numeric):
            return False
        # A title such as "Run 7" has the look of a row with a label.
        following = self._rows[row + 1 : row + 3]
        return len(cells) <= max(map(len, self._rows[-10:])) and not (
            row < 2 and any(is_words(other) and len(other) >= len(cells) for other in following)
        )


def _rises(whole_numbers: list[str]) -> bool:
    return len(whole_numbers) > 1 and all(a < b for a, b in pairwise(map(float, whole_numbers)))
