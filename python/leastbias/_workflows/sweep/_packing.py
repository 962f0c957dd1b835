"""Pickling a sweep for other processes, with whatever the points share pickled only once."""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle

from leastbias._workflows.sweep._point import Outcome, Task, attempt
from leastbias.errors import InputError

LARGE = 2**16  # bytes; a pickle above this size is worth sending only once

_CACHE = type(functools.cache(len))


class Packer:
    """Lambdas, and functions and classes from scripts and notebooks, can only travel this way."""

    def __init__(self, task: Task) -> None:
        pickler = _Pickler()
        self._task = pickler.pickled(task)
        self._memo, self._globals = pickler.memo.copy(), pickler.globals_ref
        self._large: dict[tuple[str, int], bytes | None] = {}

    def pieces(self, point: Mapping[str, Any]) -> list[bytes]:
        """Return the pickles for `attempt_packed`. Each LARGE one is always the same object."""
        large = {name: piece for name in point if (piece := self._if_large(name, point[name]))}
        rest = {name: value for name, value in point.items() if name not in large}
        return [self._task, self._pickled(rest), *large.values()]

    def _if_large(self, name: str, value: Any) -> bytes | None:
        if (key := (name, id(value))) not in self._large:
            piece = self._pickled({name: value})
            self._large[key] = piece if len(piece) > LARGE else None
        return self._large[key]

    def _pickled(self, values: Mapping[str, Any]) -> bytes:
        pickler = _PointPickler(self._memo)
        pickler.globals_ref = dict(self._globals)  # functions from one script share its variables
        return pickler.pickled(values)


def attempt_packed(seed: int, threads: int, *pieces: bytes) -> Outcome:
    """Compute a point from fresh copies of all that it uses, so that no point affects another."""
    return attempt(_unpack_and_call, pieces, seed, threads)


def _unpack_and_call(pieces: tuple[bytes, ...], seed: int, threads: int) -> Any:
    first = pickle.Unpickler(io.BytesIO(pieces[0]))
    task, memo = first.load(), first.memo.copy()

    class PointUnpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return memo[place]

    point: dict[str, Any] = {}
    for piece in pieces[1:]:
        point |= PointUnpickler(io.BytesIO(piece)).load()
    return task(point, seed, threads)


class _Pickler(cloudpickle.Pickler):
    def __init__(self) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)

    def pickled(self, value: Any) -> bytes:
        try:
            self.dump(value)
        except Exception as error:
            raise InputError(
                f"the function or its arguments cannot go to another process ({error}); "
                'use executor="serial"'
            ) from None
        return self._file.getvalue()

    def reducer_override(self, value: Any) -> Any:
        """cloudpickle knows neither of these, and would look for a script's on the worker."""
        if isinstance(value, _CACHE) and not _is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) is functools.cached_property:
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


class _PointPickler(_Pickler):
    """Refers to the task's objects by their places in its pickle, so that they stay the same."""

    def __init__(self, memo: Mapping[int, tuple[int, Any]]) -> None:
        super().__init__()
        self._task_memo = memo

    def persistent_id(self, value: Any) -> int | None:
        known = self._task_memo.get(id(value))
        return None if known is None else known[0]


def _is_importable(function: Any) -> bool:
    home = function.__module__
    found = None if home == "__main__" else sys.modules.get(home)
    return getattr(found, getattr(function, "__qualname__", ""), None) is function


def _cached(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)
