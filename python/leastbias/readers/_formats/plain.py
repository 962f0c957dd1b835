"""CSV, TSV, aligned tables and workbooks, as people and data libraries write them."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import takewhile

from leastbias._support.checks import located
from leastbias.errors import InputError
from leastbias.readers._files.input_file import InputFile, Stretch
from leastbias.readers._formats._header_search import HeaderSearch, comment_cells
from leastbias.readers._tables import splitting, units
from leastbias.readers._tables.dialect import Dialect, Header, occurrences, under_headers
from leastbias.readers._tables.interface import HEAD_ROWS, Description
from leastbias.readers._tables.numerals import is_number, is_words
from leastbias.readers._writing import without_apostrophe

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)


def dialect(source: InputFile, known: Collection[str], *, labelled: bool = False) -> Dialect:
    """Return the dialect of any table. `known` and `labelled` are as for `HeaderSearch`."""
    lines = _first_lines(source)
    declared = "," if source.kind == "workbook" else ""
    if lines and (hint := _DECLARED_DELIMITER.fullmatch(lines[0])):
        lines[0], declared = "", hint[1]
    content = [n for n, line in enumerate(lines) if splitting.has_content(line)]
    if not content:
        raise InputError(f"{source.path} holds no data")
    filled = [lines[n] for n in content]
    delimiter = declared or splitting.find_delimiter(filled)
    rows = []
    for n in content:
        with located(source.at(n + 1)):
            rows.append(splitting.split(lines[n], delimiter))

    head = HeaderSearch(filled, rows, delimiter, known, labelled)
    header, is_commented = head.header(), False
    if not header.names:
        above = _comments_above(lines[: content[header.first]])
        with located(source.path):
            header = head.commented_header(above, header.first)
        is_commented = bool(header.names)
    if not header.names:
        header = head.numeric_header(header.first)
    if header.doubt:
        source.warn(header.doubt)
    if header.first == len(content):
        raise InputError(f"{source.path} has no rows of numbers below line {content[-1] + 1}")

    names = list(map(without_apostrophe, header.names))
    about = Description(
        names,
        units=dict(zip(names, map(units.in_cell, header.units), strict=False)),
        preamble="\n".join(lines[: content[header.first]]),
        is_commented=is_commented,
    )
    body = partial(_from_line, source, content[header.first] + 1)
    if labelled or not names:
        return Dialect(about, delimiter, body)
    if is_commented:
        find = occurrences("#")
    else:
        # Few lines but a header hold the longest name of a column of numbers.
        sought = [name for name, cell in zip(names, rows[-1], strict=False) if is_number(cell)]
        worded = [name for name in sought if name and not is_number(name)]
        find = _as_a_cell(max(worded, key=len) if worded else filled[header.first - 1].strip())
    header_after = partial(_repeated_header, delimiter=delimiter, is_commented=is_commented)
    return Dialect(about, delimiter, lambda: under_headers(body(), find, header_after, (*names,)))


def _first_lines(source: InputFile) -> list[str]:
    """Return the lines from the top that hold the first rows."""
    lines, found = [], 0
    for block in splitting.in_whole_rows(source.blocks()):
        for line in splitting.lines_of(block.text):
            lines.append(line)
            found += splitting.has_content(line)
            if found == HEAD_ROWS:
                return lines
    return lines


def _comments_above(lines: list[str]) -> list[str]:
    """Return the comments with which some lines end."""
    filled = (line for line in reversed(lines) if line.strip(" \t,;"))
    return list(takewhile(lambda line: line.lstrip().startswith("#"), filled))[::-1]


def _from_line(source: InputFile, first: int) -> Iterator[Stretch]:
    for block in splitting.in_whole_rows(source.blocks()):
        above = first - block.line
        if above <= 0:
            yield block
        elif len(parts := block.text.split("\n", above)) > above:
            yield Stretch(first, parts[-1])


def _as_a_cell(name: str) -> Callable[[str], Iterable[int]]:
    pattern = re.compile(rf'{re.escape(name)}(?![^\s,;"])')

    def find(text: str) -> Iterable[int]:
        # Single characters are sought far faster, and rows of numbers lack nearly every letter.
        if all(character in text for character in set(name)):
            yield from (found.start() for found in pattern.finditer(text))

    return find


def _repeated_header(
    _: int, line: str, header: Header, *, delimiter: str | None, is_commented: bool
) -> Header | None:
    """Return the header that a line gives anew, as in files that were joined or appended to."""
    if line.lstrip().startswith("#") != is_commented:
        return None
    names = set(filter(None, header))
    for sign in (delimiter, ",", None) if is_commented else (delimiter,):
        try:
            cells = list(map(without_apostrophe, comment_cells(line, sign)))
        except InputError:  # the table reader will say what is wrong, and where
            return None
        shared = len(names.intersection(cells))
        is_same = shared == len(names) == len(list(filter(None, cells)))
        if is_same or (is_words(cells) and shared > max(1, len(names) / 2)):
            return ("", *cells) if cells[0] and not header[0] else (*cells,)
    return None
