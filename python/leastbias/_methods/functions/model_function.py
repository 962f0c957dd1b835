"""A user's function, which gets what its parameters ask for, as a function of rows."""

import contextlib
import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from array_api_compat import is_jax_array

from leastbias._methods.functions.backends import Backend
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._methods.functions.user_function import UserFunction
from leastbias._support.arrays import as_type, namespace
from leastbias._support.checks import Array
from leastbias.errors import InputError

_RANDOM = {"numpy": "rng", "jax": "key"}


@dataclass(frozen=True)
class Parameters:
    """What a function takes besides the state."""

    time: bool = False
    random: str | None = None  # the name under which it takes random numbers
    # That of one more, such as a step's length; "" if it goes by position.
    second: str | None = None

    @classmethod
    def of(cls, function: Any, second: str | None = None) -> "Parameters":
        """`second` is the usual name of the one further argument that the function may take."""
        try:
            listed = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # compiled code need not say
            return cls(second=second and "")
        rest = [p for p in listed[1:] if p.kind is not p.VAR_KEYWORD]
        required = [p.name for p in rest if p.default is p.empty]
        special = [name for name in required if name in ("t", *_RANDOM.values())]
        others = [p for p in rest if p.name not in special]
        if not second:
            found = None
        elif (listed and listed[0].kind is listed[0].VAR_POSITIONAL) or (
            others
            and others[0] is rest[0]
            and others[0].kind is not others[0].KEYWORD_ONLY
            and (not special or others[0].default is others[0].empty)
        ):
            found = ""
        else:
            found = next((p.name for p in others if p.name == second or p.name in required), None)
        return cls("t" in special, next((name for name in special if name != "t"), None), found)


BY_LENGTH = Parameters(second="")  # as in step(x, dt)


def _usual(result: str) -> Parameters:
    return BY_LENGTH if result == "state" else Parameters()


