"""A user's state as real arrays that stay in their own library, and their functions of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.functions import trees
from leastbias._methods.functions.land import Land
from leastbias._methods.functions.libraries import Fields, Library, library_of
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.arrays import as_type, complex_from
from leastbias._support.checks import Array
from leastbias.errors import InputError


class State(NamedTuple):
    fields: Fields  # those that are forced. A complex array makes two.
    rest: Fields = ()  # the leaves that ride along
    dates: tuple[Any, ...] = ()  # the time, once for each period by which it is reduced
    lead: tuple[int, ...] = ()  # (members,), if the arrays begin with that axis
    single: "State | None" = None  # of which all the members are copies

    def with_fields(self, fields: Fields) -> "State":
        """Differences may have several copies of each member, in turn."""
        lead = fields[0].shape[: fields[0].ndim - self.fields[0].ndim + len(self.lead)]
        if lead == self.lead:
            return State(fields, self.rest, self.dates, lead)
        rest = (np.resize(one, lead + one.shape[len(self.lead) :]) for one in self.rest)
        dates = (np.resize(date, lead) if np.ndim(date) else date for date in self.dates)
        return State(fields, tuple(rest), tuple(dates), lead)


def layout_of(x: Any, leading: int, order: Sequence[str] = ()) -> StateLayout:
    """Return the layout of a state in any library. Its dicts take the `order` of some variables."""
    structure = trees.structure_of(x)
    blanks = (
        np.broadcast_to(np.zeros((), library_of(leaf).dtype_of(leaf)), np.shape(leaf))
        for leaf in trees.leaves_of(structure, x)
    )
    blank = trees.rebuilt(structure, blanks)
    if structure is None:
        if blank.dtype.kind not in "biufc":
            raise InputError(f"the state must be numbers, or a dict of arrays, not {x!r}")
        return StateLayout.of_array(blank.shape[leading:], blank.dtype)
    names = [leaf.variable for leaf in StateLayout.of_tree(blank, leading, ()).leaves]
    if sorted(names) == sorted(order):
        structure = trees.ranked(structure, map(order.index, names))[0]
        blank = trees.rebuilt(structure, iter(trees.leaves_of(structure, blank)))
    layout = StateLayout.of_tree(blank, leading, ())
    widened = (
        one.in_precision(single=True) if one.dtype == "float16" else one for one in layout.leaves
    )
    return replace(layout, leaves=tuple(widened))


class Form:
    """Converts between a state's leaves, its `State`, and rows on the host."""

    def __init__(
        self,
        layout: StateLayout,
        forced: Sequence[int],
        library: Library,
        places: Sequence[Any],
        land: Land | None = None,
    ) -> None:
        """`forced` are the numbers of some leaves, and `places` say where each leaf lives."""
        self.layout, self.forced, self.library, self.places = layout, forced, library, places
        self.land = land
        self.dtype = np.dtype("f4" if layout.is_single and library.name != "numpy" else "f8")
        self._is_complex = [leaf.layout.is_complex for leaf in layout.leaves]
        self._riding = [k for k in range(len(layout.leaves)) if k not in forced]
        self._dtypes = [np.dtype(leaf.dtype) for leaf in layout.leaves]
        # The leaf of each field, and which of its parts the field is.
        self.parts = [(k, part) for k in forced for part in range(1 + self._is_complex[k])]

    def leaves(self, x: Any) -> tuple[list[Any], tuple[int, ...]]:
        """Return a state's leaves as they are, and the shape of its members."""
        layout = self.layout
        leaves = [x] if layout.structure is None else layout.leaves_in("the state", x)
        shapes = [one.shape if hasattr(one, "shape") else np.shape(one) for one in leaves]
        lead = tuple(shapes[0][: len(shapes[0]) - len(layout.leaves[0].shape)])
        for leaf, shape in zip(layout.leaves, shapes, strict=True):
            if shape != lead + leaf.shape:
                raise InputError(
                    f"{leaf.name!r} has the shape {tuple(shape)}, but the correction was made with "
                    f"{leaf.shape} for each member"
                )
        return leaves, lead

    def state(self, leaves: Sequence[Any], dates: tuple[Any, ...]) -> State:
        leaves = [as_type(*pair) for pair in zip(leaves, self._dtypes, strict=True)]
        lead = leaves[0].shape[: leaves[0].ndim - len(self.layout.leaves[0].shape)]
        return State(self._split(leaves), tuple(leaves[k] for k in self._riding), dates, lead)

    def joined(self, fields: Fields, rest: Fields) -> list[Any]:
        """Return the leaves, each in its own type."""
        own, others, leaves = iter(fields), iter(rest), []
        for k, dtype in enumerate(self._dtypes):
            leaf = next(others if k in self._riding else own)
            if self._is_complex[k] and k not in self._riding:
                leaf = complex_from(leaf, next(own))
            leaves.append(as_type(leaf, dtype))
        return leaves

    def tree(self, leaves: Sequence[Any]) -> Any:
        return trees.rebuilt(self.layout.structure, iter(leaves))

    def rates(self, label: str, tree: Any, state: State, entries: tuple[int, ...] = ()) -> Fields:
        """Return the fields of what a function returned, which may leave leaves out.

        A Jacobian has axes of `entries` after the members.
        """
        layout, xp = self.layout, self.library.xp
        leaves = layout.leaves_in(label, tree, whole=False)
        for k in self.forced:
            leaf, value = layout.leaves[k], self._array(0.0 if leaves[k] is None else leaves[k])
            whole = (*state.lead, *entries, *leaf.shape)
            if not value.ndim and layout.structure is not None:
                value = xp.broadcast_to(value, whole)
            if value.shape != whole:
                raise InputError(
                    f"{label} must return the shape {whole} for {leaf.name!r}, but it returned "
                    f"{tuple(value.shape)}"
                )
            if self._is_complex[k]:
                value = as_type(value, leaf.dtype)
            elif self.library.dtype_of(value).kind == "c":
                raise InputError(
                    f"{label} returns complex numbers for {leaf.name!r}, which is real"
                )
            leaves[k] = value
        fields = self._split(leaves)
        return fields if entries else tuple(map(self.library.like, fields, state.fields))

    def values(self, label: str, result: Any) -> Any:
        """Return what an observable returned, in the precision of the sums."""
        if self.land and isinstance(result, np.ma.MaskedArray):
            result = result.filled(np.nan)
        result = self._array(result)
        if (dtype := self.library.dtype_of(result)).kind != "f":
            raise InputError(f"{label} must return real numbers as floats, not {dtype}")
        if self.library.name == "numpy" and dtype.itemsize < 8 and self.layout.rounding < 1e-10:
            raise InputError(
                f"{label} must return float64, as the state is, and not {dtype}; if it uses "
                "jax.numpy, give backend='jax'"
            )
        return as_type(result, self.dtype)

    def on_host(self, leaves: Sequence[Any]) -> Array:
        """Return rows (member, column) in the state's precision, at the time 0, with 0 on land."""
        layout = self.layout
        arrays = [library_of(leaf).on_host(leaf) for leaf in leaves]
        members = arrays[0].size // math.prod(layout.leaves[0].shape)
        rows = np.zeros((members, layout.size), "f4" if layout.is_single else "f8")
        for array, span, is_complex in zip(arrays, layout.columns, self._is_complex, strict=True):
            for k, part in enumerate((array.real, array.imag) if is_complex else (array,)):
                rows[:, span][:, k :: 1 + is_complex] = part.reshape(members, -1)
        if self.land:
            rows[:, self.land.columns] = 0
        return rows

    def from_host(self, rows: Array) -> list[Any]:
        """Return the leaves of one row or many, where the state's live."""
        layout, rows = self.layout, self.land.put_back(rows) if self.land else rows
        return [
            self.library.placed(leaf.layout.natural(rows[..., span]), leaf.dtype, place)
            for leaf, span, place in zip(layout.leaves, layout.columns, self.places, strict=True)
        ]

    def fields_of(self, row: np.ndarray) -> list[np.ndarray]:
        """Return views of a row on the host."""
        layout = self.layout
        return [
            row[layout.columns[k]][part :: 1 + self._is_complex[k]].reshape(layout.leaves[k].shape)
            for k, part in self.parts
        ]

    def placed(self, fields: Sequence[np.ndarray]) -> Fields:
        """Return fields of the host, where the state's live and in their type."""
        return tuple(
            self.library.placed(field, self.layout.leaves[k].stored_type, self.places[k])
            for field, (k, _) in zip(fields, self.parts, strict=True)
        )

    def small(self, array: Any, dtype: Any = None) -> Any:
        """Return an array of the host that every device is to have."""
        place = self.places[0] if self.library.name == "torch" else None
        return self.library.placed(array, dtype or self.dtype, place)

    def _array(self, value: Any) -> Any:
        if self.library.name == "numpy":
            return np.asarray(value)
        if library_of(value) is self.library:
            return value
        return self.library.xp.asarray(value) if self.library.name == "jax" else self.small(value)

    def _split(self, leaves: Sequence[Any]) -> Fields:
        return tuple(
            leaves[k] if not self._is_complex[k] else leaves[k].imag if part else leaves[k].real
            for k, part in self.parts
        )


