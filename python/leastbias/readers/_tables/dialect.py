"""How a format of text tells the table reader where its rows are, and under which headings."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from leastbias.readers._files.input_file import Stretch
from leastbias.readers._tables.interface import Description

Header: TypeAlias = tuple[str, ...]

_NOT_BLANK = re.compile(r'[^\s,;"]')


class Dialect(NamedTuple):
    """`stretches` yields the rows afresh at each call. A `delimiter` of None is white space."""

    about: Description
    delimiter: str | None
    stretches: Callable[[], Iterator[Stretch]]


def under_headers(
    blocks: Iterable[Stretch],
    find: Callable[[str], Iterable[int]],
    header_after: Callable[[int, str, Header], Header | None],
    header: Header = (),
) -> Iterator[Stretch]:
    """Yield the rows of a file whose header may change on the way, as it does after a restart.

    Args:
        blocks: the text.
        find: gives a position inside each line of a block that may not be a row.
        header_after: takes such a line's number and text, and the header in force. It returns the
            header from there on, or None if the line is a row after all.
        header: the header at the start.
    """
    for block in blocks:
        text, first, line = block.text, block.line, block.line
        pieces: list[str] = []
        kept = counted = 0
        for start in sorted({text.rfind("\n", 0, at) + 1 for at in find(text)}):
            end = text.find("\n", start)
            end = len(text) if end < 0 else end
            line, counted = line + text.count("\n", counted, start), start
            following = header_after(line, text[start:end], header)
            if following is None:
                continue
            # The line's end stays, so that the rows keep their numbers.
            pieces.append(text[kept:start])
            kept = end
            if following != header:
                yield from _unless_blank(Stretch(first, "".join(pieces), header))
                pieces, first, header = [], line, following
        yield from _unless_blank(Stretch(first, "".join([*pieces, text[kept:]]), header))


def occurrences(*marks: str) -> Callable[[str], Iterable[int]]:
    """Return a `find` for the lines that hold one of `marks`. It is far quicker than a pattern."""

    def find(text: str) -> Iterator[int]:
        for mark in marks:
            at = text.find(mark)
            while at >= 0:
                yield at
                end = text.find("\n", at)
                at = text.find(mark, end) if end >= 0 else -1

    return find


def _unless_blank(stretch: Stretch) -> Iterator[Stretch]:
    if _NOT_BLANK.search(stretch.text):
        yield stretch
