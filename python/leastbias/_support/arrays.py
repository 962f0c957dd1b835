"""What lets one piece of code run on NumPy's arrays and on those that JAX traces."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Carry = TypeVar("Carry", bound=tuple[Any, ...])

_CONCRETE = (np.ndarray, np.generic, float, int)


def is_traced(array: Any) -> bool:
    return not isinstance(array, _CONCRETE)


def is_being_traced(array: Any) -> bool:
    """Say whether an array of JAX's has no value yet, as under jit, scan or vmap."""
    from jax import core

    return isinstance(array, core.Tracer)


def namespace(array: Any) -> Any:
    """Return numpy or jax.numpy."""
    return array.__array_namespace__() if is_traced(array) else np


def as_type(array: Any, dtype: Any) -> Any:
    """Return an array in a type, or in single precision where JAX has been set to allow no more."""
    if not is_traced(array):
        return np.asarray(array, dtype)
    from jax import dtypes

    return array.astype(dtypes.canonicalize_dtype(dtype))


def complex_from(real: Any, imaginary: Any) -> Any:
    if not is_traced(real):
        return real + 1j * imaginary
    from jax import lax

    return lax.complex(real, imaginary)  # which XLA can undo, as it cannot a product with 1j


def repeat(times: int, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` some number of times, to a tuple that begins with an array."""
    if is_traced(carry[0]):
        from jax import lax

        return lax.fori_loop(0, times, lambda _, now: body(now), carry)
    for _ in range(times):
        carry = body(carry)
    return carry


def repeat_while(
    test: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if is_traced(carry[0]):
        from jax import lax

        return lax.while_loop(test, body, carry)
    while test(carry):
        carry = body(carry)
    return carry


class Cache(dict[Any, Any]):
    """Work that can be done again, such as compiled code. It is never pickled or copied."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()