@dataclass(frozen=True)
class ModelFunction:
    label: str
    function: Any
    parameters: Parameters
    layout: StateLayout
    batched: bool
    result: Literal["values", "rate", "state"]
    converts: bool = True  # whether a result in another type is taken, or left to be refused

    def __call__(self, rows: Array, second: Any = None, seeds: Array | None = None) -> Any:
        """`second` is a time, one for each member, or other rows. `seeds` has one for each."""
        if type(rows) is np.ndarray and self._is_simple:
            return self._on_array(rows, second)
        if self.batched:
            return self._call(rows, second, self._random(seeds, rows))
        each = np.ndim(second) > 0
        if is_jax_array(rows):
            import jax

            def one(row: Array, other: Any, seed: Any) -> Any:
                return self._call(row, other, self._random(seed, row))

            return jax.vmap(one, (0, 0 if each else None, 0))(rows, second, seeds)
        rng, others = self._random(seeds, rows), second if each else [second] * len(rows)
        return np.array([self._call(*pair, rng) for pair in zip(rows, others, strict=True)])

    @cached_property
    def _is_simple(self) -> bool:
        return bool(self.layout.array) and self.parameters == _usual(self.result)

    def _on_array(self, rows: Array, time: Any) -> Any:
        """The usual case, in which a call must cost next to nothing beside a small model's."""
        array = self.layout.leaves[0].layout
        states = array.natural(rows)
        given = (states, time) if self.result == "state" else (states,)
        if self.batched:
            result = self.function(*given)
        else:
            columns = (states, *(np.broadcast_to(one, len(rows)) for one in given[1:]))
            result = np.array(list(map(self.function, *columns)))
        if type(result) is np.ndarray:
            if self.result == "values" and result.dtype == rows.dtype:
                return result
            if self.result != "values" and (result.shape, result.dtype) == (
                states.shape,
                states.dtype,
            ):
                return array.flat(result)
        return self._as_rows(result, rows)

    def _random(self, seeds: Any, rows: Array) -> Any:
        """The first seed's bits start the stream, so it follows from the run's seed and the
        step."""
        if not self.parameters.random:
            return None
        if not is_jax_array(rows):
            return np.random.Generator(np.random.SFC64(seeds[:1].view(np.uint64)))
        import jax

        bits = jax.lax.bitcast_convert_type(seeds.ravel()[0], np.uint32)
        return jax.random.wrap_key_data(bits, impl="threefry2x32")

    def _call(self, rows: Array, second: Any, random: Any) -> Any:
        layout, takes = self.layout, self.parameters
        precision = np.float32 if layout.is_single else np.float64
        arguments, keywords = [layout.natural(rows)], {}
        if np.ndim(second) == rows.ndim:
            second = layout.natural(second)
        elif second is not None and is_jax_array(second):
            second = as_type(second, precision)
        if takes.second == "":
            arguments.append(second)
        elif takes.second:
            keywords[takes.second] = second
        if takes.time:
            keywords["t"] = (
                as_type(rows[..., -1], precision) if is_jax_array(rows) else rows[..., -1][()]
            )
        if takes.random:
            keywords[takes.random] = random
        with self._own_precision(rows):
            result = self.function(*arguments, **keywords)
        return self._as_rows(result, rows)

    def _own_precision(self, rows: Array) -> contextlib.AbstractContextManager[Any]:
        """A model in single precision was written for JAX's default, in which new arrays are so."""
        if not (self.layout.is_single and is_jax_array(rows)):
            return contextlib.nullcontext()
        import jax

        return jax.enable_x64(False)

    def _as_rows(self, result: Any, rows: Array) -> Any:
        layout, xp = self.layout, namespace(rows)
        if not self.converts:
            result, array = xp.asarray(result), layout.leaves[0].layout
            if self.result == "values":
                return result
            if result.shape == (*rows.shape[:-1], *array.shape):
                return array.flat(result).reshape(rows.shape)
        if self.result == "values" or layout.structure is None:
            is_jax = not is_jax_array(rows) and type(result).__module__.startswith("jax")
            result = xp.asarray(result)
            # UserFunction refuses what has lost its digits unasked, and names the remedy.
            is_unasked = rows.dtype != np.float32 and (is_jax or layout.rounding < 1e-10)
            if result.dtype == np.float32 and is_unasked:
                fits = self.result != "values" and result.size == rows.size
                return result.reshape(rows.shape) if fits else result
            if self.result == "values":
                return as_type(result, rows.dtype) if result.dtype.kind == "f" else result
            if result.shape == rows.shape and result.dtype.kind == "f" and not layout.is_timed:
                return as_type(result, rows.dtype)
        return layout.flat(self.label, result, rows, is_rate=self.result == "rate")


@dataclass(frozen=True)
class Binder:
    """Turns a user's functions into checked functions of rows, on one back end.

    A `DrivenSystem`'s get what their parameters' names ask for. Those of a `System` are `strict`:
    they take their arguments by position, and must return double precision.
    """

    backend: Backend
    layout: StateLayout
    batched: bool
    strict: bool = False

    def __call__(self, label: str, function: Any, *, vector: bool) -> UserFunction:
        takes = Parameters() if self.strict else Parameters.of(function)
        if takes.random:
            raise InputError(
                f"{label} takes {takes.random}, but only step= may draw random numbers"
            )
        return self._bound(label, function, takes, "rate" if vector else "values")

    def step(
        self, function: Any, takes: Parameters = BY_LENGTH, label: str = "step"
    ) -> UserFunction:
        """Return a function of the rows and a time, and of seeds if it draws random numbers."""
        wanted = _RANDOM[self.backend.name]
        if takes.random not in (None, wanted):
            raise InputError(
                f"step takes {takes.random}, but under backend={self.backend.name!r} its random "
                f"numbers come as {wanted}; rename the parameter, or change the back end"
            )
        return self._bound(label, function, takes, "state")

    def _bound(self, label: str, function: Any, takes: Parameters, result: Any) -> UserFunction:
        if callable(function) and not (
            self.layout.is_plain and self.batched and takes == _usual(result)
        ):
            function = ModelFunction(
                label, function, takes, self.layout, self.batched, result, not self.strict
            )
        bound = self.backend.function(
            label, function, vector=result != "values", copies=result == "state"
        )
        bound.rounding, bound.is_random = self.layout.rounding, bool(takes.random)
        return bound
