"""Vectors and fields as named entries, and how two sets of entries are paired by their labels."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from leastbias._support import checks
from leastbias._support.arrays import on_host
from leastbias.errors import InputError

Grids: TypeAlias = Mapping[str, "Grid"]  # by the name of the variable, which may be ""


class Grid(NamedTuple):
    """Where the entries of one variable lie.

    Attributes:
        names: the entries' names, with the last axis varying fastest.
        shape: the length of each axis.
        dims: the axes' names, or none if the array came without them.
        labels: along each axis, the keys of its labels, or None if it has none.
    """

    names: Sequence[str]
    shape: Sequence[int]
    dims: Sequence[str]
    labels: Sequence[Sequence[str] | None]

    def __deepcopy__(self, memo: Any) -> "Grid":
        return self  # pandas copies a table's attributes for each column that is taken from it

    def labels_at(self, index: Sequence[int]) -> dict[str, Any]:
        """Return an entry's label along each axis, or else its place; none if no axis is named."""
        if not any(self.dims):
            return {}
        return {
            dim or f"axis_{axis}": _label_of(keys[place]) if keys else place
            for axis, (dim, keys, place) in enumerate(
                zip(self.dims, self.labels, index, strict=True)
            )
        }

    def places_in(self, other: "Grid", what: str) -> np.ndarray:
        """Return the flat index in `other` of each entry."""
        if len(self.shape) != len(other.shape):
            is_plain = not any(self.labels) or not any(other.labels)
            if is_plain and len(self.names) == len(other.names):
                return np.arange(len(self.names))
            raise InputError(f"{what} has the shape {tuple(self.shape)}, not {tuple(other.shape)}")
        # An axis goes with its namesake, and the rest go in their order.
        unnamed = (k for k in range(len(self.shape)) if not {*other.dims[k : k + 1]} & {*self.dims})
        dims = self.dims or [""] * len(self.shape)
        axes = [other.dims.index(dim) if dim in other.dims else next(unnamed) for dim in dims]
        along = []
        for own, size, axis in zip(self.labels, self.shape, axes, strict=True):
            if own and (wanted := other.labels[axis]):
                along.append(places_of(what, own, wanted))
            elif size == other.shape[axis]:
                # Labels that count from 0 are places along the axis that has none.
                theirs = np.argsort(_counted(other.labels[axis] or (), 0) or range(size))
                along.append(theirs[_counted(own or (), 0) or list(range(size))].tolist())
            else:
                raise InputError(
                    f"{what} has the shape {tuple(self.shape)}, not {tuple(other.shape)}"
                )
        index = np.arange(len(other.names)).reshape(other.shape).transpose(axes)
        return index[np.ix_(*along)].ravel()

    def require_order(self, what: str) -> None:
        """Refuse labels by which the entries cannot be those of a model, which has no labels."""
        for keys in filter(None, self.labels):
            if all(map(is_numeric, keys)) and _counted(keys, 0) is None:
                _require_monotonic(what, keys)


def key_of(label: Any) -> str:
    """Return a text that is the same for 10, 10.0 and "10", or for 0.1 in either precision."""
    if isinstance(label, tuple):
        return ", ".join(map(key_of, label))
    if isinstance(label, bytes):  # as netCDF's arrays of characters are
        label = label.decode(errors="replace")
    if not is_numeric(label):
        return str(label)
    number = float(str(label).replace(",", "."))
    if number.is_integer():
        return str(int(number))
    single = np.float32(number)
    return f"{float(str(single)) if float(single) == number else number:.12g}"


def _label_of(key: str) -> Any:
    if not is_numeric(key):
        return key.removesuffix(" 00:00:00")
    return int(key) if key.lstrip("-").isdecimal() else float(key)


def is_numeric(label: Any) -> bool:
    text = str(label).replace(",", ".")
    try:
        return "_" not in text and math.isfinite(float(text))
    except ValueError:
        return False


