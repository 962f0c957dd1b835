"""From a path to bytes, and from bytes to text, an array or a sheet's rows."""

import codecs
import csv
import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from leastbias._support.checks import PathLike
from leastbias.errors import InputError

MAX_BYTES = 2**30
MAX_SMALL_BYTES = 2**24  # observations, multipliers, circulations

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp850", "mac_roman")
_SIGNS_OF_FORMULAE = "²³·×°±–\u00a0"
_INVISIBLE = dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", "") | dict.fromkeys(
    "\u00a0\u2009\u202f", " "
)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content. Pipes serve too."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file, not a {type(path).__name__}")
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > limit else file.read(size or limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is over {limit >> 20} MiB, the limit for this kind of file")
    return data


def is_npy(data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY")


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def decode(path: PathLike, data: bytes) -> str:
    """Return the text with plain spaces and newlines."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:2000]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so the choice can change a name but never a number.
        guesses = [] if encoding else [data.decode(page, "replace") for page in _CODE_PAGES]
        text = max(guesses, key=lambda g: sum(map(g.count, _SIGNS_OF_FORMULAE)), default="\0")
    if "\0" in text or is_npy(data) or data.startswith((b"\xd0\xcf\x11\xe0", b"\x89HDF")):
        raise InputError(f"{path} is not a text table, or is damaged; save it as CSV or .xlsx")
    if not text.isascii():
        for odd, plain in _INVISIBLE.items():
            text = text.replace(odd, plain)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def load_array(path: PathLike, data: bytes, *, minus_infinity: bool = False) -> np.ndarray:
    """Return the finite floats of a .npy file."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header surfaces as almost any error
        raise InputError(f"{path} is not a readable .npy file of numbers: {error}") from None
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"{path} must hold real numbers, not {array.size} of type {array.dtype}")
    array = array.astype(np.float64, copy=False)
    bad = ~(np.isfinite(array) | (minus_infinity & np.isneginf(array)))
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        raise InputError(f"{path}: entry {index} is {array[tuple(index)]}, not a finite number")
    return array


def sheet_as_csv(path: PathLike, data: bytes, limit: int) -> list[str]:
    """Return a CSV line for each row of the one sheet of a workbook that holds numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        sheets = _sheets(data) if unpacked <= limit else None
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is not a readable .xlsx file ({error}); save it as CSV") from None
    if sheets is None:
        raise InputError(f"{path} unpacks to over {limit >> 20} MiB, the limit; save it as CSV")
    numeric = [
        name
        for name, rows in sheets.items()
        if any(isinstance(cell, int | float) for row in rows for cell in row)
    ]
    if len(numeric) > 1:
        raise InputError(
            f"{path} has numbers on several sheets ({', '.join(numeric)}); save one of them alone"
        )
    rows = sheets[numeric[0]] if numeric else next(filter(None, sheets.values()), [])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        ["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in rows
    )
    return text.getvalue().split("\n")


def _sheets(data: bytes) -> dict[str, list[list[Any]]]:
    import openpyxl

    def cells(*, computed: bool) -> dict[str, list[list[Any]]]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        found = {}
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # writers misstate them
                found[sheet.title] = [list(row) for row in sheet.iter_rows(values_only=True)]
        return found

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles
        sheets, typed = cells(computed=True), cells(computed=False)
    # A formula that was never computed must be refused as text, not pass for an empty cell.
    return {
        name: [
            [formula if value is None else value for value, formula in zip(*pair, strict=True)]
            for pair in zip(rows, typed[name], strict=True)
        ]
        for name, rows in sheets.items()
    }
