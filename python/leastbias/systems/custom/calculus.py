"""Derivatives and flows of functions of states (member, component)."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from leastbias._checks import Array

Function: TypeAlias = Callable[[Array], Array]

DIFFERENCE = 1e-5  # in units of a component's spread
_BATCH = 2**15  # numbers handed to a function at once, which keeps its temporaries in cache


def derivative(function: Function, states: Array, direction: Array) -> Array:
    """Return the derivative along directions (member, component) of about the states' spread."""
    shift = DIFFERENCE * direction
    both = function(np.concatenate([states + shift, states - shift]))
    return (both[: len(states)] - both[len(states) :]) / (2 * DIFFERENCE)


def gradient(function: Function, spread: Array, states: Array) -> Array:
    """Return the central differences (member, component) of a scalar function."""
    return _partials(function, spread, states, DIFFERENCE, diagonal=False)


def divergence(field: Function, spread: Array, states: Array, size: float = DIFFERENCE) -> Array:
    """Return the divergence (member) of a vector field, by central differences."""
    return _partials(field, spread, states, size, diagonal=True).sum(axis=1)


def _partials(
    function: Function, spread: Array, states: Array, size: float, *, diagonal: bool
) -> Array:
    members, components = states.shape
    partials = np.empty_like(states)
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
        for row, k in enumerate(chosen):
            above, below = values[row, :, :, k if diagonal else 0]
            partials[:, k] = (above - below) / (2 * steps[k])
    return partials


def runge_kutta(field: Function, states: Array, dt: float) -> Array:
    """Return the states after one step of the classical fourth-order method."""
    first = field(states) * (dt / 2)
    second = field(states + first) * (dt / 2)
    third = field(states + second) * dt
    total = field(states + third) * (dt / 2)
    total += first
    total += second
    total += second
    total += third
    total *= 1 / 3
    total += states
    return total


def velocity_of(step: Callable[[Array, float], Array], dt: float, states: Array) -> Array:
    """Return the vector field of a time-stepper, from three very short steps.

    None has length zero or less, so the stepper may renormalise, and need not run backward.
    """
    short = 1e-3 * dt
    one, two, three = (step(states, k * short) for k in (1, 2, 3))
    return (5 * (two - one) - 3 * (three - two)) / (2 * short)


def dot(first: Array, second: Array) -> Array:
    """Return the inner products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
