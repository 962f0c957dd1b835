"""The last few bursts of an ensemble, and the multipliers that fit them.

Long sums go through einsum: BLAS would make their last bits depend on its thread count.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leastbias._support.checks import Array
from leastbias._support.line_search import line_search

_TOLERANCE = 1e-6  # of each mean, in standard deviations
_MOST_ITERATIONS = 30
_RIDGE = 1e-10  # on correlations, for observables that repeat each other or never vary


class Metric:
    """A covariance Σ of the observables, which measures changes of the multipliers."""

    def __init__(self, covariance: Array) -> None:
        spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
        self.spread = np.where(spread > 0, spread, 1.0)
        self.correlation = covariance / self.spread / self.spread[:, None]
        self.correlation += _RIDGE * np.eye(len(spread))

    def solve(self, change: Array) -> Array:
        """Return Σ⁻¹ change: the rise in the multipliers that lowers the means by `change`."""
        return np.linalg.solve(self.correlation, change / self.spread) / self.spread

    def length(self, step: Array) -> float:
        """Return by how many standard deviations a step of the multipliers moves the means."""
        scaled = step * self.spread
        return float(np.sqrt(np.maximum(scaled @ self.correlation @ scaled, 0)))

    def nearest(self, step: Array, free: np.ndarray) -> Array:
        """Return the step nearest to `step` among those that move only the `free` multipliers."""
        rows, scaled = self.correlation[free], np.zeros_like(step)
        scaled[free] = np.linalg.solve(rows[:, free], rows @ (step * self.spread))
        return scaled / self.spread

    def shortened(self, step: Array, most: float) -> Array:
        return step * (most / max(self.length(step), most))


@dataclass(frozen=True)
class Window:
    values: Array  # (observable, burst, member), the oldest burst first
    in_force: Array  # (observable, burst): the multipliers under which each burst ran

    def extended(self, values: Array, multipliers: Array, most: int) -> "Window":
        """Return the last `most` bursts, with `values` (observable, member) as the newest."""
        kept = slice(max(0, self.values.shape[1] + 1 - most), None)
        return Window(
            np.concatenate([self.values[:, kept], values[:, None]], axis=1),
            np.concatenate([self.in_force[:, kept], multipliers[:, None]], axis=1),
        )

    @cached_property
    def _burst_means(self) -> Array:
        return self.values.mean(axis=2)

    @cached_property
    def _deviations(self) -> Array:
        # Taking one member off first leaves exact zeros where an observable never varies.
        shifted = self.values - self.values[:, :, :1]
        return shifted - shifted.mean(axis=2, keepdims=True)

    @cached_property
    def means(self) -> Array:
        return self._burst_means.mean(axis=1)

    @cached_property
    def metric(self) -> Metric:
        products = np.einsum("kbn,lbn->kl", self._deviations, self._deviations)
        return Metric(products / self.values[0].size)

    def dual(self, multipliers: Array, target: Array) -> tuple[float, Array, Array]:
        """Return the mean over bursts of log ⟨exp(−(λ − λ_b)·(C − c))⟩, its gradient, and weights.

        So each burst is reweighted to λ, and normalised, on its own.
        """
        changes = multipliers[:, None] - self.in_force
        exponents = -np.einsum("kb,kbn->bn", changes, self._deviations)
        largest = exponents.max(axis=1)
        weights = np.exp(exponents - largest[:, None])
        totals = weights.sum(axis=1)
        weights /= totals[:, None] * len(totals)
        offsets = (changes * (target[:, None] - self._burst_means)).sum(axis=0)
        value = (np.log(totals / weights.shape[1]) + largest + offsets).mean()
        shift = np.einsum("kbn,bn->k", self._deviations, weights)
        return float(value), target - self.means - shift, weights

    def fit(self, target: Array, start: Array) -> Array | None:
        """Return the multipliers that reweight the bursts to `target`, or None if none do."""
        multipliers, (value, gradient, weights) = start, self.dual(start, target)
        wanted = _TOLERANCE * self.metric.spread + 1e-14 * np.abs(target)
        for _ in range(_MOST_ITERATIONS):
            if (np.abs(gradient) <= wanted).all():
                return multipliers
            step = self.metric.shortened(-self._weighted_metric(weights).solve(gradient), 10.0)
            length, (value, gradient, weights) = self._search(
                multipliers, step, target, value, gradient
            )
            multipliers = multipliers + length * step
            # A solution's value is minus a relative entropy, give or take this slack.
            slack = np.abs((self.in_force - start[:, None]) * (self._burst_means - target[:, None]))
            if not length or value < -np.log(weights.shape[1]) - slack.sum(axis=0).mean():
                break
        return None

    def _search(
        self, origin: Array, step: Array, target: Array, value: float, gradient: Array
    ) -> tuple[float, tuple[float, Array, Array]]:
        trials = {}

        def along(length: float) -> tuple[float, float]:
            trial = trials[length] = self.dual(origin + length * step, target)
            return trial[0], float(trial[1] @ step)

        length = line_search(along, value, float(gradient @ step), noise=1e-12 * (1 + abs(value)))
        return length, trials.get(length) or self.dual(origin, target)

    def _weighted_metric(self, weights: Array) -> Metric:
        centres = np.einsum("kbn,bn->kb", self._deviations, weights) * len(weights)
        centred = self._deviations - centres[:, :, None]
        return Metric(np.einsum("kbn,lbn->kl", centred * weights, centred))
