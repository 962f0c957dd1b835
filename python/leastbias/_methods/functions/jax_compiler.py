"""Compiles in double precision beside a user who works in single.

Since 0.9, JAX converts a captured NumPy array once, at the precision of the moment, and hands that
copy to every trace for as long as any trace holds it. A function that reads such an array would
lose digits in our hands, or stop compiling in its user's. So we keep executables and no traces, and
empty JAX's caches if some other trace holds a copy that one of us cannot use.
"""

import contextlib
import functools
import gc
import threading
import traceback
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from leastbias._methods.functions.jax_traces import constants_in, unshare_constants
from leastbias._support.arrays import Cache

Result = TypeVar("Result")

_SINGLE = ("float32", "complex64", "int32", "uint32")
_tracing = threading.RLock()  # one thread's trace would look like a user's to another


class Compiler:
    def __init__(self) -> None:
        self._is_user_double = _is_double()
        self._truly_single: set[int] = set()  # constants that a fresh conversion left so

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, ()  # another process has its own precision

    def jit(self, function: Callable[..., Any], *, is_brief: bool = False) -> Callable[..., Any]:
        """Return what `jax.jit` would. Work that `is_brief` does not repay an optimiser's time."""
        options = {"xla_backend_optimization_level": 0} if is_brief else None
        plain = jax.jit(function, compiler_options=options)
        return plain if self._is_user_double else _Compiled(function, plain, self)

    def traced(
        self, function: Callable[..., Any], arguments: Any, use: Callable[[Any], Result]
    ) -> Result:
        """Return what `use` makes of a new trace. It must not keep the trace."""
        if self._is_user_double:
            return use(_trace(function, arguments))
        with _tracing:
            found = self._with_fresh_constants(lambda: _trace_or_forget(function, arguments))
            copies = [copy for copy in _copies_in(found) if not _is_single(copy)]
            unshare_constants(found.jaxpr)
            try:
                return use(found)
            finally:
                del found
                if any(copy() is not None for copy in copies):  # in one of JAX's caches
                    jax.clear_caches()

    def _with_fresh_constants(self, trace: Callable[[], Any]) -> Any:
        with contextlib.suppress(TypeError):  # which a stale copy can cause
            found = trace()
            doubted = _singles_in(found)
            if doubted.keys() <= self._truly_single:
                return found
            del found
            if any(copy() is not None for copy in doubted.values()):
                jax.clear_caches()
        found = trace()
        self._truly_single |= _singles_in(found).keys()
        return found


class _Compiled:
    def __init__(self, function: Callable[..., Any], plain: Any, compiler: Compiler) -> None:
        self._function, self._compiler, self._executables = function, compiler, Cache()
        self._in_single = plain

    def __call__(self, *arguments: Any) -> Any:
        if not _is_double():
            return self._in_single(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, Tracer) for leaf in leaves):
            return self._function(*arguments)
        key = structure, *((np.shape(v), getattr(v, "dtype", type(v))) for v in leaves)
        with _tracing:
            if key not in self._executables:
                self._executables[key] = self._compiler.traced(
                    self._function, arguments, lambda trace: trace.lower().compile()
                )
        return self._executables[key](*arguments)


def _trace(function: Callable[..., Any], arguments: Any) -> Any:
    # A new function each time, or JAX would recall its last trace, and keep this one.
    return jax.jit(functools.partial(function)).trace(*arguments)


def _trace_or_forget(function: Callable[..., Any], arguments: Any) -> Any:
    """A trace that breaks off lives on, in its error's frames and in its tracers' finalisers."""
    try:
        return _trace(function, arguments)
    except Exception as error:
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
        error.__traceback__ = error.__cause__ = error.__context__ = None
        for one in gc.get_objects():
            if type(one) is weakref.finalize and isinstance((one.peek() or [0])[0], Tracer):
                one.detach()
        jax.clear_caches()
        gc.collect()
        raise


def _is_double() -> bool:
    return bool(jax.enable_x64.value)


def _copies_in(trace: Any) -> list[weakref.ref[Any]]:
    """Return JAX's copies of NumPy's arrays. Versions that share none allow no weak reference."""
    return [
        weakref.ref(constant)
        for constant in constants_in(trace.jaxpr)
        if np.ndim(constant)
        and not isinstance(constant, jax.Array)
        and type(constant).__weakrefoffset__
        and constant.dtype.itemsize >= 4
    ]


def _is_single(copy: weakref.ref[Any]) -> bool:
    return np.asarray(copy()).dtype.name in _SINGLE


def _singles_in(trace: Any) -> dict[int, weakref.ref[Any]]:
    singles = filter(_is_single, _copies_in(trace))
    return {hash(np.asarray(copy()).tobytes()): copy for copy in singles}
