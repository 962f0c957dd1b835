"""Excel workbooks."""

import csv
import io
import warnings
import zipfile
from typing import Any

from leastbias._support.checks import PathLike
from leastbias.errors import InputError


def sheet_as_csv(path: PathLike, data: bytes, limit: int) -> str:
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
    width = max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(
        ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        + [""] * (width - len(row))
        for row in rows
    )
    return text.getvalue()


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
