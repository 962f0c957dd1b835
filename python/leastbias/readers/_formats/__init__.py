"""The formats of text tables, which are told apart by their content."""

from collections.abc import Collection

from leastbias.readers._dialect import Dialect
from leastbias.readers._formats import gromacs, lammps, openmm, plain, plumed
from leastbias.readers._source import Source

# Each has `dialect(source)`, which returns None for a file that is not in its format.
_TOOLS = (plumed, gromacs, openmm, lammps)


def dialect_of(source: Source, known: Collection[str]) -> Dialect:
    """Return the dialect of a table of samples or points, in which `known` headings are sought."""
    found = (tool.dialect(source) for tool in _TOOLS)
    return next(filter(None, found), None) or plain.dialect(source, known)
