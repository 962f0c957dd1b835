"""Chooses a back end, and imports JAX only if it is asked for."""

from leastbias._methods.functions.backends import Backend
from leastbias._support import checks
from leastbias.errors import InputError


def backend_named(name: str) -> Backend:
    if checks.choice("backend", name, ("numpy", "jax")) == "numpy":
        return Backend()
    try:
        from leastbias._methods.functions.jax_backend import JaxBackend
    except ImportError as error:
        raise InputError(
            f"backend='jax' needs JAX 0.8 or later ({error}); run `pip install -U jax`, which the "
            "extra `jax` of leastbias does too, or leave backend= out to use NumPy"
        ) from None
    return JaxBackend()
