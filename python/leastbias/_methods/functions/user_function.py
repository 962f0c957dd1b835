"""The user's functions, held to their shapes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._support.arrays import Cache
from leastbias._support.checks import Array
from leastbias.errors import InputError, suggest

_FLOAT = np.dtype(np.float64)
_MANY_COMPONENTS, _DEAR = 8, 5e8  # numbers handed to a function, which take some seconds


class UserFunction:
    """A function of states (member, component), which returns a number or a vector for each."""

    # The shape of one member's result, if that is not like a state. None takes any.
    result_shape: tuple[int, ...] | None = ()
    rounding = 0.0  # its relative error, where that may be more than double precision's
    is_random = False
    is_void: Any = np.False_  # a mask of the entries that may be NaN

    def __init__(self, label: str, function: Any, *, vector: bool, copies: bool = False) -> None:
        if not callable(function):
            raise InputError(f"{label} must be a function of the states, not {function!r}")
        self.label, self._function, self._vector, self._copies = label, function, vector, copies

    def __call__(self, states: Array, *arguments: Any) -> Array:
        result = self._function(states.copy() if self._copies else states, *arguments)
        shape = states.shape if self._vector else (len(states), *(self.result_shape or ()))
        if type(result) is np.ndarray and result.dtype is _FLOAT and result.shape == shape:
            return result
        return self._checked(np.asarray(result), states)

    def _checked(self, result: Any, states: Array) -> Array:
        each = result.shape[1:] if self.result_shape is None else self.result_shape
        shape = states.shape if self._vector else (len(states), *each)
        if result.shape != shape:
            wanted = "(member, component)" if self._vector else "(member,)"
            raise InputError(
                f"{self.label} must return {wanted}, which is {shape} for states of shape "
                f"{states.shape}, but it returned {result.shape}. For a function of one member, "
                "give batched=False"
            )
        if result.dtype != states.dtype:
            message = f"{self.label} must return real float64 numbers, not {result.dtype}"
            if result.dtype == np.float32:
                message += "; if it uses jax.numpy, give backend='jax'"
            raise InputError(message)
        return result

    def try_on(self, states: Array, *arguments: Any) -> None:
        """Refuse a function that is not finite, changes its argument or mixes the members."""
        given = states.copy()
        with np.errstate(all="ignore"):
            result = np.where(self.is_void, 0, self(given, *arguments))
        if not np.array_equal(given, states):
            raise InputError(f"{self.label} changes the states that it is given; work on a copy")
        require_finite_at(self.label, result, states)
        if self.is_random:
            return
        with np.errstate(all="ignore"):
            fewer = self(states[1::2].copy(), *(a[1::2] if np.ndim(a) else a for a in arguments))
        fewer = np.where(self.is_void, 0, fewer)
        if (
            np.abs(fewer - result[1::2]).max()
            > max(1e-6, 1e3 * self.rounding) * np.abs(result).max() + 1e-12
        ):
            raise InputError(
                f"{self.label} gives one state different results in different calls; it must treat "
                "each row on its own (check every axis=) and draw no random numbers, "
                "but for a DrivenSystem's step from a parameter named rng, or key under JAX"
            )


def named(option: str, functions: Any, among: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return an option that maps names, which may have to be `among` others, to functions."""
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(isinstance(k, str) for k in functions):
        raise InputError(f"{option} must map names to functions, as in {{'name': function}}")
    for name in functions:
        if among is not None and name not in among:
            raise InputError(f"{option} names {name!r}, which is not one of {list(among)}")
    return dict(functions)


def wrapped(
    kind: str,
    functions: Mapping[str, Callable[..., Any]],
    *,
    vector: bool,
    make: Callable[..., UserFunction] = UserFunction,
) -> dict[str, UserFunction]:
    return {
        name: make(f"{kind} {name!r}", function, vector=vector)
        for name, function in functions.items()
    }


def require_finite_at(label: str, result: Array, states: Array) -> None:
    if np.isfinite(result).all():
        return
    member = np.argwhere(~np.isfinite(result))[0, 0]
    message = f"{label} is not finite at the state {show(states[member])}"
    if label.startswith("the gradient") and np.isnan(result[member]).any():
        message += (
            ". JAX's gradient of norm or sqrt at 0 is NaN, and so is that of a where whose other "
            "branch is; write a sum of squares, or keep the argument away from there"
        )
    raise InputError(message)


def show(state: Array) -> str:
    return np.array2string(state, precision=3, separator=", ", threshold=6)


def differences(function: UserFunction, spread: Array, states: Array, spent: Cache) -> Array:
    """Return a gradient by central differences, and say once when those have become dear."""
    before = spent.get("differences", 0)
    spent["differences"] = before + 2 * states.size * len(spread)
    if len(spread) >= _MANY_COMPONENTS and before < _DEAR <= spent["differences"]:
        suggest(
            f"most of the time goes on finite differences, which call {function.label} "
            f"{2 * len(spread)} times for each gradient; give its gradient, or write the "
            "functions with jax.numpy and give backend='jax'"
        )
    return calculus.gradient(function, spread, states)
