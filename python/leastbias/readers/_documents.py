"""JSON and TOML files."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from leastbias._support.checks import PathLike
from leastbias.errors import InputError
from leastbias.readers._source import MAX_SMALL_BYTES, decode, located, read_bytes

_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*["}]')


def is_document(path: PathLike, text: str) -> bool:
    return Path(path).suffix.lower() in (".json", ".toml") or bool(_JSON_START.match(text))


def parse_document(path: PathLike, text: str) -> Any:
    """Return the content of a JSON or TOML file."""
    is_json = Path(path).suffix.lower() == ".json" or _JSON_START.match(text)
    with located(path):
        try:
            return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            advice = "" if is_json else '; a name such as "H^2" needs its quotes'
            raise InputError(
                f"not valid {'JSON' if is_json else 'TOML'}: {error}{advice}"
            ) from None


def read_settings(path: PathLike) -> dict[str, Any]:
    """Return the tables of a TOML or JSON file, such as one that describes a sweep."""
    content = parse_document(path, decode(path, read_bytes(path, MAX_SMALL_BYTES)))
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold named settings, not a {type(content).__name__}")
    return content


def place_of(path: PathLike, text: str, name: str) -> str:
    """Return the file and, if only one fits, the line on which a name is given."""
    pattern = rf'"{re.escape(name)}"|^[ \[]*{re.escape(name)} *[=\]]'
    found = list(re.finditer(pattern, text, re.MULTILINE))
    if len(found) != 1:
        return f"{path}, entry {name!r}"
    line = text.count("\n", 0, found[0].start()) + 1
    return f"{path}, line {line}"


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"{key!r} is given twice; keep one")
        entries[key] = value
    return entries
