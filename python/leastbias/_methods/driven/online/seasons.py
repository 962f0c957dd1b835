"""Learns the observables' seasonal cycle, so that the rest of a fit sees only what is left.

A controller that saw the cycle would fight it, and the mean of its θ would not be the θ of the
season that it acts in. The cycle would also pass for noise, and hide a miss.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from leastbias._support.checks import Array

_OWN_HARMONICS = 6  # of the model's cycle. Each season's window adds one.
_FADING = 3  # a year counts as this power of its number, so that the approach is soon forgotten


class Year(NamedTuple):
    period: float
    harmonics: int

    @classmethod
    def of(cls, period: float | None, observables: Iterable[Any], dt: float) -> "Year | None":
        """Without a period, take the longest among the observables of `diagnostics.seasonal`."""
        seasonal = [f for f in observables if hasattr(f, "windows")]
        period = period or max((f.period for f in seasonal), default=0.0)
        seasons = max((f.seasons for f in seasonal if math.isclose(f.period, period)), default=0)
        harmonics = min(_OWN_HARMONICS + seasons, int(period / dt - 1) // 2)
        return cls(period, harmonics) if harmonics > 0 else None

    @property
    def looks(self) -> int:
        """How many a year needs. With fewer, a harmonic could pass for a mean."""
        return 2 * self.harmonics + 1

    def waves(self, dates: Array | float) -> Array:
        """Return (date, wave): 1, and then the cosines and the sines."""
        angles = 2 * np.pi / self.period * np.outer(dates, np.arange(1, self.harmonics + 1))
        return np.hstack([np.ones((len(angles), 1)), np.cos(angles), np.sin(angles)])


@dataclass
class Cycle:
    """A least-squares fit of harmonics, which is renewed after each whole year."""

    origin: Array  # the time before which the model may have been spinning up
    years: Array  # that have been fitted
    overlaps: Array  # (wave, wave)
    projections: Array  # (wave, observable)
    amplitudes: Array  # of which the first row has the yearly means

    @classmethod
    def unknown(cls, year: Year, origin: float, observables: int) -> "Cycle":
        overlaps, rest = np.zeros((year.looks, year.looks)), np.zeros((2, year.looks, observables))
        return cls(np.array(origin), np.array(0), overlaps, *rest)

    @property
    def swings(self) -> Array:
        """Its standard deviation over the year, for each observable."""
        return np.sqrt((self.amplitudes[1:] ** 2).sum(axis=0) / 2)

    def removed(
        self, misses: Array, year: Year, time: float, elapsed: float, dates: Array | None = None
    ) -> Array:
        """Take note of the misses (member, observable), and return them without the cycle. It has
        no yearly mean, so an error in it biases nothing. Members may have `dates` of their own."""
        if time < self.origin:
            return misses
        if (years := int((time - self.origin) / year.period)) > self.years:
            self.amplitudes = np.asarray(np.linalg.lstsq(self.overlaps, self.projections)[0], float)
            self.years = np.array(years)
        waves = year.waves(time if dates is None else dates)
        weighted = elapsed * (years + 1) ** _FADING * waves.T
        self.overlaps += weighted @ waves
        self.projections += weighted @ (misses.mean(axis=0)[None] if dates is None else misses)
        return misses - waves[:, 1:] @ self.amplitudes[1:]
