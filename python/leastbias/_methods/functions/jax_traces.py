"""Tells two traces of a function apart, by their operations and the numbers built into them."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


def digest_of(trace: Any) -> bytes:
    digest = hashlib.sha256()
    for piece in _pieces(trace):
        digest.update(piece)
    return digest.digest()


def _pieces(part: Any) -> Iterator[bytes]:
    """A printed trace would serve, but for its addresses, its hidden arrays and its cost."""
    if isinstance(part, core.ClosedJaxpr):
        yield from map(_bytes, part.consts)
        yield from _pieces(part.jaxpr)
    elif isinstance(part, core.Jaxpr):
        for equation in part.eqns:
            yield equation.primitive.name.encode()
            yield from _pieces([*equation.invars, *equation.params.values()])
        yield from _pieces(part.outvars)
    elif isinstance(part, core.Literal):
        yield _bytes(part.val)
    elif isinstance(part, list | tuple):
        for one in part:
            yield from _pieces(one)
    elif isinstance(part, int | float):
        yield repr(part).encode()


def _bytes(value: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
