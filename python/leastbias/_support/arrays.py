"""What lets one piece of code run on NumPy's arrays, on JAX's and on PyTorch's."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from array_api_compat import is_jax_array

Carry = TypeVar("Carry", bound=tuple[Any, ...])


def is_being_traced(array: Any) -> bool:
    """Say whether an array of JAX's has no value yet, as under jit, scan or vmap."""
    from jax import core

    return isinstance(array, core.Tracer)


def is_tensor(array: Any) -> bool:
    """Say whether an array is PyTorch's, in a way that torch.compile follows without a warning."""
    return "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor)


def is_jax(array: Any) -> bool:
    """Say whether an array is JAX's, without asking a tensor what torch.compile cannot answer."""
    return not (isinstance(array, np.ndarray) or is_tensor(array)) and is_jax_array(array)


def is_complex(array: Any) -> bool:
    return bool(array.is_complex() if is_tensor(array) else array.dtype.kind == "c")


def namespace(array: Any) -> Any:
    """Return numpy, jax.numpy, or the array API over torch."""
    if isinstance(array, np.ndarray):
        return np
    if is_tensor(array):
        return _tensors().xp
    return _jax_numpy() if is_jax_array(array) else np


def _tensors() -> Any:
    import leastbias._support.tensors as tensors

    return tensors


def _jax_numpy() -> Any:
    import jax.numpy as jnp

    return jnp


def as_type(array: Any, dtype: Any) -> Any:
    """Return an array in a type, or in single precision where JAX has been set to allow no more."""
    if is_tensor(array):
        return _tensors().as_type(array, dtype)
    if not is_jax(array):
        return np.asarray(array, dtype)
    from jax import dtypes

    return array.astype(dtypes.canonicalize_dtype(dtype))


def beside(values: Any, array: Any) -> Any:
    """Return floats in a form that can meet an array. Only a tensor needs them converted."""
    return _tensors().beside(values, array) if is_tensor(array) else values


def on_host(values: Any) -> Any:
    """Return a tensor as NumPy's array, and anything else as it is."""
    return values.numpy(force=True) if is_tensor(values) else values


def take(array: Any, indices: Any, axis: int) -> Any:
    """Return the entries at some indices along an axis, which are known to be in range."""
    if is_tensor(array):
        return array.index_select(axis, indices)
    return array.take(indices, axis, mode="clip")


def product(first: Any, second: Any) -> Any:
    """Return a product of matrices in full precision, where a GPU would drop 13 bits."""
    if is_tensor(first) and not first.is_mps:  # which has no double precision
        return (first.double() @ second.double()).to(first.dtype)  # safe from autocast too
    if is_jax(first) or is_jax(second):
        return _jax_numpy().matmul(first, second, precision="highest")
    return first @ second


def complex_from(real: Any, imaginary: Any) -> Any:
    if not is_jax(real):
        return real + 1j * imaginary
    from jax import lax

    return lax.complex(real, imaginary)  # which XLA can undo, as it cannot a product with 1j


def repeat(times: int, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` some number of times, to a tuple that begins with an array."""
    if is_jax_array(carry[0]):
        from jax import lax

        return lax.fori_loop(0, times, lambda _, now: body(now), carry)
    for _ in range(times):
        carry = body(carry)
    return carry


def repeat_while(
    test: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if is_jax_array(carry[0]):
        from jax import lax

        return lax.while_loop(test, body, carry)
    while test(carry):
        carry = body(carry)
    return carry


class Cache(dict[Any, Any]):
    """Work that can be done again, such as compiled code. It is never pickled or copied."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


class Constant:
    """An array that is needed at every call, converted once for each precision and device."""

    def __init__(self, values: Any) -> None:
        self.values, self.copies = np.asarray(values, order="C"), Cache()

    def like(self, array: Any) -> Any:
        """Return it in the precision of an array of floats. Indices and masks keep their type."""
        if is_tensor(array):
            return _tensors().kept(self, array.dtype, array.device)[0]
        if array.dtype not in self.copies:  # on the host for JAX too, which compiles it in
            real = np.finfo(array.dtype).dtype
            types = {"f": real, "c": np.promote_types(real, np.complex64)}
            self.copies[array.dtype] = np.asarray(self.values, types.get(self.values.dtype.kind))
        return self.copies[array.dtype]
