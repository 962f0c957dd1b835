"""The last few bursts of an ensemble, and the multipliers that fit them.

Long sums go through einsum: BLAS would make their last bits depend on its thread count.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from leastbias._support import newton
from leastbias._support.checks import Array

_TOLERANCE = 1e-6  # of each mean, in standard deviations
_MOST_STEPS = 29
_LONGEST_STEP = 10.0  # in standard deviations of the means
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


class _Dual(NamedTuple):
    multipliers: Array
    value: float
    gradient: Array
    weights: Array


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
    def burst_means(self) -> Array:
        return self.values.mean(axis=2)

    @cached_property
    def _deviations(self) -> Array:
        # Taking one member off first leaves exact zeros where an observable never varies.
        shifted = self.values - self.values[:, :, :1]
        return shifted - shifted.mean(axis=2, keepdims=True)

    @cached_property
    def means(self) -> Array:
        return self.burst_means.mean(axis=1)

    @cached_property
    def metric(self) -> Metric:
        products = np.einsum("kbn,lbn->kl", self._deviations, self._deviations)
        return Metric(products / self.values[0].size)

    def dual(self, multipliers: Array, target: Array) -> _Dual:
        """Return the mean over bursts of log ⟨exp(−(λ − λ_b)·(C − c))⟩, its gradient, and weights.

        So each burst is reweighted to λ, and normalised, on its own.
        """
        changes = multipliers[:, None] - self.in_force
        exponents = -np.einsum("kb,kbn->bn", changes, self._deviations)
        largest = exponents.max(axis=1)
        weights = np.exp(exponents - largest[:, None])
        totals = weights.sum(axis=1)
        weights /= totals[:, None] * len(totals)
        offsets = (changes * (target[:, None] - self.burst_means)).sum(axis=0)
        value = (np.log(totals / weights.shape[1]) + largest + offsets).mean()
        shift = np.einsum("kbn,bn->k", self._deviations, weights)
        return _Dual(multipliers, float(value), target - self.means - shift, weights)

    def fit(self, target: Array, start: Array) -> Array | None:
        """Return the multipliers that reweight the bursts to `target`, or None if none do."""
        found = newton.solve(
            _Reweighting(self, target, start), self.dual(start, target), _MOST_STEPS
        )
        return found.point.multipliers if found.converged else None

    def weighted_metric(self, weights: Array) -> Metric:
        centres = np.einsum("kbn,bn->kb", self._deviations, weights) * len(weights)
        centred = self._deviations - centres[:, :, None]
        return Metric(np.einsum("kbn,lbn->kl", centred * weights, centred))


class _Reweighting(newton.Problem[_Dual]):
    def __init__(self, window: Window, target: Array, start: Array) -> None:
        self._window, self._target = window, target
        self._wanted = _TOLERANCE * window.metric.spread + 1e-14 * np.abs(target)
        # A solution's value is minus a relative entropy, give or take this slack.
        slack = np.abs((window.in_force - start[:, None]) * (window.burst_means - target[:, None]))
        self._floor = -np.log(window.values.shape[2]) - slack.sum(axis=0).mean()

    def is_solved(self, point: _Dual, iteration: int) -> bool:
        return bool((np.abs(point.gradient) <= self._wanted).all())

    def is_hopeless(self, point: _Dual) -> bool:
        return bool(point.value < self._floor)

    def line_from(self, point: _Dual) -> newton.Line[_Dual]:
        window = self._window
        whole = -window.weighted_metric(point.weights).solve(point.gradient)
        step = window.metric.shortened(whole, _LONGEST_STEP)

        def at(length: float) -> tuple[_Dual, float, float]:
            trial = window.dual(point.multipliers + length * step, self._target)
            return trial, trial.value, float(trial.gradient @ step)

        noise = 1e-12 * (1 + abs(point.value))
        return newton.Line(at, point.value, float(point.gradient @ step), noise)
