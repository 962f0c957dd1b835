"""Noisy measurements of some means, and how far they are from their targets."""

from dataclasses import dataclass

import numpy as np

from leastbias._support.checks import Array

NOISE = 3.5  # standard errors, which tens of means seldom exceed by chance
SLACK_USED = 0.8  # of sigma, which leaves room for the fit's own error
# Tolerances are shares of a spread, unless this many times the shift that is asked for is less.
_SHIFTS, _TIGHTEST = 3.0, 0.2
_DEPENDENT = 1e-9  # an eigenvalue of the correlations that is only rounding


@dataclass(frozen=True)
class Measurement:
    """The means at some point."""

    point: Array
    means: Array
    uncertainty: Array  # the covariance of those estimates
    covariance: Array  # of the observables at one instant
    time: float  # that went into the means

    @property
    def errors(self) -> Array:
        return np.sqrt(self.uncertainty.diagonal())

    @property
    def spreads(self) -> Array:
        return np.sqrt(self.covariance.diagonal()) + 1e-12 * np.abs(self.means) + 1e-300


def pooled(parts: list[Measurement]) -> Measurement:
    """Return the average of measurements so near that the response between them is linear."""
    weights = np.array([part.time for part in parts], float)
    weights /= weights.sum()

    def mean(name: str, power: int = 1) -> Array:
        return np.tensordot(weights**power, [getattr(part, name) for part in parts], 1)

    time = sum(part.time for part in parts)
    return Measurement(
        mean("point"), mean("means"), mean("uncertainty", 2), mean("covariance"), time
    )


@dataclass(frozen=True)
class Goal:
    """Targets, each of which may be missed by its `slack`, and was missed by `shifts` at first."""

    targets: Array
    slack: Array
    shifts: Array
    is_strict: bool = False  # whether each fine combination of the means must be met too

    def misses(self, means: Array) -> Array:
        miss = means - self.targets
        return miss - miss.clip(-self.slack, self.slack)

    def tightness(self, spreads: Array) -> float:
        """Return the factor on tolerances, lest a small shift be taken as met before it is made."""
        return float(np.clip(_SHIFTS * np.abs(self.shifts / spreads).max(), _TIGHTEST, 1))

    def weights(self, found: Measurement) -> Array:
        """Return the matrix that turns misses into independent standard deviations.

        It sees a wrong variance in the means of X and X², though both may be nearly right. Far from
        the targets, such differences would mislead, so they are played down.
        """
        exact = self.slack == 0
        linked = np.outer(exact, exact) | np.eye(len(exact), dtype=bool)
        sizes, modes = np.linalg.eigh(
            linked * found.covariance / np.outer(found.spreads, found.spreads)
        )
        far = ((np.abs(self.misses(found.means)) - 3 * found.errors) / found.spreads).max(initial=0)
        # An observable that others determine has nothing of its own to meet.
        sizes = np.where(sizes > _DEPENDENT, sizes, 1) + min(0.2 * far**2, 10)
        return (modes / np.sqrt(sizes)).T / found.spreads

    def cost(self, found: Measurement, metric: Measurement) -> float:
        return float(np.linalg.norm(self.weights(metric) @ self.misses(found.means)))

    def is_met(self, found: Measurement, within: float, *, jointly: bool) -> bool:
        """Say whether each miss is noise, give or take `within` standard deviations.

        `jointly` asks the same of their independent combinations.
        """
        within *= self.tightness(found.spreads)
        for weights in [np.diag(1 / found.spreads), *[self.weights(found)] * jointly]:
            errors = np.sqrt(np.einsum("ik,kl,il->i", weights, found.uncertainty, weights).clip(0))
            if not (np.abs(weights @ self.misses(found.means)) <= NOISE * errors + within).all():
                return False
        return True
