"""Tables, by which results print in a terminal and in a notebook."""

import html
import io
import numbers
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.table import Table

UNLIMITED_WIDTH = 10_000
_MOST_ROWS = 24


def table_of(header: Sequence[str], rows: Iterable[Sequence[Any]], *, ruled: bool) -> "Table":
    """Return a table whose cells are plain text, so that users' names are never read as markup."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD if ruled else None, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{c:.5g}" if isinstance(c, float) else str(c)) for c in row))
    return table


class Printed:
    """Gives a class its text and its HTML, from one summary."""

    def _summary(self) -> tuple[Mapping[str, Any], str]:
        """Return columns by their titles, the rows' names first, and a caption."""
        raise NotImplementedError

    def _more(self) -> list[Mapping[str, Any]]:
        """Return any further tables, which come before the caption."""
        return []

    def __repr__(self) -> str:
        from rich.console import Console

        columns, caption = self._summary()
        text = io.StringIO()
        console = Console(file=text, width=UNLIMITED_WIDTH, color_system=None, force_jupyter=False)
        for k, one in enumerate([columns, *self._more()]):
            console.line(min(k, 1))
            console.print(table_of(list(one), _shown_rows(one), ruled=False))
        return text.getvalue() + textwrap.fill(caption, 100, break_on_hyphens=False)

    def _repr_html_(self) -> str:
        import pandas as pd  # rich's HTML is preformatted text, and not a table

        columns, caption = self._summary()
        tables = "".join(
            pd.DataFrame(_shown_rows(one), columns=list(one)).to_html(index=False, border=0)
            for one in [columns, *self._more()]
        )
        return f"{tables}<p>{html.escape(caption)}</p>"


def _shown_rows(columns: Mapping[str, Any]) -> list[list[str]]:
    rows = list(zip(*columns.values(), strict=True))
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [("...",) * len(columns)]
    return [[f"{c:.5g}" if isinstance(c, numbers.Real) else str(c) for c in row] for row in rows]
