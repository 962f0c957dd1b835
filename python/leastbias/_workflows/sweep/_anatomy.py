"""What each kind of Python object consists of, as far as that can affect a result."""

import concurrent.futures
import copyreg
import dataclasses
import enum
import functools
import hashlib
import inspect
import io
import logging
import os
import pickle
import random
import sys
import threading
import types
import weakref
from collections.abc import Iterable, KeysView, Mapping, ValuesView
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._support.selection import BLOCK_VALUES
from leastbias._workflows.sweep import _origins
from leastbias._workflows.sweep._references import UnseenError, compiled_file, referred_to

_SCALARS = {type(None), bool, int, float, complex, str, bytes, range}

# These take no part in a result: they order work, report on it, or cache it.
_INERT = (
    type(threading.Lock()),
    type(threading.RLock()),
    threading.Barrier,
    threading.Condition,
    threading.Event,
    threading.Semaphore,
    concurrent.futures.Executor,
    logging.Logger,
    weakref.WeakKeyDictionary,
    weakref.WeakSet,
    weakref.WeakValueDictionary,
)
# These differ in every process, and libraries' objects refer to them unasked.
_PER_PROCESS = (os.environ, np.random.mtrand._rand, random._inst)

# Entries that Python makes for a class or a module, some of them only on first use.
_BOOKKEEPING = {
    *("__annotate__", "__annotate_func__", "__annotations__", "__annotations_cache__"),
    *("__builtins__", "__cached__", "__file__", "__loader__", "__package__", "__path__"),
    *("__dataclass_fields__", "__dict__", "__doc__", "__firstlineno__", "__module__"),
    *("__slotnames__", "__spec__", "__warningregistry__", "__weakref__", "_abc_impl"),
    "_value2member_map_",
}
_CALLING_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


class Anatomy(NamedTuple):
    facts: Any  # text and numbers, whose repr is the same in every process
    parts: Iterable[Any] = ()
    ordered: bool = True


def anatomy(value: Any, *, with_code: bool) -> Anatomy:
    """Take an object apart, one level deep, or raise UnseenError.

    Without code, whatever has a name of its own, such as a class, is known by that alone.
    """
    kind = type(value)
    if kind in _SCALARS:
        return Anatomy(value)
    if kind in (list, tuple):
        if _SCALARS.issuperset(map(type, value)):
            return Anatomy(value)
        return Anatomy((kind.__name__, "of parts"), value)
    if kind in (dict, types.MappingProxyType):
        return Anatomy(("dict",), [list(value), list(value.values())])
    if _is_inert(value):
        return Anatomy(("inert",))
    return _of_definition(value, with_code) or _of_data(value) or _of_instance(value)


def _is_inert(value: Any) -> bool:
    if isinstance(value, _INERT) or any(
        value is v for v in (*_PER_PROCESS, sys.stdout, sys.stderr)
    ):
        return True
    return isinstance(value, io.IOBase) and (value.closed or not value.readable())


def _of_definition(value: Any, with_code: bool) -> Anatomy | None:
    match value:
        case types.CodeType():
            shape = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
            names = value.co_names, value.co_varnames, value.co_freevars
            steps = value.co_code, value.co_exceptiontable, value.co_flags & _CALLING_FLAGS
            return Anatomy(("code", shape, names, steps), value.co_consts)
        case types.FunctionType():
            return _of_function(value, with_code)
        case types.MethodType():
            return Anatomy(("method",), [value.__func__, value.__self__])
        case staticmethod() | classmethod():
            return Anatomy((type(value).__name__, "of"), [value.__func__])
        case property():
            return Anatomy(("property",), [type(value), value.fget, value.fset, value.fdel])
        case functools.cached_property():
            return Anatomy(("cached_property",), [value.func])
        case type() if not with_code:
            return Anatomy(("class", value.__qualname__))
        case type() if _origins.is_library_class(value):
            return _by_name(value, with_code)
        case type():
            parts = [type(value), value.__bases__, _namespace(vars(value))]
            return Anatomy(("class", value.__qualname__), parts)
        case types.ModuleType():
            return _of_module(value, with_code)
    if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
        if _origins.is_published(value):
            return _by_name(value, with_code)
        if _origins.is_library_class(type(value)) and not _is_ours(type(value)):
            # As from functools.cache or jax.jit. What it has cached or compiled is no part of it.
            options = {k: v for k, v in vars(value).items() if k[0] != "_" and type(v) in _SCALARS}
            return Anatomy(("wrapper",), [type(value), value.__wrapped__, _namespace(options)])
    return None


def _by_name(thing: Any, with_code: bool) -> Anatomy:
    version = _origins.version(thing.__module__) if with_code else ""
    return Anatomy(("library", thing.__module__, thing.__qualname__, version))


def _of_function(function: types.FunctionType, with_code: bool) -> Anatomy:
    home = function.__globals__.get("__name__", "")
    in_library = _origins.is_library(home)
    code = function.__code__ if with_code or function.__name__ == "<lambda>" else None
    if in_library and _origins.is_published(function):
        return _by_name(function, with_code)._replace(parts=[code])
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            cells[name] = cell.cell_contents
    parts = [code, function.__defaults__, function.__kwdefaults__, cells, vars(function)]
    if not with_code:
        return Anatomy(("function", function.__qualname__), parts)
    seen = _origins.version(home) if in_library else _namespace(referred_to(function))
    return Anatomy(("function",), [*parts, seen])


