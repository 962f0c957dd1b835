"""Files that give a few numbers for each observable, whether as a table, JSON or TOML."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from leastbias._support import checks
from leastbias._support.checks import PathLike
from leastbias.errors import InputError
from leastbias.readers import _documents, _numbers, _source
from leastbias.readers._source import located
from leastbias.readers._table import Headings, Table, heading_key
from leastbias.readers._writing import without_apostrophe

MAX_ENTRIES = 10_000

NAME_HEADINGS = ("observable", "observables", "name", "quantity", "variable")


class Entry(NamedTuple):
    place: str
    name: str
    numbers: dict[str, float]


def read_entries(
    path: PathLike,
    fields: Headings,
    sections: Sequence[str],
    resolve: Callable[[str], str] | None,
) -> list[Entry]:
    """Return the entries under their resolved names.

    The first of `fields` is what a bare number means. `sections` are the keys under which a JSON
    or TOML file may hold the entries.
    """
    data = _source.read_bytes(path, _source.MAX_SMALL_BYTES)
    text = "" if _source.is_zip(data) else _source.decode(path, data)
    if text and _documents.is_document(path, text):
        found = _from_document(path, text, fields, sections)
    else:
        known = {"observable": NAME_HEADINGS, **fields}
        table = Table(path, data, known, labelled=True, limit=_source.MAX_SMALL_BYTES)
        found = _from_table(table, list(fields))
    entries: dict[str, Entry] = {}
    for place, typed, numbers in found:
        with located(place):
            if not typed or _numbers.is_number(typed):
                raise InputError(f"expected the name of an observable, not {typed!r}")
            name = resolve(typed) if resolve else typed
            if name in entries:
                raise InputError(f"{name} is given twice, first in {entries[name].place}")
            if len(entries) == MAX_ENTRIES:
                raise InputError(f"a file holds at most {MAX_ENTRIES:,} observables")
        entries[name] = Entry(place, name, numbers)
    if not entries:
        raise InputError(f"{path} holds no observables")
    return list(entries.values())


def _from_table(table: Table, fields: list[str]) -> Iterator[Entry]:
    columns = table.columns()
    # With white space between cells, a gap in the middle of a row would shift the rest.
    rows = list(table.rows(whole=table.delimiter is None and len(columns) > 3))
    filled = [k for k in range(table.width) if any(cells[k] for cells in rows)]
    expected = ["observable", *fields[:2]]
    if not table.header:
        if len(filled) > len(expected):
            raise InputError(
                f"{table.place(0)}: {len(filled)} columns need a header that names "
                f"{', '.join(expected)}"
            )
        columns = dict(zip(expected, filled, strict=False))
    elif "observable" not in columns:
        columns["observable"] = filled[0]
    named = columns.pop("observable")
    if "sigma" in fields and "sigma" not in columns:
        for k in filled:
            unused = k > named and k not in columns.values()
            if unused and any(_numbers.is_number(cells[k]) for cells in rows):
                raise InputError(
                    f"{table.place(0, k)}: this column's numbers would be ignored; head it "
                    f"with one of {', '.join(fields)}, or delete it"
                )
    for row, cells in enumerate(rows):
        numbers = {}
        for field, column in columns.items():
            if cells[column].lower() not in _numbers.MISSING:
                with located(table.place(row, column)):
                    numbers[field] = table.parse(cells[column])
        yield Entry(table.place(row), without_apostrophe(cells[named]), numbers)


def _from_document(
    path: PathLike, text: str, fields: Headings, sections: Sequence[str]
) -> Iterator[Entry]:
    content = _documents.parse_document(path, text)
    meaning = {heading: field for field, headings in fields.items() for heading in headings}
    beside: dict[str, Any] = {}
    if isinstance(content, dict):
        parts = {heading_key(k): v for k, v in content.items() if isinstance(v, dict | list)}
        if section := next((key for key in sections if key in parts), None):
            content = parts.pop(section)
            if "simulated" in parts:  # in a report of `correct`, the errors are the simulation's
                parts.pop("standarderror", None)
            beside = {k: v for k, v in parts.items() if k in meaning and isinstance(v, dict)}
    with located(path):
        pairs = _named_records(content, main=next(iter(fields)))
        for key, values in beside.items():
            for name in values.keys() - dict(pairs).keys():
                raise InputError(f"{name!r} is under {key} but not under {section}")
    for name, record in pairs:
        given = [*record.items(), *((k, v[name]) for k, v in beside.items() if name in v)]
        numbers: dict[str, float] = {}
        place = _documents.place_of(path, text, name)
        with located(place):
            for key, value in given:
                field = meaning.get(heading_key(key))
                if field is None and isinstance(value, str) and not _numbers.is_number(value):
                    continue  # a note
                field = field or checks.choice("a key", key, fields)
                if field in numbers:
                    raise InputError(f"the {field} of {name} is given twice; keep one")
                if value is not None:
                    numbers[field] = _number(f"the {field} of {name}", value)
        yield Entry(place, name.strip(), numbers)


def _named_records(content: Any, main: str) -> list[tuple[str, dict[str, Any]]]:
    if isinstance(content, dict):
        return [(k, v if isinstance(v, dict) else {main: v}) for k, v in content.items()]
    pairs = []
    for record in content if isinstance(content, list) else [content]:
        keys = record if isinstance(record, dict) else {}
        key = next((key for key in keys if heading_key(key) in NAME_HEADINGS), None)
        if key is None:
            raise InputError(f'expected entries such as {{"H": 0.1}}, not {str(record)[:40]}')
        pairs.append((str(record.pop(key)), record))
    return pairs


def _number(what: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{what} must be one number, not {str(value)[:40]}")
    if isinstance(value, float) and not math.isnan(value):
        return value
    return _numbers.parse(str(value).strip(), set())
