"""Least squares for noisy residuals: fit a plane to all the trials nearby, and step on that."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leastbias._methods.optimiser.linear_model import Ellipsoid, bounded_step, regression
from leastbias._support.checks import Array

_SPREAD = 0.5  # of the first trials about the start, for up to four parameters
_RESPONSE = 2.0  # that a trial aims for, over the noise of the residuals
# Steps shorten toward the end, so that the last plane rests on many trials.
_REACHES = (0.6, 0.6, 0.6, 0.6, 0.6, 0.6, 0.45, 0.45, 0.3, 0.15)
_LAST_ROUNDS = 3
_CHANGE = (0.65, 1.25)  # of the trials' spread in a round, slow enough to average out its noise
_NARROWEST, _WIDEST = 0.15, 1.5  # of their first spread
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
    probes = Ellipsoid(spread * np.eye(size))
    course: list[Array] = []
    points: list[Array] = []
    results: list[Array] = []
    for reach in _REACHES:
        for offset in probes.offsets(_simplex(size, rng)):
            points.append(point + offset)
            results.append(residuals(points[-1]))
        plane = _plane(np.array(points) - point, np.array(results), probes)
        slopes = np.vstack([plane.slopes, np.eye(size)])
        heights = np.r_[plane.height, point - start]
        step = bounded_step(
            slopes, heights, np.full(size, -reach), np.minimum(reach, upper - point)
        )
        point, left = point + step, heights + slopes @ step
        course.append(point)
        if plane.noise:
            # A miss that a bound leaves magnifies the slopes' noise, and so calls for wider trials.
            held = float(np.linalg.norm(left)) * np.isclose(point, upper).any()
            probes = probes.reshaped(
                probes.axes.T @ plane.curvature @ probes.axes,
                _RESPONSE * max(plane.noise, held / 4),
                _CHANGE,
                (_NARROWEST * spread, _WIDEST * spread),
            )
    # A good fit can wander along a flat valley too, so only a poor one counts as unsettled.
    move = course[-1] - course[-1 - _LAST_ROUNDS]
    hurried = np.abs(move).max() > 0.99 * sum(_REACHES[-_LAST_ROUNDS:])
    return Minimum(point, not (hurried and np.sqrt(np.mean(left**2)) > _POOR), plane)


def _plane(offsets: Array, results: Array, probes: Ellipsoid) -> Plane:
    # What a plane misses grows as the square of the distance.
    weights = 1 / np.hypot(1, probes.lengths(offsets) ** 2 / 2)
    design = np.column_stack([np.ones(len(offsets)), offsets])
    solver = regression(design, weights)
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
