"""From a file of any format to its table."""

from leastbias.readers import _arrays, _formats
from leastbias.readers._array_table import ArrayTable
from leastbias.readers._source import Source
from leastbias.readers._table import Headings, Table, meanings
from leastbias.readers._text_table import TextTable


def table_of(source: Source, known: Headings | None = None) -> Table:
    """Return a table of samples or points. The `known` headings help to find its header."""
    if source.kind in _arrays.KINDS:
        return ArrayTable(source, _arrays.load_variables(source))
    return TextTable(source, _formats.dialect_of(source, meanings(known or {})))
