"""Least squares for residuals that carry sampling noise.

SciPy's solvers take differences over tiny steps, where a chaotic run gives nothing but noise. This
one fits a plane to all the trials near the current point, and takes a bounded step on that plane.
The trials draw in along the directions that the residuals feel strongly, where a plane holds only
nearby, and spread out along those that they hardly feel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from leastbias._support.checks import Array
from leastbias.errors import warn

_SPREAD = 0.5  # of the first trials about the start, for up to four parameters
_RESPONSE = 2.0  # that a trial aims for, over the noise of the residuals
# Steps shorten toward the end, so that the last plane rests on many trials.
_REACHES = (0.6, 0.6, 0.6, 0.6, 0.6, 0.6, 0.45, 0.45, 0.3, 0.15)
_LAST_ROUNDS = 3
_POOR = 5.0  # a typical residual, in units of its noise


@dataclass(frozen=True)
class Plane:
    """The residuals near a point."""

    height: Array
    slopes: Array  # (residual, parameter)
    curvature: Array  # slopesᵀ slopes, less what their noise adds to it
    scatter: Array  # (trial, residual), whose sum has the noise of the height
    noise: float  # the length of one trial's noise, or 0 while that is unknown


@dataclass(frozen=True)
class Minimum:
    point: Array
    settled: bool
    plane: Plane

    def warn_if_unsettled(self) -> None:
        if not self.settled:
            warn(
                "the search for epsilon and gamma was still improving when it ended, so the model "
                "may not move like the reference; see model.report"
            )

    def standard_errors(self, errors: Array) -> Array:
        """Return the parameters' errors, from likely errors (draw, residual) of the data.

        A direction that the residuals leave open gets the error 1, that of the start.
        """
        sizes, modes = np.linalg.eigh(self.plane.curvature)
        inverse = modes / (1 + sizes.clip(0)) @ modes.T
        pulls = np.vstack([errors / np.sqrt(len(errors)), self.plane.scatter]) @ self.plane.slopes
        # Limited by direction, or an open one would leak into parameters that it barely involves.
        variances, axes = np.linalg.eigh(inverse @ (pulls.T @ pulls + np.eye(len(sizes))) @ inverse)
        return np.sqrt(axes**2 @ variances.clip(0, 1))


def trials(parameters: int) -> int:
    """Return how often `minimise` calls its function."""
    return len(_REACHES) * (parameters + 1)


def minimise(
    residuals: Callable[[Array], Array], start: Array, upper: Array, rng: np.random.Generator
) -> Minimum:
    """Find the x ≤ `upper` of least |residuals|² + |x − start|².

    The second term decides the directions that the residuals leave open.
    """
    size, point = len(start), start
    spread = _SPREAD * np.sqrt(max(1, size / 4))
    axes = spread * np.eye(size)  # of the ellipsoid on which the trials lie
    course: list[Array] = []
    points: list[Array] = []
    results: list[Array] = []
    for reach in _REACHES:
        for direction in _simplex(size, rng):
            points.append(point + axes @ direction)
            results.append(residuals(points[-1]))
        plane = _plane(np.array(points) - point, np.array(results), axes)
        step = lsq_linear(
            np.vstack([plane.slopes, np.eye(size)]),
            -np.r_[plane.height, point - start],
            (-reach, np.minimum(reach, upper - point)),
        )
        point = point + step.x
        course.append(point)
        if plane.noise:
            squares, modes = np.linalg.eigh(axes.T @ plane.curvature @ axes)
            # A miss that a bound leaves magnifies the slopes' noise, and so calls for wider trials.
            left = np.linalg.norm(step.fun) * np.isclose(point, upper).any()
            factors = _RESPONSE * max(plane.noise, float(left) / 4) / np.sqrt(squares.clip(1e-300))
            directions, lengths, _ = np.linalg.svd(axes @ modes * factors.clip(0.65, 1.25))
            axes = directions * lengths.clip(0.15 * spread, 1.5 * spread)
    # A good fit can wander along a flat valley too, so only a poor one counts as unsettled.
    move = course[-1] - course[-1 - _LAST_ROUNDS]
    hurried = np.abs(move).max() > 0.99 * sum(_REACHES[-_LAST_ROUNDS:])
    return Minimum(point, not (hurried and np.sqrt(np.mean(step.fun**2)) > _POOR), plane)


def _plane(offsets: Array, results: Array, axes: Array) -> Plane:
    # What a plane misses grows as the square of the distance.
    weights = 1 / np.hypot(1, (np.linalg.solve(axes, offsets.T) ** 2).sum(axis=0) / 2)
    design = np.column_stack([np.ones(len(offsets)), offsets])
    solver = np.linalg.pinv(weights[:, None] * design) * weights
    height, slopes = np.split(solver @ results, [1])
    freedom = (1 - np.einsum("tp,pt->t", design, solver)).clip(0.1)
    misfit = (results - height - offsets @ slopes) / np.sqrt(freedom)[:, None]
    squares = (misfit**2).sum(axis=1)
    return Plane(
        height[0],
        slopes.T,
        slopes @ slopes.T - solver[1:] * squares @ solver[1:].T,
        solver[0][:, None] * misfit,
        float(np.sqrt(np.average(squares, weights=weights**2))) * (len(design) > len(design.T)),
    )


def _simplex(size: int, rng: np.random.Generator) -> Array:
    """Return the corners (size + 1, size) of a regular simplex on the unit sphere, at random."""
    columns = rng.standard_normal((size + 1, size))
    return np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(1 + 1 / size)
