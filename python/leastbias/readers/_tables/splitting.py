"""Splitting a table's lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from leastbias.errors import InputError
from leastbias.readers._files.input_file import Stretch, codes_of
from leastbias.readers._tables.numerals import MISSING, PLUS_OR_MINUS, is_number, split_error

# A spreadsheet's error values begin with # too, and must not vanish as comments.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?]|##+(?:[,;\t]|\s+[-\d]))"
COMMENT = re.compile(rf'[\s,;]*"?{_HASH}')
_TRAILING_COMMENT = re.compile(rf'("[^"]*")|(?<=\s){_HASH}.*')
_TUPLE = r"\( [^()]*,[^()]*\)"  # one cell, as Colvars writes a vector
_WORD = re.compile(rf'"([^"]*)"|({_TUPLE}|\S+)')
# A quote with a delimiter on its inner side is a ditto mark, which opens and closes nothing.
_QUOTED = r'"(?![,;\t])(?:[^"]|"")*+(?<![,;\t])"'
_ROW = re.compile(rf"^(?!#)(?:(?:{_QUOTED}|[^\n,;\t]*+)(?:[,;\t]|$))++", re.MULTILINE)
_UNFINISHED = tuple("*^/+-·×")


def lines_of(text: str) -> list[str]:
    """Return the lines of a block, which has no empty one after its last line's end."""
    return text.removesuffix("\n").split("\n")


def in_whole_rows(blocks: Iterator[Stretch]) -> Iterator[Stretch]:
    """Yield blocks in which line breaks inside quoted cells have moved to the end of their row."""
    for block in blocks:
        text = block.text
        if '"' in text:
            if text.count('"') % 2:
                text += next(blocks, Stretch(0, "")).text
            codes = codes_of(text)
            quotes = np.searchsorted(np.flatnonzero(codes == ord('"')), np.flatnonzero(codes == 10))
            if (quotes % 2).any():
                text = _ROW.sub(
                    lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text
                )
        yield block._replace(text=text)


def has_content(line: str) -> bool:
    """Say whether a line is neither a comment, a rule nor an empty row."""
    return bool(line.strip(' \t\f,;"=_')) and not (
        ("#" in line and COMMENT.match(line)) or ("---" in line and not line.strip("-+ \t"))
    )


def uncommented(line: str) -> str:
    return _TRAILING_COMMENT.sub(lambda match: match[1] or "", line) if "#" in line else line


def split(line: str, delimiter: str | None) -> list[str]:
    """Return a line's cells without the empty ones at its end. None splits at white space."""
    line = uncommented(line)
    if '"' not in line and "( " not in line:
        cells = line.split(delimiter)
    elif delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(str(error)) from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def join_errors(words: list[str]) -> list[str]:
    """Return the cells of a row split at white space, with `± 0.02` made one."""
    cells: list[str] = []
    for word in words:
        if cells and cells[-1] in PLUS_OR_MINUS:
            cells[-1] += word
        else:
            cells.append(word)
    return cells


def join_name(words: list[str]) -> list[str]:
    """Return the cells of a row split at white space, with a name such as `H * J2` made whole."""
    if not words or is_number(words[0]):
        return words
    name, taken = words[0], 1
    for word in words[1:-1]:
        unfinished = name.endswith(_UNFINISHED) or name.count("(") > name.count(")")
        if not unfinished and (is_number(split_error(word)[0]) or word.lower() in MISSING):
            break
        name, taken = f"{name} {word}", taken + 1
    return [name, *words[taken:]]


def join_label(words: list[str]) -> list[str]:
    """Return a row of label, value and sigma, with a label such as `ALA 7` made whole."""
    last = max((k for k, word in enumerate(words) if is_number(word)), default=0)
    label = words[: last - 1]
    if last < 3 or is_number(label[0]) or any(is_number(w) and not w.isdecimal() for w in label):
        return words
    return [" ".join(label), *words[last - 1 :]]


def find_delimiter(head: list[str]) -> str | None:
    """Return the delimiter of a table, given its first lines with content."""
    head = [uncommented(line[:20_000]) for line in head]
    numeric = [any(map(is_number, re.split(r'[\s,;"]+', line))) for line in head]
    rows = [line for line, found in zip(head, numeric, strict=True) if found] or head
    anywhere, rows = "".join(rows), rows[len(rows) // 2 :]  # a title may hold numbers too
    above = [line for line, found in zip(head, numeric, strict=True) if not found]
    header = [line for line in above if head.index(line) < head.index(rows[0])][-1:]

    def usual(sign: str) -> bool:
        if header and sign in header[0] and sign in anywhere:
            return True
        return 2 * sum(sign in re.sub(rf'"[^"]*"|{_TUPLE}', "", row) for row in rows) > len(rows)

    if usual(";"):
        return ";"
    if usual(",") and not _commas_are_decimal(rows, header):
        return ","
    # Tabs that merely align columns are white space; those of a TSV file may enclose empty cells.
    if usual("\t") and len({len(split(line, None)) for line in header + rows}) > 1:
        return "\t"
    return None


def _commas_are_decimal(rows: list[str], header: list[str]) -> bool:
    words = [row.split() for row in rows]
    if not all(re.search(r"\d,\d", w) and is_number(w) for row in words for w in row if "," in w):
        return False
    if any(len(row) > 1 for row in words):
        return True
    if header:
        return "," not in header[0]
    return any("," not in row for row in rows)


def distinct(names: Iterable[str]) -> Iterator[str]:
    """Yield the names, with a number after each that has come before."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} #{seen[name]}"
