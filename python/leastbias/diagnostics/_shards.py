"""Runs an observable on a field that JAX has spread over several devices."""

from collections.abc import Callable
from typing import Any

from leastbias._support.arrays import is_jax


def is_sharded(array: Any) -> bool:
    if not is_jax(array):
        return False
    import jax

    mesh = jax.typeof(array).sharding.mesh
    return bool(mesh.auto_axes or mesh.explicit_axes)


def over_shards(function: Callable[..., Any], summed: int, array: Any, *others: Any) -> Any:
    """Call a function that sums over an array's last axes, if any. The others keep their shards."""
    if not is_sharded(array):
        return function(array, *others)
    import jax

    sharding = jax.typeof(array).sharding

    def tied(array: Any, *others: Any) -> Any:
        result = function(array, *others)
        # The compiler shards a choice as its operands, and only then sees that it is no choice.
        return result if summed else jax.numpy.where(True, result, array)

    if not (explicit := sharding.mesh.explicit_axes):
        return tied(array, *others)
    # Transforms and indexing have no rules for explicit axes, so the compiler is left to choose.
    kept = jax.P(*sharding.spec[: array.ndim - summed])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.sharding.auto_axes(tied, axes=explicit, out_sharding=kept)(array, *others)


def gathered(array: Any) -> Any:
    """Return an array that is whole on each device, as XLA needs around a Fourier transform."""
    if not is_sharded(array):
        return array
    import jax

    mesh = jax.typeof(array).sharding.mesh
    # As one row: XLA's own gather can leave an order in memory that its transform then refuses.
    whole = jax.lax.with_sharding_constraint(array.ravel(), jax.NamedSharding(mesh, jax.P()))
    return whole.reshape(array.shape)
