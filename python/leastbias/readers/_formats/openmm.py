"""The log of OpenMM's StateDataReporter, whose header is a comment of quoted names."""

import re
from collections.abc import Iterator

from leastbias.readers._files.input_file import InputFile, Stretch
from leastbias.readers._formats._tool import tool_dialect, worded_lines
from leastbias.readers._tables.dialect import Dialect, Header, under_headers
from leastbias.readers._tables.interface import Description

_FIRST_NAMES = "Progress|Step|Time|Potential|Kinetic|Total|Temperature|Box|Density|Speed|Elapsed"
# A spreadsheet that saves the file again doubles the first name's quotes, and drops the others.
_HEADER = re.compile(rf'^[ \t]*"?#""?(?i:{_FIRST_NAMES})\b[^"\n]*"(?:([^"\w\n]+)")?', re.MULTILINE)
_NAME = re.compile(r'"([^"]+)"|([^\s,;"][^,;\t"]*)')
# The first is a percentage, and the others are -- until there is something to estimate from.
_BOOKKEEPING = ("progress", "speed", "timeremaining")


def dialect(source: InputFile) -> Dialect | None:
    found = _HEADER.search(source.start) if "#" in source.start else None
    if not found:
        return None
    separator = (found[1] or "").strip()
    is_unusual = separator[:1] not in ("", ",", ";")

    def header_after(number: int, line: str, header: Header) -> Header | None:
        if _HEADER.match(line):
            line = line.replace(f'"{found[1]}"', '","') if is_unusual else line
            line = re.sub('"+', '"', line.partition("#")[2])
            return tuple(quoted or bare.strip() for quoted, bare in _NAME.findall(line))
        # The log often goes to the screen, among whatever else the script prints.
        if header and not line.lstrip().startswith("#"):
            skipped.append((number, line))
        return header

    def stretches() -> Iterator[Stretch]:
        for stretch in under_headers(source.blocks(), worded_lines, header_after):
            if stretch.header:
                text = stretch.text.replace(separator, ",") if is_unusual else stretch.text
                yield stretch._replace(text=text)

    skipped: list[tuple[int, str]] = []
    result = tool_dialect(source, stretches, Description([], bookkeeping=_BOOKKEEPING))
    for number, line in skipped[:1]:
        source.warn(f"{line[:40]!r} is skipped, as is every line that begins with a word", number)
    return result
