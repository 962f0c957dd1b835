"""The phase of each segment of a fit, and how strongly it is restrained."""

from dataclasses import dataclass, replace
from enum import StrEnum

from leastbias._support import checks

FEWEST_FROZEN = 2  # one segment has no error
_FROZEN_SHARE = 0.2
_FIRST_RATE, _LAST_RATE = 36.0, 1.0  # per segment: ten days in a year, and the year itself
ALL_RATES = 2 * _FIRST_RATE  # their sum as they halve
RAMP = 6  # tuning segments, by which the restraint has about stopped falling
_MOST_RATE_DT = 0.5  # which an explicit step bears


class Phase(StrEnum):
    UNCORRECTED = "uncorrected"
    TUNING = "tuning"
    FROZEN = "frozen"


@dataclass(frozen=True)
class Schedule:
    """One uncorrected segment, some that tune the forcing, and some that run free under it."""

    phases: tuple[Phase, ...]
    steps: float  # of the model in a segment
    begun: int = 1  # the segment from which the restraint falls

    @classmethod
    def of(cls, segments: int, steps: float) -> "Schedule":
        segments = checks.count("segments", segments, least=FEWEST_FROZEN + 3)
        return cls((Phase.UNCORRECTED, *_tuned_and_frozen(segments - 1, segments)), steps)

    def extended(self, segments: int, *, tune: bool) -> "Schedule":
        segments = checks.count("segments", segments, least=FEWEST_FROZEN + 1 if tune else 1)
        more = _tuned_and_frozen(segments, segments) if tune else (Phase.FROZEN,) * segments
        return replace(self, phases=self.phases + more)

    def phase(self, segment: int) -> Phase:
        """The frozen forcing outlasts the fit."""
        return self.phases[min(segment, len(self.phases) - 1)]

    def rate(self, segment: int, *, cycles: int = 1) -> float:
        """Return the restraint, per segment. It halves each time, since it damps the weather.

        It starts higher if a segment has several `cycles` of a target that changes.
        """
        if self.phase(segment) is not Phase.TUNING:
            return 0.0
        most = _MOST_RATE_DT * self.steps
        return max(
            min(cycles * _FIRST_RATE, most) * 0.5 ** (self.number(segment) - 1),
            min(_LAST_RATE, most),
        )

    def number(self, segment: int) -> int:
        """Return a segment's place in the tuning, which counts from 1 each time that it begins."""
        return segment + 1 - (self.begun if segment >= self.begun else 1)

    def tunings(self, segment: int) -> int:
        """Return how many segments tune in a row, from this one on."""
        return self.phases.index(Phase.FROZEN, segment) - segment

    def is_early(self, segment: int) -> bool:
        """Say whether a segment is in the first half of the tuning that began last."""
        return self.number(segment) <= self.tunings(self.begun) // 2


def _tuned_and_frozen(segments: int, whole: int) -> tuple[Phase, ...]:
    frozen = max(FEWEST_FROZEN, round(_FROZEN_SHARE * whole))
    return (Phase.TUNING,) * (segments - frozen) + (Phase.FROZEN,) * frozen
