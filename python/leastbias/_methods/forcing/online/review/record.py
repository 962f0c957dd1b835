"""The course of an online fit, with a row for each segment."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.forcing.online.stored import variable
from leastbias._support.checks import Array

_AT_LIMIT = 0.85  # a mean size of the push, over the limit, at which the limit holds it back
_SPARE = 32  # rows, for segments that end early, and for a fit whose segments overrun


@dataclass
class Record:
    """Misses are without any seasonal cycle. Rows that are yet to come have no length."""

    lengths: Array = variable("length in time", "segment")
    misses: Array = variable("mean miss", "segment", "observable")
    variances: Array = variable("variance about that mean", "segment", "observable")
    multipliers: Array = variable("mean θ, with the restraint's part", "segment", "pattern")
    sizes: Array = variable("mean size of the push, over the limit", "segment")

    @classmethod
    def empty(cls, segments: int, means: int, patterns: int) -> "Record":
        rows = segments + _SPARE
        shapes = (rows,), (rows, means), (rows, means), (rows, patterns), (rows,)
        return cls(*map(np.zeros, shapes))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.lengths))

    def add(
        self, length: float, misses: Array, variances: Array, multipliers: Array, size: float
    ) -> None:
        row = self.count
        self.lengths[row], self.misses[row], self.variances[row] = length, misses, variances
        self.multipliers[row], self.sizes[row] = multipliers, size

    def time(self, rows: slice) -> float:
        return float(self.lengths[rows].sum())

    def mean(self, series: Array, rows: slice) -> Array:
        return self.lengths[rows] @ series[rows] / self.time(rows)

    def is_at_limit(self, rows: slice) -> bool:
        return bool(self.mean(self.sizes, rows) > _AT_LIMIT)

    def touches_limit(self, rows: slice) -> bool:
        """A push that swings with the seasons is held back at its peaks alone."""
        return bool(self.sizes[rows].max() > _AT_LIMIT)

    def root_mean_squares(self, rows: slice) -> Array:
        return np.hypot(self.mean(self.misses, rows), self.spreads(rows))

    def spreads(self, rows: slice) -> Array:
        """Return the observables' standard deviations at one instant."""
        misses = self.mean(self.misses, rows)
        squares = self.variances[rows] + (self.misses[rows] - misses) ** 2
        variances = self.lengths[rows] @ squares / self.time(rows)
        return np.sqrt(np.where(variances > 1e-12 * misses**2, variances, 0))

    def errors(self, rows: slice, correlation_times: Array, members: int) -> Array:
        """Return the standard errors of the mean misses, if the run were free."""
        shares = np.minimum(2 * correlation_times / self.time(rows), 1)
        return self.spreads(rows) * np.sqrt(shares / members)

    def correlation_times(self, rows: slice, members: int) -> Array:
        """Means over a stretch b vary by 2τ/b of the variance once b outlasts τ. Differences of
        neighbours show that whatever the trend, and the largest τ over all b sees an oscillation.
        """
        means, length = self.misses[rows], self.lengths[rows].mean()
        found = np.zeros(means.shape[1])
        while len(means) >= 4:
            found = np.maximum(found, length * np.mean(np.diff(means, axis=0) ** 2, axis=0) / 4)
            means, length = (means[:-1:2] + means[1::2]) / 2, 2 * length
        return np.minimum(members * found / np.maximum(self.spreads(rows) ** 2, 1e-300), length)