@dataclass(frozen=True)
class TreeFunction:
    """A user's function, called with their own tree, on one member or on many as it was written."""

    label: str
    function: Callable[..., Any]
    form: Form
    batched: bool | None  # None if it takes either
    date: int | None  # which of a state's dates it gets

    def __call__(
        self,
        state: State,
        read: Callable[[Any, State], Fields],
        arguments: Callable[[Any, State, Fields], tuple[Any, ...]] = lambda x, *_: (x,),
        others: Fields = (),
    ) -> Fields:
        """`arguments` makes those from the tree and some `others`, and `read` takes the result."""
        library, dates = self.form.library, () if self.date is None else (state.dates[self.date],)
        if self.batched is None:
            return self._call(state, read, arguments, others, dates)
        xp, split = library.xp, len(state.fields)
        dates = tuple(xp.broadcast_to(self._time(date), state.lead) for date in dates)
        if self.batched == bool(state.lead):
            return self._call(state, read, arguments, others, dates)
        end = split + len(state.rest)

        def reshaped(*arrays: Any) -> Fields:
            one = State(arrays[:split], arrays[split:end], (), (1,) if self.batched else ())
            times = arrays[end + len(others) :]
            return self._call(one, read, arguments, arrays[end : end + len(others)], times)

        arrays = *state.fields, *state.rest, *others, *dates
        if state.lead:
            return library.mapped(reshaped, *arrays)
        return tuple(result[0] for result in reshaped(*(one[None] for one in arrays)))

    def _time(self, date: Any) -> Any:
        library = self.form.library
        if library_of(date) is library or library.name == "jax":
            return library.xp.asarray(date)
        return self.form.small(date, float)

    def _call(
        self, state: State, read: Any, arguments: Any, others: Fields, dates: tuple[Any, ...]
    ) -> Fields:
        form = self.form
        leaves = form.joined(state.fields, state.rest)
        if form.land and form.library.name == "numpy":
            leaves = form.land.masked(leaves)
        given = arguments(form.tree(leaves), state, others)
        function = self.function
        if dates:
            time = dates[0][()] if isinstance(dates[0], np.ndarray) else dates[0]
            return read(form.library.explained(self.label, lambda: function(*given, t=time)), state)
        return read(form.library.explained(self.label, function, *given), state)
