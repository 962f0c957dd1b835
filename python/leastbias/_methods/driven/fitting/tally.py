"""What is kept of a run of the ensemble. Nothing here is a matrix for each member."""

from typing import NamedTuple

import numpy as np

from leastbias._support.checks import Array

_CAUGHT = 20.0  # spreads of an observable
_FRAMES_FOR_CORRELATIONS = 64


class Round(NamedTuple):
    """What a run found. The variances and what follows are of the members that ran unprobed, and
    stayed finite. Batches of a member's path count as further members."""

    means: Array  # (member, observable), over time
    trends: Array  # the same over the second half, less over the first
    sound: np.ndarray  # (member,): whether it stayed finite
    variances: Array  # of the observables at one instant
    correlations: Array  # if they were asked for
    centres: Array  # (2, column): the states' mean and median at the end
    spread: Array  # (column,): their standard deviation
    negative: Array  # (column,): the share of their values below zero
    pool: Array  # (draw, column), if it was asked for
    fields: Array = np.empty(0)  # (2, field): any watcher's spreads and correlation times
    drift: Array = np.empty(0)  # the `Drift` of a column that it saw, if any

    @property
    def errors(self) -> Array:
        means = self.means[self.sound]
        return means.std(axis=0, ddof=1) / np.sqrt(len(means))


class Tally:
    """Sums over the frames of a run, for each member."""

    def __init__(self, frames: int, batches: int, *, pooled: int, jointly: bool) -> None:
        self._frames, self._batches, self._count = frames, batches, 0
        self._pooled, self._sampled = pooled, jointly * _FRAMES_FOR_CORRELATIONS
        self._pool: list[Array] = []
        self._sample: list[Array] = []

    def add(self, values: Array, rows: Array) -> None:
        """Take observables and states, as (member, frame, ...)."""
        members, frames, size = values.shape
        if not self._count:
            self._origin = values[:, :1]  # which keeps the squares from cancelling
            self._halves = np.zeros((2 * self._batches, members, size))
            self._squares = np.zeros((members, size))
            self._negative = np.zeros((members, rows.shape[2]))
        numbers = self._count + np.arange(frames)
        self._sample.append(values[:, self._among(numbers, self._sampled)])
        self._pool.append(rows[:, self._among(numbers, -(-self._pooled // members))])
        values, halves = values - self._origin, numbers * len(self._halves) // self._frames
        for half in np.unique(halves):
            self._halves[half] += values[:, halves == half].sum(axis=1)
        self._squares += (values * values).sum(axis=1)
        self._negative += (rows < 0).sum(axis=1)
        self._count += frames

    def caught(self) -> np.ndarray:
        """A member that a high power holds far out has blown up as surely as one that
        overflowed."""
        means, variances = self._moments()
        low, middle, high = np.quantile(means, [0.1, 0.5, 0.9], axis=0)
        usual = np.sqrt(np.median(variances, axis=0).clip(0)) + high - low
        return (np.abs(means - middle) > _CAUGHT * usual + 1e-9 * np.abs(means)).any(axis=1)

    def round(self, sound: np.ndarray, plain: np.ndarray, rows: Array) -> Round:
        means, variances = self._moments()
        halves = self._halves * len(self._halves) / self._count + self._origin[:, 0]
        first, second = (halves[k::2].reshape(-1, means.shape[1]) for k in (0, 1))
        return Round(
            (first + second) / 2,
            second - first,
            np.tile(sound, self._batches),
            variances[plain].mean(axis=0).clip(0) + means[plain].var(axis=0),
            self._correlations(plain) if self._sampled else np.empty(0),
            np.array([rows[plain].mean(axis=0), np.median(rows[plain], axis=0)]),
            rows[plain].std(axis=0),
            self._negative[plain].mean(axis=0) / self._count,
            np.concatenate(self._pool, axis=1)[plain].reshape(-1, rows.shape[1]),
        )

    def _among(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """Return a mask of about so many evenly spaced frames, which end with the last."""
        return (numbers + 1) * count // self._frames > numbers * count // self._frames

    def _moments(self) -> tuple[Array, Array]:
        """Return each member's means, and its variances over time."""
        means = self._halves.sum(axis=0) / self._count
        return means + self._origin[:, 0], self._squares / self._count - means**2

    def _correlations(self, plain: np.ndarray) -> Array:
        sample = np.concatenate(self._sample, axis=1)[plain]
        covariance = np.atleast_2d(np.cov(sample.reshape(-1, sample.shape[2]).T))
        spreads = np.sqrt(covariance.diagonal())
        return covariance / np.maximum(np.outer(spreads, spreads), 1e-300)
