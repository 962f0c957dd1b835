"""The means of a forced model at some strengths, and how they respond to a change of those."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from leastbias._support.checks import Array

_FADING = 0.85  # of a round's weight in the slopes, with each later round


@dataclass(frozen=True)
class Point:
    """The means at some strengths."""

    at: Array
    means: Array
    uncertainty: Array  # the covariance of those estimates
    covariance: Array  # of the observables at one instant
    time: float  # summed over the members that ran there

    @property
    def errors(self) -> Array:
        return np.sqrt(self.uncertainty.diagonal())

    @property
    def spreads(self) -> Array:
        return np.sqrt(self.covariance.diagonal()) + 1e-12 * np.abs(self.means) + 1e-300


def pooled(points: list[Point]) -> Point:
    """Return the average of points that are so near that the response between them is linear."""
    weights = np.array([point.time for point in points])
    weights /= weights.sum()

    def mean(name: str, power: int = 1) -> Array:
        return np.tensordot(weights**power, [getattr(point, name) for point in points], 1)

    time = sum(point.time for point in points)
    return Point(mean("at"), mean("means"), mean("uncertainty", 2), mean("covariance"), time)


@dataclass(frozen=True)
class Goal:
    """Targets, each of which may be missed by its `slack`."""

    targets: Array
    slack: Array

    def misses(self, point: Point) -> Array:
        miss = point.means - self.targets
        return miss - miss.clip(-self.slack, self.slack)

    def weights(self, point: Point) -> Array:
        """Return the matrix that turns misses into independent standard deviations.

        It sees a wrong variance in the means of X and X², though both may be nearly right. Far from
        the targets, such differences would mislead, so they are played down.
        """
        exact = self.slack == 0
        linked = np.outer(exact, exact) | np.eye(len(exact), dtype=bool)
        sizes, modes = np.linalg.eigh(
            linked * point.covariance / np.outer(point.spreads, point.spreads)
        )
        far = ((np.abs(self.misses(point)) - 3 * point.errors) / point.spreads).max(initial=0)
        # An observable that others determine has nothing of its own to meet.
        sizes = np.where(sizes > 1e-9, sizes, 1) + min(0.2 * far**2, 10)
        return (modes / np.sqrt(sizes)).T / point.spreads

    def cost(self, point: Point, metric: Point) -> float:
        return float(np.linalg.norm(self.weights(metric) @ self.misses(point)))

    def is_met(self, point: Point, within: float, *, jointly: bool) -> bool:
        """Say whether each miss is noise, give or take `within` standard deviations."""
        weights = self.weights(point) if jointly else np.diag(1 / point.spreads)
        errors = np.sqrt(np.einsum("ik,kl,il->i", weights, point.uncertainty, weights).clip(0))
        return bool((np.abs(weights @ self.misses(point)) <= 3.5 * errors + within).all())


@dataclass
class Slopes:
    """The regression of the means on the probes, over the rounds."""

    rounds: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def add(self, at: Array, probes: Array, changes: Array, weight: float) -> None:
        self.rounds.append((at, weight * probes.T @ probes, weight * probes.T @ changes))

    def near(self, at: Array, reach: Array) -> Array:
        """Return ∂means/∂strengths, from recent rounds that lie within the columns of `reach`."""
        gram: Any = 0
        moments: Any = 0
        for age, (where, squares, products) in enumerate(reversed(self.rounds)):
            weight = _FADING**age / (1 + np.sum(np.linalg.solve(reach, where - at) ** 2)) ** 2
            gram, moments = gram + weight * squares, moments + weight * products
        return (np.linalg.lstsq(gram, moments, rcond=1e-15)[0]).T
