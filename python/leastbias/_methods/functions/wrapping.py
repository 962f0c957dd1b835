"""Chooses a back end, and turns the user's functions into functions of rows on it."""

from dataclasses import dataclass
from typing import Any

from leastbias._methods.functions.backends import Backend
from leastbias._methods.functions.layout import Adapted, Layout
from leastbias._methods.functions.user_function import UserFunction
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


@dataclass(frozen=True)
class Maker:
    """Turns the user's functions into functions of rows on one back end."""

    backend: Backend
    layout: Layout
    batched: bool

    def __call__(
        self, label: str, function: Any, *, vector: bool, copies: bool = False
    ) -> UserFunction:
        if callable(function) and not (self.layout.is_plain and self.batched):
            function = Adapted(label, function, self.layout, vector, self.batched)
        return self.backend.function(label, function, vector=vector, copies=copies)
