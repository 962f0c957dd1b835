"""Least squares for residuals that carry sampling noise.

SciPy's solvers take differences over tiny steps, where a chaotic run gives nothing but noise. This
one fits a plane to all the trials near the current point, and takes a bounded step on that plane.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from leastbias._support.checks import Array

_SPREAD = 0.5  # of the trials about the current point
# Steps shorten toward the end, so that the last plane rests on many trials.
_REACHES = (0.6, 0.6, 0.6, 0.6, 0.6, 0.45, 0.3, 0.15)
_LAST_ROUNDS = 3
_POOR = 5.0  # a typical residual, in units of its noise


def trials(parameters: int) -> int:
    """Return how often `minimise` calls its function."""
    return len(_REACHES) * (parameters + 1)


def minimise(
    residuals: Callable[[Array], Array], start: Array, upper: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Return the x ≤ `upper` of least |residuals|² + |x − start|², and whether it had settled.

    The second term decides the directions that the residuals leave open.
    """
    size, point = len(start), start
    course: list[Array] = []
    points: list[Array] = []
    results: list[Array] = []
    for reach in _REACHES:
        for direction in _simplex(size, rng):
            points.append(point + _SPREAD * direction)
            results.append(np.concatenate([residuals(points[-1]), points[-1] - start]))
        offsets = np.array(points) - point
        weights = np.exp(-0.25 * (offsets**2).sum(axis=1, keepdims=True) / _SPREAD**2)
        design = np.column_stack([np.ones(len(offsets)), offsets])
        plane = np.linalg.lstsq(weights * design, weights * np.array(results))[0]
        step = lsq_linear(plane[1:].T, -plane[0], (-reach, np.minimum(reach, upper - point)))
        point = point + step.x
        course.append(point)
    # A good fit can wander along a flat valley too, so only a poor one counts as unsettled.
    move = course[-1] - course[-1 - _LAST_ROUNDS]
    hurried = np.abs(move).max() > 0.99 * sum(_REACHES[-_LAST_ROUNDS:])
    return point, not (hurried and np.sqrt(np.mean(step.fun**2)) > _POOR)


def _simplex(size: int, rng: np.random.Generator) -> Array:
    """Return the corners (size + 1, size) of a regular simplex on the unit sphere, at random."""
    columns = rng.standard_normal((size + 1, size))
    return np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(1 + 1 / size)
