"""How much model time a fit may spend, and on what. Constants count in times of the flow."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.forcing.online.review.coupling import MOST_COUPLED

TIME_OF_A_SAMPLE = 4.0
# For errors of about 0.015 standard deviations, and of 0.05 where each step is dear.
_USUAL_SAMPLES, _COSTLY_SAMPLES = 14_000, 1_500
BEFORE, CONFIRMING = 0.03, 0.15  # of the whole: the uncorrected run, and the fresh one
# Each member has to approach the means anew, and a trap shows only in a long path.
_MEMORIES_IN_PATH, _AMPLE_PATH, _SHORTEST_PATH = 500, 1_800.0, 150.0
_FEWEST_MEMBERS, _MOST_MEMBERS = 16, 256  # where members cost little
_COSTLY_MEMBERS = 2
_LEAST_SEARCH = 150_000.0  # 256 members, for a dozen rounds and two fresh runs
_SHARE_FOR_AVERAGE = 0.4  # of what a search has beyond that


@dataclass(frozen=True)
class Budget:
    system: DrivenSystem
    size: int  # the number of means, or of patterns if that is larger
    samples: int | None
    duration: float | None  # what the spin-up has left of it

    @property
    def time(self) -> float:
        """That of the controller and its two plain runs, summed over the members."""
        if self.samples is None and self.duration is not None:
            # Half of a long duration is kept for the search, in case that is needed.
            return self.duration / (2 if self.allows_search(self.duration / 2) else 1)
        samples = self.samples or (_COSTLY_SAMPLES if self.system.is_costly else _USUAL_SAMPLES)
        wanted = samples * TIME_OF_A_SAMPLE / self.system.rate / (1 - BEFORE - CONFIRMING)
        return min(wanted, self.duration or np.inf)

    def members(self, memory: float = np.inf) -> int:
        """Return how many share that time, if the observables have this correlation time."""
        time = self.time * self.system.rate
        path = min(_MEMORIES_IN_PATH * memory * self.system.rate, _AMPLE_PATH)
        members = np.clip(time / path, _FEWEST_MEMBERS, _MOST_MEMBERS)
        members = _COSTLY_MEMBERS if self.system.is_costly else members
        return max(1, int(min(members, time / _SHORTEST_PATH)))

    def allows_search(self, spent: float) -> bool:
        return not self.system.is_costly and self.size <= MOST_COUPLED and self._spare(spent) >= 0

    def searched_samples(self, spent: float) -> int:
        affordable = 1 + _SHARE_FOR_AVERAGE * self._spare(spent) / TIME_OF_A_SAMPLE
        return int(min(self.samples or self.system.default_samples, affordable))

    def _spare(self, spent: float) -> float:
        return ((self.duration or np.inf) - spent) * self.system.rate - _LEAST_SEARCH
