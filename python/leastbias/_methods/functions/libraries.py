"""What the array API leaves to each library: derivatives, compilation, and where arrays live."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._support import checks
from leastbias._support.arrays import is_jax, is_tensor, product
from leastbias._support.checks import Array
from leastbias.errors import InputError

Fields: TypeAlias = tuple[Any, ...]  # real arrays, all with an axis of members first or all without
Function: TypeAlias = Callable[[Fields], Any]  # which returns (..., entry)
Carry = TypeVar("Carry")

NAMES = "numpy", "jax", "torch"


class Library:
    """NumPy's way, which the others override."""

    name = "numpy"
    xp: Any = np
    product = staticmethod(product)

    def pullback(self, function: Function, fields: Fields, weights: Any, steps: Fields) -> Fields:
        """Return the gradient of Σ weights × function, for each member of the weights.

        Differences go by the sizes `steps`. Here one state may serve all the members.
        """
        rows, lead = as_rows(fields, steps), weights.shape[:-1]
        gradient = np.empty((math.prod(lead), rows.shape[1]))
        for column, slopes in partials(function, rows, steps):
            gradient[:, column] = calculus.dot(slopes, weights)
        return tuple(one.reshape(lead + one.shape[1:]) for one in as_fields(gradient, steps))

    def derivative(self, function: Function, fields: Fields, push: Fields, steps: Fields) -> Any:
        """Return how fast a push changes a function, for each member."""
        sizes = np.max([_largest(*pair) for pair in zip(push, steps, strict=True)], axis=0)
        sizes = np.where(sizes > 0, sizes, 1)

        def at(share: float) -> Any:  # in the state's precision, since a large one has no room
            units = (u / sizes.reshape(-1, *[1] * (u.ndim - 1)).astype(u.dtype) for u in push)
            return function(tuple(x + share * u for x, u in zip(fields, units, strict=True)))

        step = calculus.DIFFERENCE
        return sizes[:, None] * ((at(step) - at(-step)) / (2 * step))

    def mapped(self, function: Callable[..., Fields], *arrays: Any) -> Fields:
        """Apply a function to each member of some arrays."""
        return tuple(map(np.array, zip(*map(function, *arrays), strict=True)))

    def when(self, flag: Any, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Change something if a flag is true, or None."""
        return change(carry) if flag is None or flag else carry

    def solve(self, matrices: Any, columns: Any) -> Any:
        return self.xp.linalg.solve(matrices, columns)

    def whole(self, array: Any) -> Any:
        """Return a small array that is to be reshaped, however it was shared among devices."""
        return array

    def compiler(self) -> Callable[..., Callable[..., Any]]:
        """Return what prepares a function, given whether all its calls together are brief."""
        # A state that blows up is reported by the review.
        return lambda function, is_brief=False: np.errstate(all="ignore")(function)

    def context(self, *, is_double: bool) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which a state of another library keeps its digits."""
        return contextlib.nullcontext()

    def untracked(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which no derivative is recorded."""
        return contextlib.nullcontext()

    def outside_traces(self, work: Callable[[], Carry]) -> Carry:
        """Do work whose result is kept, and so must not belong to the trace that asked for it."""
        return work()

    def explained(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a user's function, and say what to change if this library cannot run it."""
        return function(*arguments)

    def shape_of(self, function: Callable[..., Any], argument: Any) -> tuple[int, ...]:
        """Try a function as a compiler would see it."""
        return tuple(function(argument).shape)

    def is_traced(self, array: Any) -> bool:
        return False

    def constant(self, array: Any) -> Any:
        """Return an array through which no derivative passes."""
        return array

    def dtype_of(self, array: Any) -> np.dtype:
        return np.asarray(array).dtype

    def place_of(self, array: Any, axes: int) -> Any:
        """Return where the last axes of an array live."""
        return None

    def placed(self, array: Any, dtype: Any = None, place: Any = None) -> Any:
        """Return an array of the host, whose last axes are to live in a place."""
        return np.asarray(array, dtype)

    def like(self, array: Any, other: Any) -> Any:
        """Return an array that lives where another does, in its type."""
        return array

    def fetched(self, arrays: Carry) -> Carry:
        """Return nested tuples of small arrays, on the host if one wait can serve them all."""
        return arrays

    def on_host(self, array: Any) -> np.ndarray:
        return np.asarray(array)


def as_rows(fields: Fields, shaped: Fields) -> Array:
    """Return (member, column), from fields that end in the shapes of some others."""
    parts = [np.reshape(one, (-1, like.size)) for one, like in zip(fields, shaped, strict=True)]
    return np.concatenate(parts, axis=1, dtype=float)


def as_fields(rows: Array, shaped: Fields) -> Fields:
    fields, end = [], 0
    for like in shaped:
        begin, end = end, end + math.prod(like.shape)
        fields.append(rows[:, begin:end].reshape(len(rows), *like.shape))
    return tuple(fields)


def partials(function: Function, rows: Array, steps: Fields) -> Iterator[tuple[int, Array]]:
    """Yield each column, and the central differences (member, entry) along it."""
    return calculus.partials(lambda rows: function(as_fields(rows, steps)), _nonzero(steps), rows)


def _largest(push: Array, steps: Array) -> Array:
    """Return how many steps the furthest component of each member moves."""
    return np.abs(push / np.where(steps > 0, steps, 1)).reshape(len(push), -1).max(axis=1)


def _nonzero(steps: Fields) -> Array:
    row = as_rows(steps, steps)[0]
    return np.where(row > 0, row, 1)


_LIBRARIES = {"numpy": Library()}
_BY_TYPE: dict[type, Library] = {}


def library_named(name: str) -> Library:
    if name not in _LIBRARIES:
        checks.choice("backend", name, NAMES)
        try:
            module = importlib.import_module(f"leastbias._methods.functions.{name}_library")
        except ImportError as error:
            raise InputError(
                f"backend={name!r} needs that package ({error}); run `pip install -U {name}`, or "
                "leave backend= out"
            ) from None
        _LIBRARIES[name] = module.LIBRARY
    return _LIBRARIES[name]


def library_of(array: Any) -> Library:
    """It is asked several times in each step."""
    if (library := _BY_TYPE.get(type(array))) is None:
        name = "torch" if is_tensor(array) else "jax" if is_jax(array) else "numpy"
        library = _BY_TYPE[type(array)] = library_named(name)
    return library


def total(arrays: Any) -> Any:
    """Return a sum that does not begin by adding 0, which costs a pass over an array."""
    return functools.reduce(lambda first, second: first + second, arrays)
