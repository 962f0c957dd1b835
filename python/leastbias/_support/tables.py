"""Short tables, by which results print in a terminal and in a notebook."""

import html
import numbers
import textwrap
from collections.abc import Mapping
from typing import Any

_MOST_ROWS = 24


class Printed:
    """Gives a class its text and its HTML, from one summary."""

    def _summary(self) -> tuple[Mapping[str, Any], str]:
        """Return columns by their titles, the rows' names first, and a caption."""
        raise NotImplementedError

    def __repr__(self) -> str:
        columns, caption = self._summary()
        rows = _cells(columns)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
        ]
        return "\n".join([*lines, textwrap.fill(caption, 100, break_on_hyphens=False)])

    def _repr_html_(self) -> str:
        columns, caption = self._summary()
        header, *body = ([html.escape(cell) for cell in row] for row in _cells(columns))
        rows = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body)
        return (
            f"<table><thead><tr><th>{'</th><th>'.join(header)}</th></tr></thead>"
            f"<tbody>{rows}</tbody></table><p>{html.escape(caption)}</p>"
        )


def _cells(columns: Mapping[str, Any]) -> list[list[str]]:
    rows = list(zip(*columns.values(), strict=True))
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [("...",) * len(columns)]
    return [
        [f"{cell:.5g}" if isinstance(cell, numbers.Real) else str(cell) for cell in row]
        for row in [tuple(columns), *rows]
    ]
