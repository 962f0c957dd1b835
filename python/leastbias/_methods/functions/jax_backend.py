"""Users' functions under JAX: differentiated, and compiled a stretch of steps at a time.

Double precision is switched on around each call and for its thread alone, so the user's settings
stay as they are. Arrays go in blocks of one size, which spares compilations and keeps the bits of a
result from depending on how the work was shared out.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from array_api_compat import is_jax_array
from jax import enable_x64, lax

from leastbias import _core
from leastbias._methods.functions.backends import Arrays, Backend, March
from leastbias._methods.functions.jax_compiler import Compiler
from leastbias._methods.functions.jax_traces import digest_of
from leastbias._methods.functions.user_function import UserFunction
from leastbias._support.arrays import Cache
from leastbias._support.checks import Array
from leastbias.errors import InputError

_NUMBERS_IN_BLOCK = 2**13  # of states that are stepped together, and so stay in cache
_NUMBERS_IN_CALL = 2**14  # of states that go through a single function
_NOISE_IN_STRETCH, _LONGEST_STRETCH = 2**18, 4096


class JaxFunction(UserFunction):
    """A function that can be traced. Called with NumPy's arrays, it runs compiled."""

    def __init__(self, label: str, function: Any, compiler: Compiler, *, vector: bool) -> None:
        super().__init__(label, function, vector=vector)
        self._compiler, self._cache, self._shapes = compiler, Cache(), list[tuple[int, ...]]()

    def try_on(self, states: Array, *arguments: Any) -> None:
        super().try_on(states, *arguments)
        self._shapes = [np.shape(values) for values in (states, *arguments)]
        self.has_changed()
        if self.has_changed():
            raise InputError(
                f"{self.label} differs from one call to the next. JAX would freeze any random "
                "numbers from NumPy, so draw none, but for a DrivenSystem's step from a parameter "
                "named key"
            )

    def has_changed(self) -> bool:
        """Say whether a value that the function reads, and JAX has built in, is now another."""
        if not self._shapes:
            return False
        with enable_x64():
            shapes = [jax.ShapeDtypeStruct(shape, np.float64) for shape in self._shapes]
            mark = self._compiler.traced(self._traced, shapes, lambda trace: digest_of(trace.jaxpr))
        before, self._cache["mark"] = self._cache.get("mark"), mark
        return before != mark

    def forget(self) -> None:
        for key in self._cache.keys() - {"mark"}:
            del self._cache[key]

    def __call__(self, states: Array, *arguments: Any) -> Array:
        if is_jax_array(states):
            return self._traced(states, *arguments)
        rows = states, *(np.broadcast_to(value, len(states)) for value in arguments)
        alike = tuple(not np.ndim(value) for value in arguments)

        def on_block(x: Array, *rest: Any) -> Arrays:
            given = (v[0] if one else v for v, one in zip(rest, alike, strict=False))
            return (self._traced(x, *given),)

        if alike not in self._cache:
            self._cache[alike] = self._compiler.jit(on_block)
        return _by_blocks(self._cache[alike], rows, None, 1)[0]

    def _traced(self, states: Array, *arguments: Any) -> Array:
        result = explained(self.label, self._function, states, *arguments)
        return self._checked(jnp.asarray(result), states)


