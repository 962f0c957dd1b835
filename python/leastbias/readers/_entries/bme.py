"""The experimental files of BME, the Bayesian/maximum-entropy reweighting program.

A comment such as `# DATA=NOE BOUND=UPPER` stands above rows of label, value and sigma.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from leastbias._support import checks
from leastbias._support.checks import located
from leastbias.errors import InputError
from leastbias.readers._entries.entry import Entry, as_bound
from leastbias.readers._files.input_file import InputFile
from leastbias.readers._tables import numerals
from leastbias.readers._tables.splitting import distinct

_KINDS = ("NOE", "JCOUPLINGS", "CS", "SAXS", "RDC", "DIST")
_KEYS = ("DATA", "BOUND", "PRIOR", "POWER")
# In lower case the keys are ordinary words, so only BME's own values mark such a line.
_DIRECTIVE = re.compile(
    rf'^[ \t,;"]*#.*\b(?:(?:DATA|BOUND|POWER) ?=|(?i:data ?= ?(?:{"|".join(_KINDS)})\b|'
    r"bound ?= ?(?:upper|lower)\b)).*",
    re.MULTILINE,
)
_SETTING = re.compile(r'\b(\w+) ?= ?([^\s;"]*?),*(?=[\s;"]|,[A-Za-z]|$)')
_NOE_POWER = 6.0


class _Directive(NamedTuple):
    experiment: str
    side: str
    power: float


def recognises(source: InputFile) -> bool:
    return bool(_DIRECTIVE.search(source.start))


def applied(source: InputFile, entries: list[Entry]) -> Iterator[Entry]:
    """Yield the entries with the bounds and powers that the comments above them set."""
    directives = {0: _Directive("", "value", 0.0)}
    for number, line in enumerate(source.text().split("\n"), 1):
        if _DIRECTIVE.match(line):
            # Settings on consecutive lines belong together.
            is_new = any(max(directives) < entry.line < number for entry in entries)
            with located(source.at(number)):
                directives[number] = _directive(
                    source, line, directives[0 if is_new else max(directives)]
                )
    lines = list(directives)
    # BME goes by position, so nothing stops a label from recurring.
    for entry, name in zip(entries, distinct(entry.name for entry in entries), strict=True):
        experiment, side, power = directives[lines[bisect_right(lines, entry.line) - 1]]
        as_bound(entry.numbers, side)
        yield entry._replace(name=name, power=power, experiment=experiment)


def _directive(source: InputFile, line: str, before: _Directive) -> _Directive:
    settings = {key.upper(): value.upper() for key, value in _SETTING.findall(line)}
    for key in settings:
        checks.choice("a setting", key, _KEYS)
    if settings.get("PRIOR", "GAUSS") != "GAUSS":
        raise InputError(
            f"PRIOR={settings['PRIOR']} is not known, only GAUSS; for Laplace errors, delete it "
            "and choose that error model in the fit"
        )
    experiment, side, power = before
    if "DATA" in settings:
        experiment = settings["DATA"]
        power = power or _NOE_POWER * (experiment == "NOE")
        if experiment not in _KINDS and "POWER" not in settings:
            source.warn(
                f"DATA={experiment} is not one of {', '.join(_KINDS)}, so it is averaged linearly"
            )
    if "BOUND" in settings:
        side = checks.choice("BOUND", settings["BOUND"], ("UPPER", "LOWER")).lower()
    if "POWER" in settings:
        with located("POWER"):
            power = checks.positive("it", numerals.parse(settings["POWER"], set()))
    return _Directive(experiment, side, power)
