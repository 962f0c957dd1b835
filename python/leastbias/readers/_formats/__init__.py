"""The formats of text tables, which are told apart by their content."""

from collections.abc import Collection

from leastbias.readers._dialect import Dialect
from leastbias.readers._formats import plain
from leastbias.readers._source import Source


def dialect_of(source: Source, known: Collection[str]) -> Dialect:
    """Return the dialect of a table of samples or points, in which `known` headings are sought."""
    return plain.dialect(source, known)