def grid_of(
    name: str, shape: Sequence[int], dims: Sequence[Any], labels: Iterable[Iterable[Any] | None]
) -> Grid:
    """Return a grid whose entries are name[0], name[1] and so on, by place or by their numbers."""

    def key(label: Any) -> str:
        text = key_of(label)
        return text[len(name) + 1 : -1] if text.startswith(f"{name}[") else text

    keys = [None if along is None else tuple(map(key, along)) for along in labels]
    numbers = [
        _counted(along or (), 0) or list(range(size))
        for along, size in zip(keys, shape, strict=True)
    ]
    flat = np.arange(math.prod(shape)).reshape(shape)[np.ix_(*numbers)].ravel()
    names = tuple(f"{name}[{k}]" for k in flat.tolist())
    return Grid(names, tuple(shape), tuple(map(str, dims)), tuple(keys))


def in_place(
    name: str, shape: Sequence[int], dims: Sequence[str], labels: Sequence[Sequence[str] | None]
) -> Grid:
    """Return a grid whose entries are numbered by place, whatever their labels."""
    return grid_of(name, shape, dims, [None] * len(shape))._replace(labels=labels)


def indexes_of(values: Any) -> list[Any]:
    """Return the pandas index along each axis, or None for an axis that has no labels."""
    if hasattr(values, "dims"):
        return [values.indexes.get(dimension) for dimension in values.dims]
    return list(getattr(values, "axes", [None] * np.ndim(values)))


def with_indexes(array: Any) -> Any:
    """Return a DataArray whose only coordinate along a dimension, such as lat(y), labels that."""
    for dim in (dim for dim in array.dims if dim not in array.indexes):
        along = [one.to_index() for one in array.coords.values() if one.dims == (dim,)]
        if len(along) == 1 and along[0].is_unique:
            array = array.assign_coords({dim: along[0].to_numpy()})
    return array


def grid_like(name: str, values: Any) -> Grid:
    """Return the grid of an array, a Series, a DataFrame or a DataArray."""
    indexes = indexes_of(values)
    if not hasattr(values, "dims"):  # pandas counts the rows of whatever has no labels
        indexes = [
            None if hasattr(k, "step") and (k.start, k.step) == (0, 1) else k for k in indexes
        ]
    return grid_of(name, np.shape(values), getattr(values, "dims", ()), indexes)


def flattened(
    what: str, values: Any, *, gaps: bool = False
) -> tuple[dict[Any, Any], dict[str, Grid]]:
    """Return a mapping with an entry for each number of its arrays, and the arrays' grids.

    With `gaps`, an entry may be NaN, and a masked one is.
    """
    entries: dict[Any, Any] = {}
    grids = dict(getattr(values, "grids", {})) if isinstance(values, dict) else {}
    for name, value in values.items():
        own = {name: (value := on_host(value))}
        if checks.is_sequence(value):
            numbers = getattr(value, "values", value)
            numbers, missing = _filled(numbers) if gaps else (numbers, False)
            array = np.where(missing, np.nan, checks.finite_array(f"{what}[{name!r}]", numbers))
            grid = grids[name] = grid_like(str(name), value if hasattr(value, "ndim") else array)
            given = dict(zip(grid.names, array.ravel().tolist(), strict=True))
            own = {key: given[key] for key in (f"{name}[{k}]" for k in range(array.size))}
        for key in own.keys() & entries.keys():
            raise InputError(f"{what} gives {key!r} twice; keep one")
        entries |= own
    return entries, grids


def _filled(values: Any) -> tuple[Any, Any]:
    """Return numbers with 0 for the missing ones, and a mask of those."""
    try:
        array = np.ma.asanyarray(values)
        missing = np.ma.getmaskarray(array) | pd.isna(array.data)
        return np.where(missing, 0, array.data), missing
    except (TypeError, ValueError):  # they are no numbers, which the caller will say
        return values, False