def _of_module(module: types.ModuleType, with_code: bool) -> Anatomy:
    name = module.__name__
    if not with_code or _origins.is_library(name):
        return Anatomy(("module", name, with_code and _origins.version(name)))
    if file := compiled_file(module):
        return Anatomy(("compiled", hashlib.sha256(Path(file).read_bytes()).digest()))
    return Anatomy(("module",), [_namespace(vars(module))])


def _of_data(value: Any) -> Anatomy | None:
    """Arrays and tables are known by their values, since their pickles also show their history."""
    match value:
        case set() | frozenset():
            return Anatomy(("set", type(value).__name__), value, ordered=False)
        case np.dtype():
            return Anatomy(("dtype", repr(value)))
        case np.ma.MaskedArray():
            return Anatomy(("masked",), [np.asarray(value), np.ma.getmaskarray(value)])
        case np.ndarray() if type(value) not in (np.ndarray, np.memmap):
            return Anatomy(("array",), [type(value), np.asarray(value), _state(value)])
        case np.ndarray() if value.dtype.hasobject:
            return Anatomy(("objects", value.shape), [value.ravel().tolist()])
        case np.ndarray() | np.generic():
            return Anatomy(("array", value.shape, repr(value.dtype), _hashed(value)))
        case pd.DataFrame():
            columns = [column for _, column in value.items()]
            return Anatomy(("table",), [value.columns, value.index, columns, value.attrs])
        case pd.Series():
            parts = [value.name, value.index, value.to_numpy(), value.attrs]
            return Anatomy(("series", repr(value.dtype)), parts)
        case pd.Index():
            return Anatomy(("index", repr(value.dtype)), [list(value.names), value.to_numpy()])
        case xr.Dataset():
            variables, coords = _namespace(value.variables), set(value.coords)
            return Anatomy(("dataset",), [list(value), variables, coords, _namespace(value.attrs)])
        case xr.DataArray():
            parts = [value.name, value.variable, _namespace(value.coords.variables)]
            return Anatomy(("labelled array",), parts)
        case xr.Variable() if value.dtype.kind in "OUT":  # text comes from a file as objects
            return Anatomy(("text", value.dims), [value.values.tolist(), _namespace(value.attrs)])
        case xr.Variable():
            facts = "variable", value.dims, value.shape, repr(value.dtype), _hashed(value)
            return Anatomy(facts, [_namespace(value.attrs)])
    return None


def _hashed(array: Any) -> bytes:
    """Hash an array in blocks, so that one on disk is never in memory as a whole."""
    total = hashlib.sha256()
    if array.size <= BLOCK_VALUES:
        total.update(np.asarray(array[...]).tobytes())
    elif (rows := BLOCK_VALUES * len(array) // array.size) == 0:
        for row in range(len(array)):
            total.update(_hashed(array[row]))
    else:
        for start in range(0, len(array), rows):
            total.update(_hashed(array[start : start + rows]))
    return total.digest()


def _of_instance(value: Any) -> Anatomy:
    kind = type(value)
    if isinstance(value, enum.Enum):
        public = {name: entry for name, entry in _state(value).items() if name[0] != "_"}
        return Anatomy(("member", value.name), [kind, value.value, public])
    if isinstance(value, weakref.ref):
        return Anatomy(("reference",), [value()])
    if isinstance(value, KeysView | ValuesView):
        return Anatomy(("view",), value)
    if dataclasses.is_dataclass(value) and _is_ours(kind):
        # Ours hide the fields that say where work is kept, or how it went.
        shown = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}
        return Anatomy(("ours",), [kind, shown])
    return _as_pickled(value)


def _as_pickled(value: Any) -> Anatomy:
    kind = type(value)
    try:
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            pickle.dumps(value)  # fails unless that name does lead to the object
    except Exception:
        if not any(map(_origins.is_library_class, kind.__mro__[:-1])):
            return Anatomy(("unpicklable",), [kind, object.__getstate__(value)])
        raise UnseenError(f"a {kind.__module__}.{kind.__qualname__}") from None
    if isinstance(recipe, str):
        home = sys.modules.get(getattr(value, "__module__", None) or "")
        return Anatomy(
            ("named", recipe), [kind, home if _origins.is_library_class(kind) else _state(value)]
        )
    build, arguments, state, items, entries = (*recipe, None, None, None)[:5]
    if type(state) is dict:
        state = _namespace({k: v for k, v in state.items() if not _is_cached(kind, k)}) or None
    parts = [kind, build, arguments, state, list(items or ()), list(entries or ())]
    return Anatomy(("instance",), parts)


def _is_cached(kind: type, name: Any) -> bool:
    return isinstance(getattr(kind, str(name), None), functools.cached_property)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("leastbias.")


def _state(value: Any) -> dict[str, Any]:
    return _namespace(getattr(value, "__dict__", {}))


def _namespace(names: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return names and their values in a fixed order, since theirs means nothing."""
    return {name: names[name] for name in sorted(names, key=str) if name not in _BOOKKEEPING}
