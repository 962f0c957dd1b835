"""From a file of any format to its table. Formats of text are told apart by their content."""

from leastbias.readers._files.arrays import KINDS, load_variables
from leastbias.readers._files.input_file import InputFile
from leastbias.readers._formats import gromacs, lammps, openmm, plain, plumed
from leastbias.readers._tables.from_arrays import ArrayTable
from leastbias.readers._tables.from_text import TextTable
from leastbias.readers._tables.interface import Headings, InputTable, meanings

# Each has `dialect(source)`, which returns None for a file that is not in its format.
_TOOLS = (plumed, gromacs, openmm, lammps)


def table_of(source: InputFile, known: Headings | None = None) -> InputTable:
    """Return a table of samples or points. The `known` headings help to find its header."""
    if source.kind in KINDS:
        return ArrayTable(source, load_variables(source))
    found = next(filter(None, (tool.dialect(source) for tool in _TOOLS)), None)
    return TextTable(source, found or plain.dialect(source, meanings(known or {})))
