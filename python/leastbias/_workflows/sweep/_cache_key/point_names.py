"""The names of points, from which their seeds come.

A name must never change, or a repeated sweep would get other random numbers. So it leaves out
much that makes a stored point stale, such as the methods of a value's class.
"""

import dataclasses
import datetime
import functools
import hashlib
import numbers
import os
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from leastbias._methods.interfaces import DynamicalSystem
from leastbias._workflows.sweep._cache_key.fingerprints import Fingerprints
from leastbias._workflows.sweep._cache_key.libraries import lasting_name


def digest(point: Mapping[str, Any]) -> str:
    """Return the name of a point, given the `plain` form of each of its values."""
    items = tuple(sorted((repr(name), value) for name, value in point.items()))
    return hashlib.sha256(repr((items, None)).encode()).hexdigest()[:20]


def plain(value: Any, inside: tuple[int, ...] = ()) -> Any:
    """Return nested tuples of text and numbers that tell a grid's value from others."""
    if id(value) in inside:
        return "itself"
    inner = functools.partial(plain, inside=(*inside, id(value)))
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case float() if value.is_integer():  # 1 and 1.0 are one point
            return int(value)
        case None | str() | bytes() | int() | float():
            return value
        case os.PathLike():
            return os.fspath(value)
        case np.ndarray() if value.dtype != object:
            return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
        case Mapping():
            items = sorted((repr(inner(key)), inner(entry)) for key, entry in value.items())
            return tuple(items), inner(getattr(value, "errors", None))
        case list() | tuple() | range() | np.ndarray():
            return tuple(map(inner, value))
        case set() | frozenset():
            return tuple(sorted(repr(inner(entry)) for entry in value))
        case type():
            return lasting_name(value)
        case DynamicalSystem():
            return inner((value.settings(), value.vocabulary.functions, ()))
        case numbers.Number() | datetime.date() | datetime.time() | datetime.timedelta() | slice():
            return hashlib.sha256(pickle.dumps(value, protocol=5)).hexdigest()
    if dataclasses.is_dataclass(value):
        return inner({f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr})
    return Fingerprints(with_code=False).of(value)
