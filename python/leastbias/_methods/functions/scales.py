"""The scales of time that a user's flow has, from which the defaults follow."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._support.checks import Array


def rates(
    velocity: calculus.Function, states: Array, among: np.ndarray | bool = True
) -> tuple[float, float]:
    """Return how many spreads the flow moves a typical component in unit time, and the fastest."""
    spread = states.std(axis=0)
    varies = (spread > 1e-12 * np.abs(states.mean(axis=0))) & among
    if not varies.any():
        return 1.0, 1.0
    with np.errstate(all="ignore"):
        speeds = velocity(states[: max(32, 2**14 // states.shape[1])])[:, varies] / spread[varies]
        finite = np.isfinite(speeds).all(axis=1)
        squares = np.mean(
            (speeds[finite] if 0 < finite.sum() < len(finite) else speeds) ** 2, axis=0
        )
    if not 0 < squares.mean() < np.inf:  # the checks of the flow will say what is wrong
        return 1.0, 1.0
    return math.sqrt(squares.mean()), math.sqrt(squares.max())


def time_step(rate: float) -> float:
    return round_down(0.018 / rate)


def duration(rate: float) -> float:
    return round_down(180 / rate)


def round_down(value: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that does not exceed `value`."""
    exponent = math.floor(math.log10(value))
    steps = (float(f"{digit}e{power}") for digit in (1, 2, 5) for power in (exponent - 1, exponent))
    return max(step for step in steps if step <= value)


def step_of(step: Callable[[Array, float], Array], states: Array) -> float:
    """Return a time step for a user's stepper, whose speed only a short step can measure."""
    dt = 0.01
    for _ in range(8):
        with np.errstate(all="ignore"):
            moves = np.abs(step(states[:32], 1e-3 * dt) - states[:32]).mean(axis=0)
        if moves.sum() <= 0.01 * states.std(axis=0).sum():
            break
        dt /= 100
    else:  # it ignores its dt, which the checks of the flow will say
        return 0.01
    return time_step(rates(partial(calculus.velocity_of, step, dt), states)[1])
