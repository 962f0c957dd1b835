"""Derivatives and flows of functions of states (member, component)."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from array_api_compat import is_jax_array

from leastbias import _core
from leastbias._support.checks import Array

Function: TypeAlias = Callable[[Array], Array]

DIFFERENCE = 1e-5  # in units of a component's spread
SHORT_ROW = 4  # NumPy broadcasts slowly along a last axis this short
_BATCH = 2**15  # numbers handed to a function at once, which keeps its temporaries in cache


def derivative(function: Function, states: Array, direction: Array) -> Array:
    """Return the derivative along directions (member, component) of about the states' spread."""
    shift = DIFFERENCE * direction
    both = function(np.concatenate([states + shift, states - shift]))
    return (both[: len(states)] - both[len(states) :]) / (2 * DIFFERENCE)


def gradient(function: Function, spread: Array, states: Array) -> Array:
    """Return the central differences (member, component) of a scalar function."""
    return np.hstack([slopes for _, slopes in partials(function, spread, states)])


def divergence(field: Function, spread: Array, states: Array, size: float = DIFFERENCE) -> Array:
    """Return the divergence (member) of a vector field, by central differences."""
    return np.sum([slopes[:, k] for k, slopes in partials(field, spread, states, size)], axis=0)


def partials(
    function: Function, spread: Array, states: Array, size: float = DIFFERENCE
) -> Iterator[tuple[int, Array]]:
    """Yield each component, and the central differences (member, entry) along it."""
    members, components = states.shape
    steps = size * spread
    batch = max(1, _BATCH // states.size)
    for begin in range(0, components, batch):
        chosen = range(begin, min(begin + batch, components))
        shifted = np.empty((len(chosen), 2, members, components))
        shifted[:] = states
        for row, k in enumerate(chosen):
            shifted[row, 0, :, k] += steps[k]
            shifted[row, 1, :, k] -= steps[k]
        values = function(shifted.reshape(-1, components)).reshape(len(chosen), 2, members, -1)
        for (above, below), k in zip(values, chosen, strict=True):
            yield k, (above - below) / (2 * steps[k])


def runge_kutta(field: Function, states: Array, dt: float) -> Array:
    """Return the states after one step of the classical fourth-order method."""
    if not is_jax_array(states):
        return _core.runge_kutta(field, states, dt)
    first = field(states)
    second = field(states + dt / 2 * first)
    third = field(states + dt / 2 * second)
    return states + dt / 6 * (first + 2 * second + 2 * third + field(states + dt * third))


def extrapolate(field: Function, states: Array, time: float) -> tuple[Array, Array]:
    """Return the states after a longer time, and a generous estimate of their errors.

    This is Gragg's midpoint rule in 2, 4, 6 and 8 steps, extrapolated to eighth order.
    """
    slope = field(states).copy()
    row: list[Array] = []
    for level in range(1, 5):
        length = time / (2 * level)
        before, now = states, states + length * slope
        for _ in range(2 * level - 1):
            before, now = now, before + 2 * length * field(now)
        above, row = row, [now]
        for depth, coarser in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - coarser) / ((level / (level - depth)) ** 2 - 1))
    return row[-1], np.abs(row[-1] - row[-2])


def velocity_of(step: Callable[[Array, float], Array], dt: float, states: Array) -> Array:
    """Return the vector field of a time-stepper, from three very short steps.

    None has length zero or less, so the stepper may renormalise, and need not run backward.
    """
    short = 1e-3 * dt
    one, two, three = (step(states, k * short) for k in (1, 2, 3))
    return (5 * (two - one) - 3 * (three - two)) / (2 * short)


def times(vectors: Array, factors: Array | float) -> Array:
    """Return vectors (member, component) times one number, or one for each member."""
    if isinstance(factors, float) or not factors.ndim:
        return vectors * factors
    if vectors.shape[1] > SHORT_ROW or is_jax_array(vectors) or is_jax_array(factors):
        return vectors * factors[:, None]
    return np.multiply(vectors.T, factors, out=np.empty(vectors.shape).T, order="C").T


def dot(first: Array, second: Array) -> Array:
    """Return the inner products along the last axis."""
    if is_jax_array(first) or is_jax_array(second):
        return (first * second).sum(axis=-1)
    return np.einsum("...i,...i->...", first, second)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
