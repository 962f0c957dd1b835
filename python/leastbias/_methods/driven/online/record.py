"""The course of an online fit, in a fixed number of bins, so that memory does not grow with it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from leastbias._methods.driven.online.seasons import Year
from leastbias._support.checks import Array

_BINS = 400
_SETTLING = 0.01  # of the duration, after θ is frozen
_LONGEST_WATCH = 0.26  # of the duration, which holds one of four years
FEWEST_STEPS = 100
_AT_LIMIT = 0.7  # a mean size of the push, over the limit, at which the limit holds it back


@dataclass(frozen=True)
class Schedule:
    steps: int
    dt: float
    # Shares of the duration. Watching needs only scales; the rest is split so that the frozen
    # stretch can see a miss of a few times the fit's own error.
    watching: float = 0.08
    frozen: float = 0.2
    year: Year | None = None

    @classmethod
    def of(cls, steps: int, dt: float, year: Year | None) -> "Schedule":
        """The later two thirds of the watch hold a year if they can, to learn its cycle."""
        usual = cls(steps, dt, year=year)
        share = (math.ceil(1.5 * usual.period / usual.bin_time) + 2) / usual.bins
        return replace(usual, watching=max(usual.watching, min(share, _LONGEST_WATCH)))

    @property
    def bins(self) -> int:
        return min(_BINS, self.steps)

    @property
    def bin_time(self) -> float:
        return self.steps * self.dt / self.bins

    @property
    def period(self) -> float:
        """Of the seasons, or 0 if none is known."""
        return self.year.period if self.year else 0.0

    @property
    def cycle_origin(self) -> float:
        """As much of the watch's first third is left to a spin-up as still leaves it a year."""
        stop = self.watched.stop
        return max(0.0, min(stop // 3 * self.bin_time, (stop - 1) * self.bin_time - self.period))

    @property
    def watched(self) -> slice:
        return slice(0, round(self.watching * self.bins))

    @property
    def tuned(self) -> slice:
        return slice(self.watched.stop, round((1 - self.frozen) * self.bins))

    @property
    def confirmed(self) -> slice:
        return slice(self.tuned.stop + round(_SETTLING * self.bins), self.bins)

    def bin_of(self, step: int) -> int:
        return step * self.bins // self.steps

    def first_step(self, bin: int) -> int:
        return -(-bin * self.steps // self.bins)


@dataclass
class Record:
    """Sums over the looks at the model in each bin. Observables are counted from their targets."""

    looks: Array  # (bin,)
    misses: Array  # (bin, observable)
    squares: Array
    multipliers: Array  # (bin, pattern)
    sizes: Array  # (bin,): of the push that was asked for, over the limit

    @classmethod
    def empty(cls, bins: int, observables: int, patterns: int) -> "Record":
        shapes = (bins,), (bins, observables), (bins, observables), (bins, patterns), (bins,)
        return cls(*map(np.zeros, shapes))

    def add(self, bin: int, misses: Array, multipliers: Array, size: float) -> None:
        """`misses` are (member, observable)."""
        self.looks[bin] += 1
        self.misses[bin] += misses.sum(axis=0) / len(misses)
        self.squares[bin] += (misses * misses).sum(axis=0) / len(misses)
        self.multipliers[bin] += multipliers
        self.sizes[bin] += size

    def means(self, name: str, bins: slice) -> Array:
        """Return the mean of one of the sums in each bin."""
        return (getattr(self, name)[bins].T / self.looks[bins]).T

    def is_at_limit(self, bins: slice) -> bool:
        return bool(self.means("sizes", bins).mean() > _AT_LIMIT)

    def touches_limit(self, bins: slice) -> bool:
        """A push that swings with the seasons is held back at its peaks alone."""
        return bool(self.means("sizes", bins).max() > _AT_LIMIT)

    def root_mean_squares(self, bins: slice) -> Array:
        return np.sqrt(self.means("squares", bins).mean(axis=0))

    def spreads(self, bins: slice) -> Array:
        """Return the observables' standard deviations at one instant."""
        misses, squares = (self.means(name, bins).mean(axis=0) for name in ("misses", "squares"))
        variances = squares - misses**2
        return np.sqrt(np.where(variances > 1e-12 * squares, variances, 0))

    def memories(self, bins: slice, members: int) -> Array:
        """Return each observable's correlation time, in bins.

        Means over a stretch b vary by 2τ/b of the variance once b outlasts τ. Differences of
        neighbours show that whatever the trend, and the largest τ over all b sees an oscillation.
        """
        means, length, found = self.means("misses", bins), 1, np.zeros(self.misses.shape[1])
        while len(means) >= 4:
            found = np.maximum(found, length * np.mean(np.diff(means, axis=0) ** 2, axis=0) / 4)
            means, length = (means[:-1:2] + means[1::2]) / 2, 2 * length
        return np.minimum(members * found / np.maximum(self.spreads(bins) ** 2, 1e-300), length)
