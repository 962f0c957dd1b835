"""Probe on an ellipsoid, regress, and take a bounded step.

SciPy's solvers take differences over tiny steps, where a chaotic run gives nothing but noise. Here
the probes draw in along the directions that a function feels strongly, where a plane holds only
nearby, and spread out along those that it hardly feels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from leastbias._support.checks import Array

_DAMPINGS = (0, *(1e-5 * 1.4 ** np.arange(80)))  # tried in turn, until a step is short enough


@dataclass(frozen=True)
class Ellipsoid:
    """The offsets from a point at which a function is probed."""

    axes: Array  # as columns

    def offsets(self, directions: Array) -> Array:
        """Return the offsets (probe, parameter) in some unit directions."""
        return directions @ self.axes.T

    def lengths(self, offsets: Array) -> Array:
        """Return the lengths of offsets (..., parameter), which are 1 on the ellipsoid."""
        return np.linalg.norm(np.linalg.solve(self.axes, offsets.T), axis=0)

    def scaled(self, factor: float) -> "Ellipsoid":
        return Ellipsoid(factor * self.axes)

    def reshaped(
        self,
        curvature: Array,
        response: float,
        change: tuple[float, float],
        length: tuple[float, float],
    ) -> "Ellipsoid":
        """Return the ellipsoid on which the function changes by `response` in every direction.

        `curvature` is slopesᵀ slopes along the present axes. The factor by which an axis changes,
        and its new length, each stay within their range.
        """
        squares, modes = np.linalg.eigh(curvature)
        factors = (response / np.sqrt(squares.clip(1e-300))).clip(*change)
        directions, lengths, _ = np.linalg.svd(self.axes @ modes * factors)
        return Ellipsoid(directions * lengths.clip(*length))


def regression(design: Array, weights: Array) -> Array:
    """Return the matrix (term, trial) that takes results to their weighted least-squares fit."""
    return np.linalg.pinv(weights[:, None] * design) * weights


def bounded_step(
    slopes: Array, residuals: Array, lower: Array, upper: Array, radius: float = np.inf
) -> Array:
    """Return the step within the bounds of least |residuals + slopes @ step|.

    Its entries that have no bounds are damped, as by Levenberg and Marquardt, until their length is
    within the radius.
    """
    free = np.isinf(lower) & np.isinf(upper)
    goal = np.r_[-residuals, np.zeros(free.sum())]
    for damping in _DAMPINGS:
        matrix = np.vstack([slopes, damping * np.eye(len(free))[free]])
        step = lsq_linear(matrix, goal, (lower, upper), method="bvls", tol=1e-14).x
        if np.linalg.norm(step[free]) <= radius:
            break
    return step
