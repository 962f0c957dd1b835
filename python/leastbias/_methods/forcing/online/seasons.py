"""Learns the observables' seasonal cycle, so that the rest of a fit sees only what is left.

A controller that saw the cycle would fight it, and the mean of its θ would not be the θ of the
season that it acts in. The cycle would also pass for noise, and hide a miss.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.functions.libraries import library_of
from leastbias._support.checks import Array

_OWN_HARMONICS = 6  # of the model's cycle. Each season's window adds one.
_SHARP_SAMPLES = 1000  # in a year, for an error of at most 0.3% of a cycle's amplitude
_FADING = 3  # a year counts as this power of its number, so that the approach is soon forgotten


class Year(NamedTuple):
    period: float
    harmonics: int
    seasons: int = 0
    is_sharp: bool = False  # whether any season has bounds

    @classmethod
    def of(cls, period: float | None, observables: Iterable[Any], dt: float) -> "Year | None":
        """Without a period, take the longest among the observables of `diagnostics.seasonal`."""
        seasonal = [f for f in observables if hasattr(f, "windows")]
        period = period or max((f.period for f in seasonal), default=0.0)
        own = [f for f in seasonal if math.isclose(f.period, period)]
        seasons = max((round(period / f.shortest) for f in own), default=0)
        is_sharp = any(f.bounds is not None for f in own)
        harmonics = min(_OWN_HARMONICS + seasons, int(period / dt - 1) // 2)
        return cls(period, harmonics, seasons, is_sharp) if harmonics > 0 else None

    @property
    def samples(self) -> int:
        """How many a year needs. With fewer, a harmonic could pass for a mean."""
        return 2 * self.harmonics + 1

    @property
    def interval(self) -> float:
        """The most between two samples. A plain mean is early or late by up to half of it."""
        return self.period / max(self.samples, _SHARP_SAMPLES * self.is_sharp)

    def waves(self, dates: Any) -> Any:
        """Return (date, wave): 1, and then the cosines and the sines."""
        xp = library_of(dates).xp
        turns = xp.reshape(dates, (-1, 1)) * (2 * np.pi / self.period)
        angles = turns * xp.arange(1, self.harmonics + 1)
        return xp.concat([xp.ones_like(turns), xp.cos(angles), xp.sin(angles)], axis=1)


@dataclass
class Cycle:
    """A least-squares fit of harmonics, which is renewed after each whole year. It is subtracted
    without its yearly mean, so an error in it biases nothing."""

    origin: float = variable("time before which the model may have been spinning up")
    years: int = variable("number of years fitted")
    overlaps: Array = variable("weighted sums of the harmonics' products", "wave", "other_wave")
    projections: Array = variable("weighted sums of harmonic times miss", "wave", "observable")
    amplitudes: Array = variable("yearly mean, cosines and sines of the miss", "wave", "observable")

    @classmethod
    def unknown(cls, year: Year, origin: float, means: int) -> "Cycle":
        waves = year.samples
        return cls(origin, 0, np.zeros((waves, waves)), *np.zeros((2, waves, means)))

    @property
    def swings(self) -> Array:
        """Its standard deviation over the year, for each mean."""
        return np.sqrt((self.amplitudes[1:] ** 2).sum(axis=0) / 2)

    def add(self, overlaps: Array, projections: Array, year: Year, time: float) -> None:
        """Take the sums of a segment that ends at some time."""
        if time <= self.origin:
            return
        self.overlaps = self.overlaps + (self.years + 1) ** _FADING * overlaps
        self.projections = self.projections + (self.years + 1) ** _FADING * projections
        if (years := int((time - self.origin) / year.period)) > self.years:
            self.amplitudes = np.asarray(np.linalg.lstsq(self.overlaps, self.projections)[0], float)
            self.years = years
