"""When an online fit's segments end, when its phases change, and how often it takes samples."""

import math
from dataclasses import dataclass
from functools import cached_property

from leastbias._methods.forcing.online.clock import Timing
from leastbias._methods.forcing.online.seasons import Year

FEWEST_STEPS = 100
_SEGMENTS = 400
# Shares of the duration. The warm-up needs only scales; the rest is split so that the frozen
# stretch can see a miss of a few times the fit's own error.
_WARM_UP, _LONGEST_WARM_UP = 0.08, 0.26
LONGEST_STRIDE = 59  # steps between two samples, at which a blow-up is noticed


@dataclass(frozen=True)
class Timetable:
    steps: int
    dt: float
    year: Year | None = None
    frozen: float = 0.2

    @cached_property
    def duration(self) -> float:
        return self.steps * self.dt

    @cached_property
    def segments(self) -> int:
        return min(_SEGMENTS, self.steps)

    @cached_property
    def length(self) -> float:
        """Of a segment."""
        return self.duration / self.segments

    @cached_property
    def segment_steps(self) -> int:
        return -(-self.steps // self.segments)

    @cached_property
    def period(self) -> float:
        """Of the seasons, or 0 if none is known."""
        return self.year.period if self.year else 0.0

    @cached_property
    def peak(self) -> float:
        """A season's G in the middle of that season, over its mean for the year."""
        return max(1.0, 4 / 3 * self.year.seasons) if self.year else 1.0

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.dt, self.period, max(self.duration / FEWEST_STEPS, 10 * self.dt))

    @cached_property
    def warm_up(self) -> float:
        """Its later two thirds hold a year if they can, to learn the cycle."""
        share = (math.ceil(1.5 * self.period / self.length) + 2) / self.segments
        return round(max(_WARM_UP, min(share, _LONGEST_WARM_UP)) * self.segments) * self.length

    @cached_property
    def freezing(self) -> float:
        return round((1 - self.frozen) * self.segments) * self.length

    @cached_property
    def cycle_origin(self) -> float:
        """As much of the warm-up's first third is left to a spin-up as still leaves it a year."""
        return max(0.0, min(self.warm_up / 3, self.warm_up - self.length - self.period))

    def has_come(self, moment: float, time: float) -> bool:
        """Say whether a time is at the step nearest to some moment, or later."""
        return time >= moment - self.dt / 2

    def end_after(self, time: float) -> float:
        """Return when a segment that begins at some time is to end."""
        return (math.floor((time + self.dt / 2) / self.length) + 1) * self.length

    def stride(self, steps: float) -> int:
        """Return an odd number, so that samples do not fall in step with a map's cycle of two."""
        if self.year:
            steps = min(steps, self.year.interval / self.dt)
        whole = int(min(steps, LONGEST_STRIDE, self.steps // self.segments))
        return max(1, whole - 1 + whole % 2)
