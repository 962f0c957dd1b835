"""Least squares for residuals that carry sampling noise.

SciPy's solvers take differences over tiny steps, where a chaotic run gives nothing but noise. This
one fits a plane to all the trials near the current point, and takes a bounded step on that plane.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from leastbias._checks import Array

ROUNDS = 8
_SPREAD = 0.5  # of the trials about the current point
_LONGEST_STEP = 0.6
_STILL_FALLING = 0.5  # a last step that promises to cut the sum of squares to this share


def trials(parameters: int) -> int:
    """Return how often `minimise` calls its function."""
    return ROUNDS * (parameters + 1)


def minimise(
    residuals: Callable[[Array], Array], start: Array, upper: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """Return the x ≤ `upper` of least |residuals|² + |x − start|², and whether it had settled.

    The second term decides the directions that the residuals leave open.
    """
    size, point = len(start), start
    points: list[Array] = []
    results: list[Array] = []
    for done in range(ROUNDS):
        for direction in _simplex(size, rng):
            points.append(point + _SPREAD * direction)
            results.append(np.concatenate([residuals(points[-1]), points[-1] - start]))
        offsets = np.array(points) - point
        weights = np.exp(-0.25 * (offsets**2).sum(axis=1, keepdims=True) / _SPREAD**2)
        design = np.column_stack([np.ones(len(offsets)), offsets])
        plane = np.linalg.lstsq(weights * design, weights * np.array(results))[0]
        # Steps shorten toward the end, so that the last plane rests on many trials.
        reach = _LONGEST_STEP * min(1, 2 * (1 - done / ROUNDS))
        step = lsq_linear(plane[1:].T, -plane[0], (-reach, np.minimum(reach, upper - point)))
        point = point + step.x
    before, after = plane[0] @ plane[0], 2 * step.cost
    return point, bool(after > _STILL_FALLING * before or before < len(plane[0]))


def _simplex(size: int, rng: np.random.Generator) -> Array:
    """Return the corners (size + 1, size) of a regular simplex on the unit sphere, at random."""
    columns = rng.standard_normal((size + 1, size))
    return np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(1 + 1 / size)
