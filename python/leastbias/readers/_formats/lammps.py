"""LAMMPS' thermodynamic output, in a log or cut out of one, and the files of `fix ave/time`."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from leastbias.errors import InputError
from leastbias.readers._files.input_file import InputFile, Stretch
from leastbias.readers._formats._tool import ROW_START, tool_dialect, worded_lines
from leastbias.readers._tables.dialect import Dialect, Header, occurrences, under_headers
from leastbias.readers._tables.interface import Description
from leastbias.readers._tables.numerals import is_number

_BEFORE_A_RUN = ("Per MPI rank memory", "Memory usage per processor")
_AFTER_A_RUN = "Loop time of "
_LOG = re.compile(rf"\n(?:LAMMPS \(|keywords: \['|{'|'.join(_BEFORE_A_RUN)}|{_AFTER_A_RUN})")
_AVERAGES = re.compile(r"^# ?TimeStep\b", re.MULTILINE)
_KEYWORD = re.compile(r"[A-Za-z][\w/\[\]]*")
_SHAKE = re.compile(r"(?:SHAKE|RATTLE) stats.* on step (\d+)")
_BLOCK_START = re.compile(r"(?:#.*\n)+(\d{1,18}) (\d{1,6})\n")
# Layouts that do not have a row for each sample, and what to do instead.
_BLOCKS = (
    "the layout of LAMMPS' fix ave/time in vector mode, ave/chunk or ave/histo, with a block of "
    "rows for each step; write a row for each step, as fix ave/time does in scalar mode"
)
_REFUSED = {
    r"\n# ?Time[Ss]tep Number-of-": _BLOCKS,
    r"\n-+ Step +\d+ -+ CPU": "LAMMPS' thermo_style multi; use the style one, custom or yaml",
    r"\nITEM: TIMESTEP": "a LAMMPS dump of atoms; give a table of observables, such as the log",
}


def dialect(source: InputFile) -> Dialect | None:
    lines = f"\n{source.start}"  # a fixed first character makes a search quick
    for pattern, layout in _REFUSED.items():
        if re.search(pattern, lines) or (layout == _BLOCKS and _has_blocks(source)):
            raise InputError(f"{source.path} is not read, since it is {layout}")
    if _LOG.search(lines) or source.ends_with(f"\n{_AFTER_A_RUN}".encode()):
        return _Log(source).dialect()
    if "# Time-averaged data" in source.start and _AVERAGES.search(source.start):
        return tool_dialect(
            source,
            lambda: under_headers(source.blocks(), occurrences("#"), _header_of_averages),
            Description([]),
        )
    return None


def _has_blocks(source: InputFile) -> bool:
    """Say whether a step and a count lead that many numbered rows, under any titles."""
    found = _BLOCK_START.match(source.start)
    if not found:
        return False
    count = int(found[2])
    rows = [line.split() for line in source.start[found.end() :].split("\n")[: count + 2]]
    numbers = [[str(k)] for k in (*range(1, count + 1), 1)]
    return (
        len(rows) == count + 2
        and rows.pop(count)[1:] == [found[2]]
        and [row[:1] for row in rows] == numbers
    )


def _header_of_averages(_: int, line: str, header: Header) -> Header | None:
    if _AVERAGES.match(line):
        return tuple(re.findall(r'[^\s,;"]+', line[1:]))
    return header if line.startswith("#") else None


@dataclass
class _LoggedRun:
    header: Header
    has_rows: bool = False
    is_minimisation: bool = False


class _Log:
    """A log's runs. Each is a header, rows with messages among them, and the line `Loop time`."""

    def __init__(self, source: InputFile) -> None:
        self._source = source
        self._runs: dict[int, _LoggedRun] = {}  # by the line of their header
        self._is_announced = any(mark in source.start for mark in _BEFORE_A_RUN)
        self._is_header_due = False

    def dialect(self) -> Dialect:
        for line, _ in self._all_stretches():
            self._runs[line].has_rows = True
        runs = {line: run for line, run in self._runs.items() if run.has_rows}
        if not runs:
            raise InputError(f"{self._source.path} is a LAMMPS log with no thermodynamic output")
        dynamics = [line for line, run in runs.items() if not run.is_minimisation] or list(runs)
        columns = set(runs[dynamics[-1]].header)
        chosen = [line for line in dynamics if set(runs[line].header) == columns]
        if len(runs) > 1:
            left_out = "; minimisations and runs with other columns than the last are left out"
            self._source.warn(
                f"of its {len(runs)} runs, the rows come from those headed at line "
                f"{', '.join(map(str, chosen[:8]))}{', ...' * (len(chosen) > 8)}"
                f"{left_out * (len(chosen) < len(runs))}. Cut out any that only equilibrate"
            )
        return tool_dialect(self._source, lambda: self._stretches(set(chosen)), Description([]))

    def _stretches(self, chosen: set[int]) -> Iterator[Stretch]:
        """Yield the chosen runs, without the row that each repeats from the one before."""
        last_run, last_step = 0, None
        for run, stretch in self._all_stretches():
            if run not in chosen:
                continue
            text = stretch.text
            if "Step" in stretch.header:
                column = slice(k := stretch.header.index("Step"), k + 1)
                first = ROW_START.search(text) if run != last_run else None
                row = text[first.start() :].partition("\n")[0] if first else ""
                if row.split()[column] == last_step:
                    text = text.replace(row, "", 1)
                last_step = stretch.text.rstrip().rpartition("\n")[2].split()[column] or None
            last_run = run
            yield stretch._replace(text=text)

    def _all_stretches(self) -> Iterator[tuple[int, Stretch]]:
        """Yield each stretch of rows after the line of its run's header."""
        self._is_header_due = False
        blocks = _without_shake_statistics(self._source.blocks())
        for stretch in under_headers(blocks, worded_lines, self._header_after):
            if stretch.header:
                text = stretch.text
                if "[" in text:  # the style yaml
                    text = text.replace("- [", "").replace(",", " ").replace("]", "")
                starts = list(self._runs)
                yield starts[bisect_right(starts, stretch.line) - 1], stretch._replace(text=text)

    def _header_after(self, number: int, line: str, header: Header) -> Header:
        line = line.strip()
        words = re.findall(r"[^\s,;\"']+", line)
        if line.startswith(_AFTER_A_RUN):
            return ()
        if line.startswith(_BEFORE_A_RUN):
            self._is_header_due = True
            return ()
        if line.startswith("ERROR"):
            self._source.warn(f"the run ended with {line[:80]!r}", number)
            return ()
        if line.startswith("Minimization stats") and self._runs:
            before = [start for start in self._runs if start < number]
            self._runs[max(before, default=min(self._runs))].is_minimisation = True
        if line.startswith("keywords:"):
            words = re.findall(r"'([^']+)'", line)
        elif not self._is_header(words, is_first=min(self._runs, default=number) == number):
            return header
        self._is_header_due = False
        self._runs.setdefault(number, _LoggedRun(tuple(words)))
        return tuple(words)

    def _is_header(self, words: list[str], *, is_first: bool) -> bool:
        if self._is_announced:
            # Headings may be renamed freely, but messages have a colon.
            is_message = any(word.endswith(":") or is_number(word) for word in words)
            if self._is_header_due:
                return not is_message and words[0][0] not in "#."
            # `run pre no` prints no line about memory.
            is_repeated = any(tuple(words) == run.header for run in self._runs.values())
            return is_repeated or (words[:1] == ["Step"] and all(map(_KEYWORD.fullmatch, words)))
        return all(map(_KEYWORD.fullmatch, words)) and ("Step" in words or is_first)


def _without_shake_statistics(blocks: Iterable[Stretch]) -> Iterator[Stretch]:
    """Empty the lines of numbers that `fix shake` prints, which begin with the type of a bond."""
    step = None
    for block in blocks:
        # One letter is sought far faster than a word, and rows of numbers have no A.
        if step is None and not ("A" in block.text and "E stats" in block.text):
            yield block
            continue
        lines = block.text.split("\n")
        for index, line in enumerate(lines):
            if found := _SHAKE.match(line):
                step = int(found[1][:18])
            elif step is not None and (words := line.split()):
                kind = int(words[0][:18]) if words[0].isdecimal() else 0
                if len(words) in (3, 4) and kind and (kind < step or not step):
                    lines[index] = ""
                else:
                    step = None
        yield block._replace(text="\n".join(lines))