class _OfIntegrals:
    """A function of the integrals, which would lose its digits outside double precision."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, **values: Any) -> Any:
        with enable_x64():
            result = explained("an observable", functools.partial(self.__wrapped__, **values))
        return result if any(map(is_jax_array, values.values())) else np.asarray(result)


class JaxBackend(Backend):
    name = "jax"

    def __init__(self) -> None:
        self._cache, self._functions = Cache(), list[JaxFunction]()
        self._compiler = Compiler()

    def refresh(self) -> None:
        if sum(function.has_changed() for function in self._functions):
            self._cache.clear()
            for function in self._functions:
                function.forget()

    def _own(self, label: str, function: Any, *, vector: bool) -> JaxFunction:
        self._functions.append(JaxFunction(label, function, self._compiler, vector=vector))
        return self._functions[-1]

    def function(
        self, label: str, function: Any, *, vector: bool, copies: bool = False
    ) -> UserFunction:
        return self._own(label, function, vector=vector)

    def of_integrals(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _OfIntegrals(function) if callable(function) else function

    def gradient(self, function: Callable[[Array], Array], label: str) -> UserFunction:
        label = f"the gradient of {label}"
        return self._own(label, functools.partial(_gradient, function), vector=True)

    def divergence(self, field: UserFunction) -> UserFunction:
        label = f"the divergence of {field.label}"
        return self._own(label, functools.partial(_divergence, field), vector=False)

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return self._compiler.jit(function)

    def members_per_call(self, members: int, threads: int) -> int:
        return members

    def apply(
        self,
        function: Callable[..., Arrays],
        key: Hashable,
        rows: Arrays,
        shared: Any,
        threads: int,
    ) -> Arrays:
        if key not in self._cache:
            self._cache[key] = self.compiled(function)
        return _by_blocks(self._cache[key], rows, shared, threads)

    def march(self, march: March, moving: Arrays, fixed: Arrays, threads: int) -> Arrays:
        members, size = moving[0].shape
        # Two blocks at least, for two cores, unless there is next to no work.
        blocks = max(-(-members * size // _NUMBERS_IN_BLOCK), 1 + (members * size >= 1024))
        block = -(-members // min(members, blocks))
        most_steps = int(np.clip(_NOISE_IN_STRETCH // (block * size), 4, _LONGEST_STRETCH))
        key = march.key, most_steps
        if key not in self._cache:
            self._cache[key] = self.compiled(
                functools.partial(_stretch, march.step, most_steps // 4)
            )
        saved = tuple(np.empty((members, march.frames, values.shape[1])) for values in moving)

        def march_block(begin: int) -> None:
            rows, real = slice(begin, begin + block), min(block, members - begin)
            now, still = ([_padded(v[rows], block) for v in group] for group in (moving, fixed))
            noise = aligned((most_steps, block * march.width))
            first, unseen = (march.first_member + begin) * march.width, 0
            # Constants go to the device once, which is much of the cost of a short call.
            constants = jax.device_put((tuple(still), march.rates))
            for step, frame, frames, stride in _stretches(march, most_steps):
                _core.fill_normal_noise(march.seed, step + 1, first, noise[: frames * stride])
                counts = np.array([frames, stride])
                now, ends = self._cache[key](tuple(now), *constants, noise, counts)
                for whole, part in zip(saved, ends, strict=True):
                    whole[rows, frame : frame + frames] = np.asarray(part)[:frames, :real].swapaxes(
                        0, 1
                    )
                unseen += frames * stride
                if march.visit and not begin and unseen >= most_steps // 4:
                    march.visit(saved[0][rows, frame + frames - 1], unseen)
                    unseen = 0

        _each(march_block, range(0, members, block), threads)
        return saved


def _stretches(march: March, most_steps: int) -> Iterable[tuple[int, int, int, int]]:
    """Yield the first step and frame of each call, its number of frames, and their length."""
    stride = march.steps_per_frame
    at_once = max(1, min(most_steps // stride, most_steps // 4))
    for frame in range(0, march.frames, at_once):
        for done in range(0, stride, most_steps):
            step = march.first_step + frame * stride + done
            yield step, frame, min(at_once, march.frames - frame), min(most_steps, stride - done)


def _stretch(
    step: Callable[..., Arrays],
    room: int,
    moving: Any,
    fixed: Any,
    rates: Any,
    noise: Any,
    counts: Any,
) -> Any:
    """Return the arrays at the end, and at each frame as (room, member, ...)."""
    frames, stride = counts
    kicks = noise.reshape(len(noise), len(moving[0]), noise.shape[1] // len(moving[0]))

    def one_frame(frame: Any, carry: Any) -> Any:
        now = lax.fori_loop(
            frame * stride,
            (frame + 1) * stride,
            lambda k, now: step(
                now, fixed, lax.dynamic_index_in_dim(kicks, k, keepdims=False), rates
            ),
            carry[0],
        )
        return now, tuple(ends.at[frame].set(v) for ends, v in zip(carry[1], now, strict=True))

    empty = tuple(jnp.zeros((room, *values.shape)) for values in moving)
    return lax.fori_loop(0, frames, one_frame, (moving, empty))


def _by_blocks(compiled: Callable[..., Arrays], rows: Arrays, shared: Any, threads: int) -> Arrays:
    members, size = rows[0].shape
    block = 16 * int(np.clip(_NUMBERS_IN_CALL // (16 * size), 1, 32))
    with enable_x64():
        shared = jax.device_put(shared)

    def on_block(begin: int) -> list[Array]:
        given = (_padded(values[begin : begin + block], block) for values in rows)
        return [np.asarray(part) for part in compiled(*given, shared)]

    parts = _each(on_block, range(0, members, block), threads)
    return tuple(np.concatenate(column)[:members] for column in zip(*parts, strict=True))


def _each(work: Callable[[int], Any], blocks: range, threads: int) -> list[Any]:
    def in_double(begin: int) -> Any:
        with enable_x64():
            return work(begin)

    if threads == 1 or len(blocks) == 1:
        return list(map(in_double, blocks))
    with ThreadPoolExecutor(min(threads, len(blocks))) as pool:
        return list(pool.map(in_double, blocks))


def _padded(values: Array, rows: int) -> Array:
    """Repeat the last row, which the user's functions are known to accept."""
    if len(values) == rows:
        return values
    return np.concatenate([values, values[-1:].repeat(rows - len(values), axis=0)])


def aligned(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Return zeros that JAX can read without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    store = np.zeros(size + 64, np.uint8)
    begin = -store.ctypes.data % 64
    return store[begin : begin + size].view(dtype).reshape(shape)


def _gradient(function: Callable[[Array], Array], states: Any) -> Any:
    return jax.grad(lambda x: function(x).sum())(states)


def _divergence(field: UserFunction, states: Any) -> Any:
    _, along = jax.linearize(field, states)

    def add(k: Any, total: Any) -> Any:
        return total + along(jnp.zeros_like(states).at[:, k].set(1))[:, k]

    return lax.fori_loop(0, states.shape[1], add, jnp.zeros(len(states)))


def explained(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, and say what to change if JAX cannot trace it."""
    try:
        return function(*arguments)
    except (TypeError, IndexError, ValueError) as error:
        # NumPy wraps the error when a traced value is assigned into one of its arrays.
        cause = error.__cause__ if isinstance(error, ValueError) else error
        if isinstance(cause, jax.errors.TracerBoolConversionError):
            remedy = "replace each `if` on the state with jnp.where"
        elif isinstance(cause, jax.errors.JAXIndexError):
            remedy = "replace indexing by a mask with jnp.where"
        elif isinstance(cause, jax.errors.JAXTypeError):
            remedy = "write it with jax.numpy in place of numpy, scipy and math"
        elif "immutable" in str(error):
            remedy = "replace each x[i] = value with x = x.at[i].set(value)"
        else:
            raise
        raise InputError(f"JAX cannot trace {label}; {remedy}, or use backend='numpy'") from error
