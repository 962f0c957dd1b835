"""Digests of values and functions that are the same in every process."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from leastbias import __version__

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value, ())).encode()).hexdigest()


def _plain(value: Any, inside: tuple[int, ...]) -> Any:
    """Return nested tuples of text and numbers that change when `value` does."""
    if id(value) in inside:
        return "itself"
    plain = functools.partial(_plain, inside=(*inside, id(value)))
    if isinstance(value, np.generic):
        value = value.item()
    match value:
        case None | bool() | str() | bytes():
            return value
        case float() if value.is_integer():  # 1 and 1.0 are one point
            return int(value)
        case int() | float():
            return value
        case os.PathLike():
            return os.fspath(value)
        case np.ndarray() if value.dtype != object:
            return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
        case Mapping():
            items = sorted((repr(plain(key)), plain(entry)) for key, entry in value.items())
            return tuple(items), plain(getattr(value, "errors", None))
        case list() | tuple() | range() | np.ndarray():
            return tuple(map(plain, value))
        case set() | frozenset():
            return tuple(sorted(repr(plain(entry)) for entry in value))
        case types.ModuleType():
            return value.__name__
        case types.CodeType():
            return value.co_code, value.co_names, plain(value.co_consts)
        case types.FunctionType():
            return plain(_parts_of(value))
        case types.MethodType():
            return plain((value.__func__, value.__self__))
        case functools.partial():
            return plain((value.func, value.args, value.keywords))
        case type():
            return value.__module__, value.__qualname__
    if hasattr(value, "vocabulary"):  # a system, whose caches are no part of it
        functions = [v for v in vars(value).values() if isinstance(v, types.FunctionType)]
        return plain((value.settings(), value.vocabulary.functions, functions))
    if dataclasses.is_dataclass(value):
        return plain({f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr})
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except (TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return type(value).__qualname__  # such as a lock or an open file


def _parts_of(function: types.FunctionType) -> Any:
    """Return a function's code and the values that it can see. A library's has just its name."""
    code = function.__code__
    if (function.__module__ or "").partition(".")[0] == "leastbias":
        return function.__qualname__, __version__
    if code.co_filename.startswith(_LIBRARIES):
        return function.__module__, function.__qualname__, getattr(function, "__wrapped__", None)
    seen = {
        name: function.__globals__[name] for name in _names_in(code) & function.__globals__.keys()
    }
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            cells.append(cell.cell_contents)
    return code, function.__defaults__, function.__kwdefaults__, cells, seen


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(entry) for entry in code.co_consts if isinstance(entry, types.CodeType))
    return set(code.co_names).union(*inner)
