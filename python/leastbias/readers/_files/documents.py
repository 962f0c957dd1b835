"""JSON and TOML files."""

import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from leastbias._support.checks import PathLike, located
from leastbias.errors import InputError

_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*["}]')


def is_json(path: PathLike, text: str) -> bool:
    return Path(path).suffix.lower() == ".json" or bool(_JSON_START.match(text))


def is_document(path: PathLike, text: str) -> bool:
    return Path(path).suffix.lower() == ".toml" or is_json(path, text)


def parse_document(path: PathLike, text: str) -> Any:
    """Return the content of a JSON or TOML file."""
    as_json = is_json(path, text)
    with located(path):
        try:
            return json.loads(text, object_pairs_hook=_unique) if as_json else tomllib.loads(text)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            advice = "" if as_json else '; a name such as "H^2" needs its quotes'
            raise InputError(
                f"not valid {'JSON' if as_json else 'TOML'}: {error}{advice}"
            ) from None


@dataclass(frozen=True)
class Place:
    """Where a name is given. The search reads the whole text, so it waits for a message."""

    path: PathLike
    text: str
    name: str

    def __str__(self) -> str:
        pattern = rf'"{re.escape(self.name)}"|^[ \[]*{re.escape(self.name)} *[=\]]'
        found = list(re.finditer(pattern, self.text, re.MULTILINE))
        if len(found) != 1:
            return f"{self.path}, entry {self.name!r}"
        line = self.text.count("\n", 0, found[0].start()) + 1
        return f"{self.path}, line {line}"


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"{key!r} is given twice; keep one")
        entries[key] = value
    return entries
