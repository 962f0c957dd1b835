"""A model's state as its user holds it, of any structure and precision, and as a row of numbers.

A row has the leaves in turn, in double precision. If any function asks for the time, that is the
row's last number, so that it goes wherever the state goes.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.functions import trees
from leastbias._methods.functions.layout import Layout
from leastbias._support import checks, selection
from leastbias._support.arrays import as_type, is_being_traced, namespace
from leastbias._support.checks import Array, Variables
from leastbias.errors import InputError

_RUNS_OWN_NAMES = ("state", "position", "xi", "member", "time", "component", "field", "part")


@dataclass(frozen=True)
class Leaf:
    """One array of a state."""

    name: str  # as the user knows it
    variable: str  # in a run
    shape: tuple[int, ...]
    dtype: str

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.shape, self.dtype.startswith("complex"))

    @property
    def is_float(self) -> bool:
        return self.dtype.startswith(("float", "complex"))

    @property
    def stored_type(self) -> str:
        return {"complex128": "float64", "complex64": "float32"}.get(self.dtype, self.dtype)

    @property
    def dimensions(self) -> tuple[str, ...]:
        if self.variable == "state":
            return self.layout.dimensions
        axes = (f"{self.variable}_axis_{axis}" for axis in range(len(self.shape)))
        return (*axes, "part") if self.layout.is_complex else (*axes,)

    def in_precision(self, *, single: bool) -> "Leaf":
        kinds = ("float32", "complex64") if single else ("float64", "complex128")
        return replace(self, dtype=kinds[self.layout.is_complex]) if self.is_float else self


@dataclass(frozen=True)
class StateLayout:
    leaves: tuple[Leaf, ...]
    structure: trees.Node | None = None  # None if the state is one array
    is_timed: bool = False

    @classmethod
    def of_array(cls, shape: tuple[int, ...], dtype: np.dtype) -> "StateLayout":
        """Whole numbers are taken for floats here, as in a start of [0, 1]."""
        name = dtype.name if dtype.kind in "fc" else "float64"
        leaf = Leaf("state", "state", shape, name)
        return cls((leaf.in_precision(single=name in ("float16", "float32", "complex64")),))

    @classmethod
    def of_tree(cls, tree: Any, leading: int, taken: Collection[str]) -> "StateLayout":
        """The first `leading` axes count members, and a run has the `taken` names for other
        uses."""
        structure, leaves = trees.structure_of(tree), list[Leaf]()
        for name, value in zip(
            trees.names_in(structure), trees.leaves_of(structure, tree), strict=True
        ):
            dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
            if getattr(dtype, "kind", "?") not in "biufc":
                raise InputError(
                    f"the state's {name!r} holds {dtype}, and not numbers. For random numbers, "
                    "give step a parameter named rng, or key under JAX"
                )
            variable = name
            while not variable[:1].isalpha() or variable in (
                *_RUNS_OWN_NAMES,
                *taken,
                *(leaf.variable for leaf in leaves),
            ):
                variable = f"state_{variable}"
            leaves.append(Leaf(name, variable, np.shape(value)[leading:], dtype.name))
        if not any(leaf.is_float for leaf in leaves):
            raise InputError("the state has no floats to force; write 1.0 in place of 1")
        return cls(tuple(leaves), structure)

    def in_precision(self, *, single: bool) -> "StateLayout":
        return replace(self, leaves=tuple(leaf.in_precision(single=single) for leaf in self.leaves))

    @cached_property
    def columns(self) -> list[slice]:
        """Those of each leaf in a row."""
        ends = itertools.accumulate((leaf.layout.size for leaf in self.leaves), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def size(self) -> int:
        return self.columns[-1].stop + self.is_timed

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """That of one state, as the workflows carry it."""
        whole = self.structure is None and not self.is_timed
        return self.leaves[0].layout.stored_shape if whole else (self.size,)

    @cached_property
    def array(self) -> Layout | None:
        """The layout of the state, if a row holds one array in double precision and no more."""
        is_one = self.structure is None and not self.is_timed and not self.is_single
        return self.leaves[0].layout if is_one else None

    @cached_property
    def is_plain(self) -> bool:
        """Whether a row is just what the user's functions take."""
        return self.array is not None and len(self.array.shape) == 1 and not self.array.is_complex

    @cached_property
    def is_single(self) -> bool:
        """Whether no leaf is in double precision."""
        return all(leaf.stored_type != "float64" for leaf in self.leaves)

    @cached_property
    def rounding(self) -> float:
        """The relative rounding error of the least precise leaf."""
        return max(float(np.finfo(leaf.dtype).eps) for leaf in self.leaves if leaf.is_float)

    def chosen(self, option: str, names: Any) -> list[int]:
        """Return the numbers of the leaves that an option names, by themselves or by a branch."""
        found: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            exact = [k for k, leaf in enumerate(self.leaves) if name in (leaf.name, leaf.variable)]
            below = [k for k, leaf in enumerate(self.leaves) if leaf.name.startswith(f"{name}_")]
            if not exact and not below:
                checks.choice(f"each of {option}", name, (leaf.name for leaf in self.leaves))
            found += exact or below
        if not found:
            raise InputError(f"{option} must name at least one field of the state")
        return sorted(set(found))

    def floats(self, leaves: Sequence[int] | None = None) -> np.ndarray:
        """Return a mask of the columns of those leaves, or of all, that hold floats."""
        mask = np.zeros(self.size, bool)
        for k in range(len(self.leaves)) if leaves is None else leaves:
            mask[self.columns[k]] = self.leaves[k].is_float
        return mask

    def column_name(self, column: int) -> str:
        leaf, span = next(pair for pair in self._spans() if column < pair[1].stop)
        index = np.unravel_index(column - span.start, leaf.layout.stored_shape)[: len(leaf.shape)]
        return f"{leaf.name}[{', '.join(map(str, index))}]" if leaf.shape else leaf.name

    def at_time(self, rows: Array, time: Any) -> Array:
        """Return the rows with a time, or one for each, if they have any."""
        if not self.is_timed:
            return rows
        xp = namespace(rows)
        times = xp.broadcast_to(xp.asarray(time, rows.dtype).reshape(-1, 1), (len(rows), 1))
        return xp.concatenate([rows[:, :-1], times], axis=1)

    def natural(self, rows: Array) -> Any:
        """Return rows (..., column) in the user's form."""
        arrays = (
            as_type(leaf.layout.natural(rows[..., span]), leaf.dtype)
            for leaf, span in self._spans()
        )
        return trees.rebuilt(self.structure, arrays)

    def flat(self, what: str, tree: Any, like: Array, *, is_rate: bool = False) -> Array:
        """Return a tree as rows `like` others, at the time 0. A rate may leave leaves out."""
        xp, lead, parts = namespace(like), like.shape[:-1], []
        for leaf, value in zip(
            self.leaves, self.leaves_in(what, tree, whole=not is_rate), strict=True
        ):
            whole = (*lead, *leaf.shape)
            value = xp.asarray(0.0 if value is None else value)
            if is_rate and not value.ndim and self.structure is not None:
                value = xp.broadcast_to(value, whole)
            if value.shape != whole:
                place = "" if self.structure is None else f" in {leaf.name!r}"
                raise InputError(
                    f"{what} must return the shape of the states{place}, {whole}, but it returned "
                    f"{value.shape}. For a function of one member, give batched=False"
                )
            if (value.dtype.kind == "c" and not leaf.layout.is_complex) or (
                value.dtype.kind == "f" and not (leaf.is_float or is_rate)
            ):
                raise InputError(
                    f"{what} returns {value.dtype} in {leaf.name!r}, which start gives as "
                    f"{leaf.dtype}; start with the type that the model uses"
                )
            if leaf.layout.is_complex:
                value = xp.stack([value.real, value.imag], axis=-1)
            parts.append(as_type(value.reshape((*lead, leaf.layout.size)), like.dtype))
        if self.is_timed:
            parts.append(xp.zeros((*lead, 1), like.dtype))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def rows_like(self, what: str, tree: Any) -> tuple[Array, tuple[int, ...]]:
        """Return one state or many as rows, which JAX may be tracing, and the shape of the
        members."""
        values = self.leaves_in(what, tree)
        shapes = zip(self.leaves, map(np.shape, values), strict=True)
        lead = max(
            (shape[: max(0, len(shape) - len(leaf.shape))] for leaf, shape in shapes), key=len
        )
        arrays = [value for value in values if type(value).__module__.startswith("jax")]
        if not any(map(is_being_traced, arrays)):
            rows = self.checked(what, tree)
            if math.prod(lead) != len(rows):
                lead = (len(rows),) if len(rows) > 1 else ()
            return rows, lead
        like = as_type(namespace(arrays[0]).zeros((*lead, 0)), np.float64)
        return self.flat(what, tree, like).reshape(-1, self.size), lead

    def checked(self, what: str, values: Any) -> Array:
        """Return one state or many, as finite rows at the time 0."""
        is_rows = isinstance(values, np.ndarray) and values.shape[1:] == (self.size,)
        if is_rows and (self.structure is not None or self.is_timed):
            parts = [checks.finite_array(what, values[:, : self.columns[-1].stop])]
        elif self.structure is None:
            parts = [self.leaves[0].layout.checked(what, values)]
        else:
            given = (
                [values.get(leaf.variable) for leaf in self.leaves]
                if isinstance(values, xr.Dataset)
                else self.leaves_in(what, values)
            )
            pairs = zip(self.leaves, given, strict=True)
            parts = [
                leaf.layout.checked(f"{leaf.name!r} of {what}", value) for leaf, value in pairs
            ]
        members = max(map(len, parts))
        if {len(part) for part in parts} - {1, members}:
            raise InputError(f"the fields of {what} have different numbers of members")
        if self.is_timed:
            parts.append(np.zeros((1, 1)))
        return np.hstack([np.broadcast_to(part, (members, part.shape[1])) for part in parts])

    def variables(self, states: Array, keep: list[int] | None) -> Variables:
        """Return what a run stores of states (member, time, ...): some components, or some
        leaves."""
        rows, variables = states.reshape(*states.shape[:2], -1), Variables()
        for k, (leaf, span) in enumerate(self._spans()):
            values = rows[..., span].reshape(*rows.shape[:2], *leaf.layout.stored_shape)
            if keep is not None and self.structure is None:
                values = values[:, :, keep]
            elif keep is not None and k not in keep:
                continue
            variables[leaf.variable] = (
                ("member", "time", *leaf.dimensions),
                as_type(values, leaf.stored_type),
            )
        return variables

    def rows_of(self, run: xr.Dataset) -> Array:
        """Return the rows (member, time, column) that a run stores."""
        stored = [selection.variable(run, leaf.variable) for leaf in self.leaves]
        parts = [values.to_numpy().reshape(*values.shape[:2], -1) for values in stored]
        if self.is_timed:
            parts.append(
                np.broadcast_to(stored[0]["time"].to_numpy()[:, None], (*parts[0].shape[:2], 1))
            )
        return np.concatenate(parts, axis=-1, dtype=float)

    def coordinates(self, keep: list[int] | None) -> Variables:
        if self.structure is None:
            return self.leaves[0].layout.coordinates(keep)
        kept = self.leaves if keep is None else [self.leaves[k] for k in keep]
        has_parts = any(leaf.layout.is_complex for leaf in kept)
        return {"part": (("part",), ["real", "imag"])} if has_parts else {}

    def settings(self) -> dict[str, Any]:
        if self.structure is None:
            settings = self.leaves[0].layout.settings() | (
                {"single": True} if self.is_single else {}
            )
        else:
            settings = {
                "leaves": {leaf.variable: [leaf.dtype, *leaf.shape] for leaf in self.leaves}
            }
        return settings | ({"timed": True} if self.is_timed else {})

    def _spans(self) -> Iterator[tuple[Leaf, slice]]:
        return zip(self.leaves, self.columns, strict=True)

    def leaves_in(self, what: str, tree: Any, *, whole: bool = True) -> list[Any]:
        try:
            leaves = trees.leaves_of(self.structure, tree)
        except (ValueError, TypeError):
            leaves = []
        if tree is None or not leaves or (whole and any(leaf is None for leaf in leaves)):
            names = ", ".join(leaf.name for leaf in self.leaves)
            found = list(tree) if isinstance(tree, dict) else type(tree).__name__
            raise InputError(
                f"{what} must have the structure of the state, with {names}, not {found}"
            )
        return leaves
