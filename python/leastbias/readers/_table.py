"""The one table reader: finds the header and the rows, and turns cells into numbers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import TypeAlias

import numpy as np

from leastbias._observables.spelling import MINUS_SIGNS
from leastbias._support.checks import Array, PathLike
from leastbias.errors import InputError
from leastbias.readers import _layout, _numbers, _source
from leastbias.readers._source import located

# For each column that a reader knows, the headings that mean it, as `heading_key` gives them.
Headings: TypeAlias = Mapping[str, Sequence[str]]

_HEAD = 100  # lines that decide the layout
_UNIT = re.compile(r"-?|[(\[]\D*[)\]]")


def heading_key(heading: str) -> str:
    """Return a heading in lower case, without punctuation or a unit in brackets."""
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", heading).casefold()


class Table:
    """A file's rows of data, under a `header` that is empty if the file has none.

    `labelled` says that rows begin with a name, where other tables hold numbers only.
    """

    def __init__(
        self,
        path: PathLike,
        data: bytes,
        known: Headings,
        *,
        labelled: bool = False,
        limit: int = _source.MAX_BYTES,
    ) -> None:
        self.path, self._labelled = path, labelled
        self._meaning = {heading: key for key, headings in known.items() for heading in headings}
        if _source.is_zip(data):
            self._lines, declared = _source.sheet_as_csv(path, data, limit), ","
        else:
            self._lines, declared = _source.decode(path, data).split("\n"), ""
            if hint := re.fullmatch(r'"?sep=(.)"?[\s,;]*', self._lines[0], re.IGNORECASE):
                self._lines[0], declared = "", hint[1]
        content = [n for n, line in enumerate(self._lines) if _layout.has_content(line)]
        if not content:
            raise InputError(f"{path} holds no data")
        head = content[:_HEAD]
        self.delimiter = declared or _layout.find_delimiter([self._lines[n] for n in head])
        self.header, first = self._find_header(head)
        self._body = content[first:]
        if self.header and self._body and _is_units(self._split(self._body[0])):
            del self._body[0]
        if not self._body:
            raise InputError(f"{path} has no rows of numbers below line {content[-1] + 1}")
        self.width = len(self.header) or max(len(self._split(n)) for n in self._body[:_HEAD])
        if self.width == 1:  # here "" is how a missing value is written, and no empty row
            for n in range(self._body[0], self._body[-1]):
                if self._lines[n].strip() == '""':
                    raise InputError(f"{path}, line {n + 1}: the value is missing")

    def __len__(self) -> int:
        return len(self._body)

    def place(self, row: int, column: int | None = None) -> str:
        """Return the file and line of a row, for a message."""
        place = f"{self.path}, line {self._body[row] + 1}"
        if column is None:
            return place
        heading = self.header[column] if self.header else ""
        return f"{place}, column {repr(heading) if heading else column + 1}"

    def columns(self) -> dict[str, int]:
        """Return the index of each known column that the header has."""
        found: dict[str, int] = {}
        for index, heading in enumerate(self.header):
            key = self._meaning.get(heading_key(heading))
            if key in found:
                raise InputError(
                    f"{self.path}: the columns {self.header[found[key]]!r} and {heading!r} both "
                    f"mean {key}; keep one"
                )
            if key is not None:
                found[key] = index
        return found

    def used_columns(self) -> list[int]:
        """Return the index of every column but an empty margin on the left."""
        head = [self._split(line) for line in self._body[:_HEAD]]
        return [k for k in range(self.width) if any(any(cells[: k + 1]) for cells in head)]

    def is_remarks(self, column: int) -> bool:
        """Say whether a column holds words and nothing like a number."""
        cells = (cells[column] for cells in self.rows() if cells[column])
        first = next(cells, "")
        return not _looks_numeric(first) and all(_is_words([c]) for c in chain([first], cells))

    def rows(self, *, whole: bool = False) -> Iterator[list[str]]:
        """Yield `width` cells a row. Short rows are filled with empty cells, unless `whole`."""
        for row, line in enumerate(self._body):
            cells = self._split(line)
            if self._labelled and self.delimiter is None:
                cells = _layout.join_name(cells)
            if len(cells) > self.width or (whole and len(cells) < self.width):
                advice = "; decimal commas need semicolons between cells" * (self.delimiter == ",")
                raise InputError(
                    f"{self.place(row)}: expected {self.width} cells, not {len(cells)}{advice}"
                )
            yield cells + [""] * (self.width - len(cells))

    def parse(self, cell: str) -> float:
        """Return the value of one of this table's cells."""
        values = _numbers.readings(cell)
        marks = self._marks if len(set(values.values())) > 1 else set()
        return _numbers.parse(cell, marks, semicolons=self.delimiter == ";")

    def numbers(self, columns: Sequence[int], *, minus_infinity: bool = False) -> Array:
        """Return some columns as a (row, column) array of finite numbers."""
        values = self._plain_numbers(columns)
        if values is None:
            values = np.empty((len(self), len(columns)))
            for row, cells in enumerate(self.rows(whole=self.delimiter is None)):
                for index, column in enumerate(columns):
                    try:
                        values[row, index] = self.parse(cells[column])
                    except InputError as error:
                        raise InputError(f"{self.place(row, column)}: {error}") from None
        bad = ~(np.isfinite(values) | (minus_infinity & np.isneginf(values)))
        if bad.any():
            row, index = np.argwhere(bad)[0]
            raise InputError(
                f"{self.place(row, columns[index])}: {values[row, index]} is not a finite number"
            )
        return values

    def _plain_numbers(self, columns: Sequence[int]) -> Array | None:
        """Return the columns at the speed of C, or None if some cell needs a closer look."""
        text = "\n".join([self._lines[n] for n in self._body])
        changes = dict.fromkeys(MINUS_SIGNS, "-") | {"D": "e", "d": "e"}
        if self.delimiter != "," and "," in text:
            head = (cell for n in self._body[:_HEAD] for cell in self._split(n))
            if "." in text or _numbers.proven_marks(head) != {","}:
                return None
            changes[","] = "."
        for odd, plain in changes.items():
            text = text.replace(odd, plain)
        lines = text.split("\n")
        if self.delimiter and lines[0].endswith(self.delimiter):
            lines = [line.rstrip(self.delimiter) for line in lines]
        try:
            values = np.loadtxt(
                lines, delimiter=self.delimiter, comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        return values[:, columns] if values.shape == (len(self), self.width) else None

    @cached_property
    def _marks(self) -> set[str]:
        return _numbers.proven_marks(cell for n in self._body for cell in self._split(n))

    def _split(self, line: int) -> list[str]:
        try:
            return _layout.split(self._lines[line], self.delimiter)
        except InputError as error:
            raise InputError(f"{self.path}, line {line + 1}: {error}") from None

    def _find_header(self, head: list[int]) -> tuple[list[str], int]:
        """Return the header, and the index in `head` of the first row of data."""
        rows = [self._split(line) for line in head]
        first = next((k for k, cells in enumerate(rows) if self._is_data(cells)), len(rows))
        worded = [k for k, cells in enumerate(rows) if _is_words(cells) and not _is_units(cells)]
        known = [k for k in worded if self._known(rows[k]) >= 1 + self._labelled]
        # A title such as "Table 1" looks like a labelled row, so known headings count below it too.
        if candidates := [k for k in known if k < first] or (known[:1] if self._labelled else []):
            best = max(reversed(candidates), key=lambda k: self._known(rows[k]))
            return rows[best], best + 1
        if first == len(rows):
            if self._labelled or not worded:
                return [], 0
            return rows[worded[0]], worded[0] + 1

        width = len(rows[first])
        above = [k for k in worded if k < first]
        if self._labelled and above and len(rows[above[-1]]) > 1:
            above = above[:-1]  # it may be a row whose number is mistyped
        fitting = [k for k in above if len(rows[k]) >= width]
        # Delimited words are a header even when there are too few, so that the rows get refused.
        fitting = fitting or [k for k in above if self.delimiter and len(rows[k]) > 1]
        if fitting and not self._labelled:
            return rows[fitting[-1]], fitting[-1] + 1
        # Rows with a fault must be refused, not skipped as a title.
        while first and first - 1 not in above:
            cells = rows[first - 1]
            if len(cells) != width and not all(map(_looks_numeric, cells)):
                break
            first -= 1
        return self._commented_header(head[first], width), first

    def _commented_header(self, first: int, width: int) -> list[str]:
        """Return the headings of a comment just above the data, as `numpy.savetxt` writes them."""
        line = next((line for line in reversed(self._lines[:first]) if line.strip()), "")
        if not line.lstrip().startswith("#"):
            return []
        for delimiter in (self.delimiter, ",", None):
            with located(self.path):
                cells = _layout.split(line.lstrip("# "), delimiter)
            if self._known(cells) >= 2 and len(cells) >= width:
                return cells
            if len(cells) == width and _is_words(cells) and not self._labelled:
                return cells if self._known(cells) or not self._meaning else []
        return []

    def _known(self, cells: list[str]) -> int:
        return sum(heading_key(cell) in self._meaning for cell in cells)

    def _is_data(self, cells: list[str]) -> bool:
        if self._labelled:
            return any(map(_numbers.is_number, cells[1:]))
        return all(_numbers.is_number(cell) for cell in cells if cell)


def _looks_numeric(cell: str) -> bool:
    return cell.lower() in _numbers.MISSING or bool(re.match(rf"[-+.{MINUS_SIGNS}]*\d", cell))


def _is_words(cells: list[str]) -> bool:
    return not any(map(_numbers.is_number, cells)) and not all(map(_looks_numeric, cells))


def _is_units(cells: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, cells))
