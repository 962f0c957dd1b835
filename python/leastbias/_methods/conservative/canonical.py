"""Hamilton's equations, for states that list every position and then every momentum."""

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._methods.functions.calculus import Function
from leastbias._support.arrays import namespace
from leastbias._support.checks import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def velocity(gradient: Function, states: Array, *, paired: bool = False) -> Array:
    """Return the flow of a gradient. `paired` states alternate q and p, as complex q + ip does."""
    slopes, half = gradient(states), states.shape[1] // 2
    xp = namespace(slopes)
    if paired:
        return xp.stack([slopes[:, 1::2], -slopes[:, ::2]], axis=-1).reshape(states.shape)
    return xp.concatenate([slopes[:, half:], -slopes[:, :half]], axis=1)


def energy(gradient: Function, states: Array) -> Array:
    """Return H − H(0), by integrating its gradient along the line from the origin."""
    total = np.zeros(len(states))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        total = total + weight / 2 * calculus.dot(gradient(states * ((node + 1) / 2)), states)
    return total
