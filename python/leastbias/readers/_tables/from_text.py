"""The one reader of tables in text. It parses in bulk, and goes cell by cell only where it must."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from leastbias._observables.spelling import MINUS_SIGNS
from leastbias._support.checks import Array
from leastbias.errors import InputError
from leastbias.readers._files.input_file import InputFile, Stretch
from leastbias.readers._tables import bulk, numerals, splitting
from leastbias.readers._tables.dialect import Dialect
from leastbias.readers._tables.interface import HEAD_ROWS, InputTable, are_allowed

FEWEST_IN_BULK = 2000  # characters; a call of pandas costs more than parsing fewer by hand
_SUMMARY = re.compile(
    r'[\s,;"]*((?:grand )?total|sum|mean|average|std|stdev):?"?[\s,;]+"?[-−\d]', re.I
)
_SUMMARY_ROWS = 4
_RESPELLED = dict.fromkeys(MINUS_SIGNS, "-") | {"D": "e", "d": "e"}


class Row(NamedTuple):
    line: int
    cells: list[str]


class TextTable(InputTable):
    """The rows of a file, in the dialect that its format gives."""

    def __init__(self, source: InputFile, dialect: Dialect) -> None:
        super().__init__(source, dialect.about, len(dialect.about.header))
        self.delimiter, self._stretches = dialect.delimiter, dialect.stretches
        head = list(islice(self._rows_with_headers(), HEAD_ROWS))
        if not head:
            raise InputError(f"{self.path} has no rows of numbers")
        self.width = self.width or max(len(row.cells) for _, row in head)
        self._head = [self._in_order(header, row.cells) for header, row in head]

    def rows(self) -> Iterator[Row]:
        """Yield each row's cells, without the empty ones at its end."""
        return (row for _, row in self._rows_with_headers())

    def padded(self, row: Row, width: int, *, whole: bool) -> list[str]:
        """Return `width` cells. A short row is filled with empty ones, unless `whole`."""
        count = len(row.cells)
        if count > width or (whole and count < width):
            advice = "; decimal commas need semicolons between cells" * (self.delimiter == ",")
            raise InputError(f"{self.at(row.line)}: expected {width} cells, not {count}{advice}")
        return row.cells + [""] * (width - count)

    def parse(self, cell: str, marks: set[str]) -> float:
        """Return the value of a cell, given the decimal marks that the file has proven."""
        return numerals.parse(cell, marks, semicolons=self.delimiter == ";")

    def at(self, line: int, column: int | None = None) -> str:
        """Return the file, a line and a column, for a message."""
        if column is None:
            return self.source.at(line)
        heading = self.heading(column)
        return f"{self.source.at(line)}, column {repr(heading) if heading else column + 1}"

    def place(self, row: int, column: int | None = None) -> str:
        lines = (line for stretch in self._stretches() for line, _ in self._lines(stretch))
        return self.at(next(islice(lines, row, None)), column)

    def first_cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self._head]

    def texts(self, column: int) -> list[str]:
        found = []
        for stretch in self._stretches():
            (position,) = self._positions(stretch, [column])
            rows = (self._split(*line) for line in self._lines(stretch))
            found += [cells[position] if position < len(cells) else "" for cells in rows]
        return found

    def numbers(self, columns: Sequence[int], *, minus_infinity: bool = False) -> Array:
        values, done = np.empty((0, len(columns))), 0
        in_bulk = partial(self._in_bulk, columns=columns, minus_infinity=minus_infinity)
        for stretch, part in bulk.in_threads(in_bulk, self._stretches()):
            if part is None:
                part = self._cell_by_cell(stretch, columns, minus_infinity)
            end = done + len(part)
            self._require_room(end, columns)
            if not done:
                # Room takes no memory until it is filled, and filling it does not hold the GIL.
                expected = 1.05 * len(part) * self.source.size / len(stretch.text)
                with suppress(MemoryError):
                    values = np.empty((int(expected), len(columns)))
            if end > len(values):  # growing in place spares the copy that joining would need
                values.resize((end, len(columns)), refcheck=False)
            values[done:end], done = part, end
        self._refuse_summary(stretch)
        values.resize((done, len(columns)), refcheck=False)
        return values

    def _refuse_summary(self, last: Stretch) -> None:
        """Refuse a row of totals, whose label is in a column that nothing else looks at."""
        for line in last.text[-10_000:].rstrip().split("\n")[-_SUMMARY_ROWS:]:
            if found := _SUMMARY.match(line):
                number = last.line + last.text.count("\n", 0, last.text.rfind(line))
                raise InputError(
                    f"{self.at(number)}: the row {found[1]!r} sums up the others; delete it"
                )

    def _in_bulk(
        self, stretch: Stretch, columns: Sequence[int], minus_infinity: bool
    ) -> Array | None:
        is_one_line = stretch.text.find("\n", 0, -1) < 0  # pandas is slow on very many columns
        if len(stretch.text) < FEWEST_IN_BULK or is_one_line or self._decimal is None:
            return None
        width, positions = len(stretch.header) or self.width, self._positions(stretch, columns)
        for text in self._spellings(stretch):
            values = bulk.parse(text, self.delimiter, self._decimal, width, positions)
            if values is not None and are_allowed(values, minus_infinity).all():
                return values
        return None

    def _spellings(self, stretch: Stretch) -> Iterator[str]:
        """Yield the rows as they stand, and then tidied for pandas, which takes longer."""
        if "#" not in stretch.text:
            yield stretch.text
        text = "\n".join([splitting.uncommented(line) for _, line in self._lines(stretch)])
        for odd, plain in _RESPELLED.items():
            text = text.replace(odd, plain)
        yield text

    def _cell_by_cell(
        self, stretch: Stretch, columns: Sequence[int], minus_infinity: bool
    ) -> Array:
        width, positions = len(stretch.header) or self.width, self._positions(stretch, columns)
        lines = list(self._lines(stretch))
        rows = [Row(number, self._split(number, line)) for number, line in lines]
        marks = self._marks | _proven_marks(row.cells for row in rows)
        values = []
        for row, (_, line) in zip(rows, lines, strict=True):
            cells = self.padded(row, width, whole=self.delimiter is None)
            for column, position in zip(columns, positions, strict=True):
                try:
                    value = self.parse(cells[position], marks)
                    if value == np.inf or (value == -np.inf and not minus_infinity):
                        raise InputError(f"{value} is not a finite number")
                except InputError as error:
                    raise InputError(f"{self.at(row.line, column)}: {error}") from None
                values.append(value)
            # A cell that is left out altogether may have shifted the ones in use, or cut them.
            if len(row.cells) < width and self.delimiter and self._ends_with_numbers:
                self.padded(Row(row.line, line.split(self.delimiter)[:width]), width, whole=True)
        return np.reshape(values, (len(rows), len(columns)))

    @cached_property
    def _ends_with_numbers(self) -> bool:
        return self.holds_numbers(self.width - 1)

    @cached_property
    def _marks(self) -> set[str]:
        return numerals.proven_marks(cell for cells in self._head for cell in cells)

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark of the first rows, or None if they use both."""
        if not any("," in cell for cells in self._head for cell in cells):
            return "."
        if len(self._marks) == 1:
            return next(iter(self._marks))
        return None if self._marks else "," if self.delimiter == ";" else "."

    def _positions(self, stretch: Stretch, columns: Sequence[int]) -> Sequence[int]:
        """Return where some columns stand in a stretch, which may have a header of its own."""
        if stretch.header in ((), tuple(self.header)):
            return columns
        for name in (self.header[column] for column in columns):
            if stretch.header.count(name) != 1:
                raise InputError(
                    f"{self.at(stretch.line)}: the header from here on has "
                    f"{stretch.header.count(name) or 'no'} columns {name!r}; split the file"
                )
        return [stretch.header.index(self.header[column]) for column in columns]

    def _in_order(self, header: tuple[str, ...], cells: list[str]) -> list[str]:
        if header in ((), tuple(self.header)):
            return cells
        named = dict(zip(header, cells, strict=False))
        return [named.get(name, "") for name in self.header]

    def _rows_with_headers(self) -> Iterator[tuple[tuple[str, ...], Row]]:
        for stretch in self._stretches():
            for number, line in self._lines(stretch):
                yield stretch.header, Row(number, self._split(number, line))

    def _lines(self, stretch: Stretch) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each line that holds a row."""
        gap = 0
        for number, line in enumerate(stretch.text.split("\n"), stretch.line):
            if splitting.has_content(line):
                if gap:
                    raise InputError(f"{self.at(gap)}: the value is missing")
                yield number, line
            elif self.width == 1 and line.strip() == '""':
                gap = gap or number  # in a single column, that is no empty row

    def _split(self, number: int, line: str) -> list[str]:
        try:
            return splitting.split(line, self.delimiter)
        except InputError as error:
            raise InputError(f"{self.at(number)}: {error}") from None


def _proven_marks(rows: Iterable[list[str]]) -> set[str]:
    """Return the decimal marks of some rows. Without a comma there is nothing to settle."""
    cells = [cell for row in rows for cell in row]
    return numerals.proven_marks(cells) if "," in "".join(cells) else set()
