"""Tells two traces of a function apart, by their operations and the numbers built into them."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


def digest_of(jaxpr: Any) -> bytes:
    """A printed trace would serve, but for its addresses, its hidden arrays and its cost."""
    digest = hashlib.sha256()
    for piece in _pieces(jaxpr):
        digest.update(piece.encode() if isinstance(piece, str) else b"".join(map(_bytes, piece)))
    return digest.digest()


def constants_in(jaxpr: Any) -> list[Any]:
    return [one for piece in _pieces(jaxpr) if not isinstance(piece, str) for one in piece]


def unshare_constants(jaxpr: Any) -> None:
    """Give a trace its own copies of NumPy's arrays, since its executable may keep them."""
    for piece in _pieces(jaxpr):
        if isinstance(piece, list):
            piece[:] = [one.copy() if isinstance(one, np.ndarray) else one for one in piece]


def _pieces(part: Any) -> Iterator[Any]:
    """Yield operations and settings as text, a literal in a tuple, and each list of constants."""
    if isinstance(part, core.ClosedJaxpr | core.Jaxpr):  # which are one class from JAX 0.11 on
        yield getattr(part, "consts", ())
        for equation in part.eqns:
            yield equation.primitive.name
            yield from _pieces([*equation.invars, *equation.params.values()])
        yield from _pieces(getattr(part, "jaxpr", part).outvars)
    elif isinstance(part, core.Literal):
        yield (part.val,)
    elif isinstance(part, list | tuple):
        for one in part:
            yield from _pieces(one)
    elif isinstance(part, int | float):
        yield repr(part)


def _bytes(value: Any) -> bytes:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
