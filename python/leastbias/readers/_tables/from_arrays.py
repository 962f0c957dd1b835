"""Named arrays as a table, with a row for each combination of their indices."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from leastbias._support.checks import Array
from leastbias.errors import InputError
from leastbias.readers._files.arrays import NamedArray
from leastbias.readers._files.input_file import InputFile
from leastbias.readers._tables.interface import HEAD_ROWS, Description, InputTable, are_allowed
from leastbias.readers._tables.numerals import ABOUT_DATES

# Samples lie along these, so they never count a matrix's columns.
_ROW_AXES = {"member", "time", "vortex", "sample", "frame", "step", "chain", "draw", "replica"}
_COLUMN_NAMES = ("names", "columns", "observables")
_MOST_COLUMNS = 100_000


class ArrayTable(InputTable):
    """Each variable is a column, and so is each column of a matrix."""

    def __init__(self, source: InputFile, variables: dict[str, NamedArray]) -> None:
        columns = dict(_columns(variables))
        if not columns:
            raise InputError(f"{source.path} holds no arrays")
        self._variables = list(columns.values())
        # The usual shape is that of most columns of numbers, coordinates aside.
        shapes = Counter(
            frozenset(variable.dims)
            for name, variable in columns.items()
            if not variable.is_text and variable.dims != (name,)
        )
        usual = max(shapes, key=lambda dims: (shapes[dims], -len(dims)), default=None)
        model = next((v for v in self._variables if set(v.dims) == usual), self._variables[0])
        self._sizes = dict(zip(model.dims, model.values.shape, strict=True))
        about = Description(
            list(columns),
            units={name: variable.unit for name, variable in columns.items()},
            incomplete={
                name: f"it has the shape {variable.values.shape}, unlike the other arrays"
                for name, variable in columns.items()
                if not self._sizes.keys() >= set(variable.dims) and not variable.is_text
            },
        )
        super().__init__(source, about, len(columns))

    def choose_rows(self, columns: Sequence[int]) -> None:
        model = max((self._variables[k] for k in columns), key=lambda variable: len(variable.dims))
        self._sizes = dict(zip(model.dims, model.values.shape, strict=True))

    def fits_rows(self, column: int) -> bool:
        return self._sizes.keys() >= set(self._variables[column].dims)

    def holds_numbers(self, column: int) -> bool:
        return self._variables[column].values.dtype.kind in "biuf"

    def first_cells(self, column: int) -> list[str]:
        return self._variables[column].texts(HEAD_ROWS)

    def used_columns(self) -> list[int]:
        return list(range(self.width))

    def texts(self, column: int) -> list[str]:
        return NamedArray((), self._in_rows(column)).texts()

    def place(self, row: int, column: int | None = None) -> str:
        index = [int(k) for k in np.unravel_index(row, tuple(self._sizes.values()))]
        return f"{self.path}, entry {index}" + (
            "" if column is None else f" of {self.header[column]!r}"
        )

    def numbers(self, columns: Sequence[int], *, minus_infinity: bool = False) -> Array:
        rows = math.prod(self._sizes.values())
        if not rows:
            raise InputError(f"{self.path} has no rows of numbers")
        self._require_room(rows, columns)
        table = np.empty((len(columns), rows))
        for values, column in zip(table, columns, strict=True):
            kind = self._variables[column].values.dtype
            if not self.holds_numbers(column):
                problem = f"holds {ABOUT_DATES}" if kind.kind in "mM" else "must hold real numbers"
                raise InputError(f"{self.path}: {self.header[column]!r}, of type {kind}, {problem}")
            values.reshape(*self._sizes.values())[...] = self._in_rows(column)
            for row in np.flatnonzero(~are_allowed(values, minus_infinity))[:1]:
                raise InputError(f"{self.place(row, column)}: {values[row]} is not a finite number")
        return table.T

    def _in_rows(self, column: int) -> np.ndarray:
        """Return a column in the shape of the rows, repeated along the axes that it lacks."""
        dims, values, _ = self._variables[column]
        if not self.fits_rows(column):
            raise InputError(
                f"{self.path}: {self.header[column]!r} has the shape {values.shape}, which does "
                f"not go with the {tuple(self._sizes.values())} of the other columns in use"
            )
        order = [dims.index(dim) for dim in self._sizes if dim in dims]
        shape = [size if dim in dims else 1 for dim, size in self._sizes.items()]
        return np.broadcast_to(values.transpose(order).reshape(shape), (*self._sizes.values(),))


def _columns(variables: dict[str, NamedArray]) -> Iterator[tuple[str, NamedArray]]:
    """Yield the name and the values of each column. Single numbers are settings, not columns."""
    arrays = {k: v for k, v in variables.items() if v.dims and len(set(v.dims)) == len(v.dims)}
    data = [name for name, v in arrays.items() if not v.is_text and v.dims != (name,)]
    for name, variable in arrays.items():
        dims, values, unit = variable
        axis = next((k for k in (-1, 0) if len(dims) > 1 and dims[k] not in _ROW_AXES), None)
        labels = None if axis is None else _labels(arrays, dims[axis], values.shape[axis])
        if axis is None or (axis == 0 and not labels) or values.shape[axis] > _MOST_COLUMNS:
            yield "column1" if name in ("", "arr_0") and data == [name] else name, variable
            continue
        rest = dims[1:] if axis == 0 else dims[:-1]
        for k, column in enumerate(np.moveaxis(values, axis, 0)):
            if data == [name]:
                heading = labels[k] if labels else f"column{k + 1}"
            else:
                heading = f"{name}[{labels[k] if labels else k}]"
            yield heading, NamedArray(rest, column, unit)


def _labels(arrays: dict[str, NamedArray], dim: str, count: int) -> list[str] | None:
    """Return the distinct names that a file gives to the columns of a matrix."""
    for variable in (arrays[key] for key in (dim, *_COLUMN_NAMES) if key in arrays):
        if variable.is_text and variable.values.shape == (count,):
            labels = variable.texts()
            return labels if len(set(labels)) == count else None
    return None
