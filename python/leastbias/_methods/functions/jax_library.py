"""JAX's side of `Library`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from leastbias._methods.functions.jax_backend import aligned, explained
from leastbias._methods.functions.jax_compiler import Compiler
from leastbias._methods.functions.libraries import Carry, Fields, Function, Library


class Jax(Library):
    name = "jax"
    xp = jnp

    def pullback(self, function: Function, fields: Fields, weights: Any, steps: Fields) -> Fields:
        return jax.grad(lambda fields: (function(fields) * weights).sum())(fields)

    def derivative(self, function: Function, fields: Fields, push: Fields, steps: Fields) -> Any:
        # A tangent must have its state's type and sharding.
        push = jax.tree.map(lambda x, rate: jnp.zeros_like(x) + rate.astype(x.dtype), fields, push)
        return jax.jvp(function, (fields,), (push,))[1]

    def mapped(self, function: Callable[..., Fields], *arrays: Any) -> Fields:
        # It needs the members of all the arrays on the same devices.
        if any((first := jax.typeof(arrays[0]).sharding).spec[:1]):
            specs = (jax.P(first.spec[0], *jax.typeof(one).sharding.spec[1:]) for one in arrays)
            arrays = jax.sharding.reshard(arrays, tuple(first.update(spec=spec) for spec in specs))
        return jax.vmap(function)(*arrays)

    def when(self, flag: Any, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
        if flag is None:
            return change(carry)
        if jax.default_backend() == "gpu":  # where the host takes a branch, and waits for its flag
            return jax.tree.map(lambda new, old: jnp.where(flag, new, old), change(carry), carry)
        return jax.lax.cond(flag, change, lambda same: same, carry)

    def whole(self, array: Any) -> Any:
        if not any((sharding := jax.typeof(array).sharding).spec):
            return array
        return jax.device_put(array, jax.NamedSharding(sharding.mesh, jax.P()))

    def compiler(self) -> Callable[..., Callable[..., Any]]:
        return Compiler().jit

    def context(self, *, is_double: bool) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64() if is_double else contextlib.nullcontext()

    def outside_traces(self, work: Callable[[], Carry]) -> Carry:
        with jax.core.eval_context():
            return work()

    def explained(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return explained(label, function, *arguments)

    def shape_of(self, function: Callable[..., Any], argument: Any) -> tuple[int, ...]:
        return tuple(jax.eval_shape(function, argument).shape)

    def is_traced(self, array: Any) -> bool:
        return isinstance(array, jax.core.Tracer)

    def constant(self, array: Any) -> Any:
        return jax.lax.stop_gradient(array)

    def dtype_of(self, array: Any) -> np.dtype:
        is_brief = array.dtype == jnp.bfloat16  # which NumPy lacks
        return np.dtype(np.float16 if is_brief else array.dtype)

    def place_of(self, array: Any, axes: int) -> Any:
        # An array that is tied to a device when the state is not would cost a second compilation.
        if self.is_traced(array) or not array.committed:
            return None
        if not isinstance(sharding := array.sharding, jax.NamedSharding):
            return sharding
        return sharding.mesh, (*sharding.spec, *[None] * array.ndim)[array.ndim - axes : array.ndim]

    def placed(self, array: Any, dtype: Any = None, place: Any = None) -> Any:
        given = np.asarray(array)  # which JAX would read later, when the caller may have changed it
        array = aligned(given.shape, dtype or given.dtype)
        array[...] = given
        if isinstance(place, tuple):
            mesh, spec = place
            place = jax.NamedSharding(mesh, jax.P(*[None] * (array.ndim - len(spec)), *spec))
        return jax.device_put(array, place)

    def like(self, array: Any, other: Any) -> Any:
        if array.dtype != other.dtype and jnp.issubdtype(other.dtype, jnp.floating):
            array = array.astype(other.dtype)
        if self.is_traced(array) or self.is_traced(other):
            sharding = jax.typeof(other).sharding
            return jax.sharding.reshard(array, sharding) if any(sharding.spec) else array
        return array if array.sharding == other.sharding else jax.device_put(array, other.sharding)

    def fetched(self, arrays: Carry) -> Carry:
        return arrays if jax.default_backend() == "cpu" else jax.device_get(arrays)


LIBRARY = Jax()
