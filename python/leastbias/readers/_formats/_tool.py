"""What the files of simulation packages share: restarts, and a last line that a crash has cut."""

import re
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from leastbias.errors import InputError
from leastbias.readers._files.input_file import InputFile, Stretch, codes_of
from leastbias.readers._tables import splitting
from leastbias.readers._tables.dialect import Dialect
from leastbias.readers._tables.interface import HEAD_ROWS, Description

ROW_START = re.compile(r'^[ \t",;]*[-+−]?\.?\d', re.MULTILINE)

_AFTER_LETTER = re.compile(r"\n[ \t]*(?![Nn]a[Nn]\b|[Ii]nf\b)(?:[A-Za-z#]|\"#|\.\.\.)")
_LAST_DECIMALS = re.compile(r"(?<=\d)[.,]\d+(?:[eE][-+]\d+)?\s*$")
_ROWS_ALIKE = 20


def worded_lines(text: str) -> Iterator[int]:
    """Yield a position in each line that begins with a word or a #. It is a `find`."""
    # Most blocks have no letter but that of exponents.
    codes = codes_of(text)
    if "#" in text or np.count_nonzero(codes > ord("9")) > np.count_nonzero(codes == ord("e")):
        # A pattern that begins with a fixed character is sought many times faster.
        yield from (found.start() for found in _AFTER_LETTER.finditer(f"\n{text}"))


def tool_dialect(
    source: InputFile, stretches: Callable[[], Iterator[Stretch]], about: Description
) -> Dialect:
    """Return the dialect of stretches that carry their headers. It completes `about` from them."""

    def rows() -> Iterator[Stretch]:
        for stretch in stretches():
            if stretch.header:
                yield _without_cut_line(source, stretch)
            elif found := ROW_START.search(stretch.text):
                line = stretch.line + stretch.text.count("\n", 0, found.start())
                raise InputError(f"{source.at(line)}: no header names the columns of this row")

    first_lines: dict[tuple[str, ...], int] = {}
    head: list[str] = []
    for stretch in rows():
        first_lines.setdefault(stretch.header, stretch.line)
        if not head:
            head = list(islice(filter(splitting.has_content, stretch.text.split("\n")), HEAD_ROWS))
    if not head:
        raise InputError(f"{source.path} has a header but no rows of numbers")
    for header in first_lines:
        known = set(about.header)
        about.header += [name for name in header if name not in known]
    for header, line in first_lines.items():
        for name in set(about.header) - set(header):
            about.incomplete.setdefault(name, f"the rows from line {line} on do not have it")
    about.is_by_tool = True
    return Dialect(about, splitting.find_delimiter(head), rows)


def _without_cut_line(source: InputFile, stretch: Stretch) -> Stretch:
    """Leave out a last line that has no end, unless its fixed format shows that it is whole."""
    if stretch.text.endswith("\n"):
        return stretch
    rest, _, last = stretch.text.rpartition("\n")
    if not splitting.has_content(last):
        return stretch
    above = list(filter(splitting.has_content, rest.rsplit("\n", _ROWS_ALIKE)[1:]))
    shapes = set(map(_shape, [*above, last]))
    if len(above) > 1 and len(shapes) == 1 and shapes.pop()[1]:
        return stretch
    source.warn(
        "this last line has no end, so it may have been cut short and is left out; if it is whole, "
        "end it with a newline",
        stretch.line + stretch.text.count("\n"),
    )
    return stretch._replace(text=f"{rest}\n")


def _shape(line: str) -> tuple[int, int]:
    """Return how many cells a row has, and how many characters from its last decimal mark on."""
    decimals = _LAST_DECIMALS.search(line[-100:])
    return len(re.split(r"[\s,;]+", line.strip())), len(decimals[0].strip()) if decimals else 0
