"""PLUMED's files, such as COLVAR. `#! FIELDS` names the columns, anew after every restart."""

import re

from leastbias.readers._files.input_file import InputFile
from leastbias.readers._formats._tool import ROW_START, tool_dialect
from leastbias.readers._tables.dialect import Dialect, Header, occurrences, under_headers
from leastbias.readers._tables.interface import Description

_FIELDS = re.compile(r"#![\s,;]*FIELDS\b(.*)")
_PERIOD = re.compile(r"#![\s,;]*SET[\s,;]+(min|max)_([^\s,;]+)[\s,;]+([^\s,;]+)")


def dialect(source: InputFile) -> Dialect | None:
    if not _FIELDS.search(source.start):
        return None
    about = Description([])
    ends: dict[tuple[str, str], str] = {}

    def header_after(number: int, line: str, header: Header) -> Header | None:
        if found := _FIELDS.search(line):
            if ROW_START.match(line):
                source.warn("this row was cut short by a restart, and is left out", number)
            return tuple(re.findall(r'[^\s,;"]+', found[1]))
        if found := _PERIOD.search(line):
            ends[found[1], found[2]] = found[3]
        return header if line.lstrip(' \t"').startswith("#") else None

    found = tool_dialect(
        source, lambda: under_headers(source.blocks(), occurrences("#"), header_after), about
    )
    for name in about.header:
        if ("min", name) in ends and ("max", name) in ends:
            about.cautions[name] = (
                f"{name} is periodic, from {ends['min', name]} to {ends['max', name]}, so its mean "
                "depends on where the circle is cut; consider its sine and cosine"
            )
    return found
