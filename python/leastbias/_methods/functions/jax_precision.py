"""Mends a fault of JAX 0.10, which keeps a captured array at the precision of its first trace.

We trace in double precision, and most users in single. A function that reads a NumPy array would
then lose digits in our hands, or stop compiling in theirs.
"""

import functools
import weakref
from typing import Any

import jax
import numpy as np

_CONVERTED: Any = weakref.WeakValueDictionary()  # so that a trace holds each array once


@functools.cache
def keep_precisions_apart() -> None:
    if not _has_fault():
        return
    from jax._src import dtypes, literals

    def converted(array: np.ndarray) -> Any:
        values = np.asarray(array, dtypes.canonicalize_dtype(array.dtype))
        key = id(array), array.dtype, values.dtype
        known = _CONVERTED.get(key)
        if known is None or not (values is array or np.array_equal(known, values)):
            known = _CONVERTED[key] = literals.TypedNdArray(values)
        return known

    dtypes.register_canonicalize_value_handler(np.ndarray, converted)


def _has_fault() -> bool:
    captured, traces = np.ones(2), []
    for is_double in False, True:
        with jax.enable_x64(is_double):
            traces.append(jax.make_jaxpr(lambda x: x - captured)(np.zeros(2)))
    return bool(traces[1].consts[0].dtype != np.float64)
