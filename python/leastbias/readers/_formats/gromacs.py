"""GROMACS' xvg files. Lines that begin with @ are commands for Grace, and hold the names."""

import re
from collections.abc import Iterator

from leastbias.errors import InputError
from leastbias.readers._files.input_file import InputFile, Stretch
from leastbias.readers._formats._tool import ROW_START, tool_dialect
from leastbias.readers._tables import splitting
from leastbias.readers._tables.dialect import Dialect, Header, occurrences, under_headers
from leastbias.readers._tables.interface import Description

_COMMAND = re.compile(r'^[ \t"]*@\s*(title|[xy]axis|type|s\d+|legend)\s', re.MULTILINE | re.I)
_TEXT = re.compile(
    r"@\s*(?:(?P<key>title|[xy]axis)(?:\s+label)?|s(?P<set>\d+)\s+legend|legend\s+string\s+"
    r'(?P<old>\d+))\s+"+(?P<text>.*?)"',
    re.IGNORECASE,
)
_TYPE = re.compile(r"@\s*type\s+(\w+)", re.IGNORECASE)
# What follows each value, by the type of the graph.
_ERRORS = {"xy": (), "nxy": (), "xydy": ("error",), "xydydy": ("upper error", "lower error")}
# Grace's symbol font, as GROMACS uses it.
_GREEK = str.maketrans("bcdhlmwfyrqBCDHLMWFYRQ", "βχδηλμωφψρθΒΧΔΗΛΜΩΦΨΡΘ")
_AFTER_A_SET = ("&",)


def dialect(source: InputFile) -> Dialect | None:
    if "@" not in source.start or not _COMMAND.search(source.start):
        return None
    about = Description([])

    def stretches() -> Iterator[Stretch]:
        commands = _Commands(source, width)
        for stretch in under_headers(source.blocks(), occurrences(*"@#&"), commands.header_after):
            if stretch.header == _AFTER_A_SET:
                raise InputError(
                    f"{source.at(stretch.line)}: & begins another data set, and sets that follow "
                    "one another are not read; put them side by side as columns, or keep one"
                )
            about.units |= commands.units
            yield stretch

    width = _width(source)
    return tool_dialect(source, stretches, about)


class _Commands:
    """The commands so far, and the header that they make."""

    def __init__(self, source: InputFile, width: int) -> None:
        self._source, self._width = source, width
        self._labels: dict[str, str] = {}
        self._legends: dict[int, str] = {}
        self._errors: tuple[str, ...] = ()
        self.units: dict[str, str] = {}

    def header_after(self, number: int, line: str, header: Header) -> Header | None:
        line = line.lstrip(' \t"')
        if not line.startswith(("@", "#", "&")):
            return None
        if line[0] == "&" or header == _AFTER_A_SET:
            return _AFTER_A_SET
        if found := _TYPE.match(line):
            if found[1].lower() not in _ERRORS:
                raise InputError(
                    f"{self._source.at(number)}: graphs of the type {found[1]} are not read, only "
                    f"{', '.join(_ERRORS)}"
                )
            self._errors = _ERRORS[found[1].lower()]
        elif not (found := _TEXT.match(line)):
            return header
        elif key := (found["key"] or "").lower():
            if key == "title" and key in self._labels:  # another file has been appended
                self._legends = {}
            self._labels[key] = _plain(found["text"])
        else:
            self._legends[int(found["set"] or found["old"])] = _plain(found["text"])
        return self._header()

    def _header(self) -> Header:
        ordinate = self._labels.get("yaxis", "")
        is_unit = re.fullmatch(r"\([^()]*\)", ordinate)
        count = max((self._width - 1) // (1 + len(self._errors)), 1)
        # A lone curve has no legend, and its axis may give no more than a unit.
        lone = (not is_unit and ordinate) or self._labels.get("title", "") if count == 1 else ""
        names = [self._labels.get("xaxis") or "column1"]
        for index in range(count):
            name = self._legends.get(index) or lone or f"column{len(names) + 1}"
            names += [name, *(f"{name} {error}" for error in self._errors)]
        names = list(splitting.distinct(names))  # as when dhdl.xvg reaches one state by two paths
        self.units = dict.fromkeys(names[1:], ordinate[1:-1] if is_unit else "")
        return tuple(names)


def _width(source: InputFile) -> int:
    """Return the number of cells in the first row."""
    for block in source.blocks():
        if found := ROW_START.search(block.text):
            lines = block.text[found.start() :].split("\n", 10)[:10]
            delimiter = splitting.find_delimiter(list(filter(splitting.has_content, lines)))
            return len(splitting.split(lines[0].replace('"', ""), delimiter))
    return 0


def _plain(text: str) -> str:
    r"""Return a label without Grace's escapes, so that `Rg\sX\N` is `Rg_X`."""
    text = re.sub(r"\\[x8](.*?)\\(?:f\{\}|4)", lambda greek: greek[1].translate(_GREEK), text)
    return text.replace(r"\s", "_").replace(r"\S", "^").replace(r"\N", "").strip()