def paired(
    what: str, names: Collection[Any], grids: Grids, known: Collection[Any], known_grids: Grids
) -> dict[Any, Any]:
    """Return the one of `known` that each of `names` means, for those that mean any.

    Entries of one variable go by where they lie. Any other name goes by its spelling, or else as a
    label of the only vector that has it.
    """
    found: dict[Any, Any] = {}
    for variable, grid in grids.items():
        other = known_grids.get(variable)
        if len(grids) == len(known_grids) == 1 and "" in (variable, *known_grids):
            (other,) = known_grids.values()
        if other is not None:
            places = grid.places_in(other, f"{what}[{variable!r}]" if variable else what)
            found |= zip(grid.names, (other.names[k] for k in places.tolist()), strict=True)
    known = set(known)
    found = {name: found.get(name, name) for name in names if name in found or name in known}
    if len(found) == len(names):
        return found
    vectors = [grid for grid in known_grids.values() if len(grid.shape) == 1]
    if len(vectors) == 1 and not vectors[0].labels[0] and all(map(is_numeric, names)):
        places_ = numbered(what, list(names), len(vectors[0].names))
        return {name: vectors[0].names[k] for name, k in zip(names, places_, strict=True)}
    meant: dict[str, set[Any]] = {}
    labelled = (
        pair for one in vectors for pair in zip(one.labels[0] or (), one.names, strict=False)
    )
    for key, name in (*((key_of(name), name) for name in known), *labelled):
        meant.setdefault(key, set()).add(name)
    # An entry such as u[a] may be filed under its label alone on the other side.
    own = {
        name: key
        for grid in grids.values()
        if len(grids) == len(grid.shape) == 1 and not known_grids
        for key, name in zip(grid.labels[0] or (), grid.names, strict=False)
    }
    for name in (name for name in names if name not in found):
        if len(options := meant.get(own.get(name) or key_of(name), ())) > 1:
            listed = " or ".join(sorted(map(repr, options)))
            raise InputError(f"{name!r} in {what} could be {listed}; give that name")
        if options:
            (found[name],) = options
    return found


def numbered(what: str, labels: Sequence[Any], size: int) -> list[int]:
    """Return the place of each label among `size` things that have none themselves."""
    keys = list(map(key_of, labels))
    if len(keys) != size:
        raise InputError(
            f"{what} has {len(keys)} labels that are numbers, for {size} entries without labels; "
            "the counts must agree"
        )
    if places := _counted(keys, 0) or _counted(keys, 1):
        return places
    _require_monotonic(what, keys)
    return list(range(size))


def _counted(keys: Sequence[str], first: int) -> list[int] | None:
    """Return the places of labels that count from `first` without a gap, in whatever order."""
    is_count = set(keys) == {str(first + k) for k in range(len(keys))}
    return [int(key) - first for key in keys] if is_count else None


def _require_monotonic(what: str, keys: Sequence[str]) -> None:
    steps = np.diff(np.array(keys, float))
    if (steps < 0).any() and (steps > 0).any():
        raise InputError(
            f"the labels of {what} are out of order, and do not number its entries from 0; sort "
            "them, or pass .to_numpy() to take them as they stand"
        )


def places_of(what: str, own: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the place of each label among others. Numbers may differ as single precision does."""
    if tuple(own) == tuple(wanted):
        return list(range(len(own)))
    places = {key: k for k, key in enumerate(wanted)}
    if set(own) - places.keys() and all(map(is_numeric, (*own, *wanted))):
        numbers = np.array(wanted, float)
        near = min(
            1e-6 * np.abs(numbers).max(), np.diff(np.sort(numbers)).min(initial=np.inf) / 100
        )
        for key in set(own) - places.keys():
            if (gaps := np.abs(numbers - float(key))).min() <= near:
                places[key] = int(gaps.argmin())
    for key in (key for key in own if key not in places):
        raise InputError(
            f"{what} has the label {key}, which is not one of {listed(wanted)}; its own are "
            f"{listed(own)}"
        )
    if len(set(wanted)) < len(wanted) or len({places[key] for key in own}) < len(own):
        raise InputError(f"{what} cannot be paired by its labels, since they repeat")
    return [places[key] for key in own]


def listed(keys: Sequence[str]) -> str:
    return ", ".join(keys[:8]) + (", ..." if len(keys) > 8 else "")
