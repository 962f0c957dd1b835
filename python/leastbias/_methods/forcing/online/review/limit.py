"""Keeps the push within its limit on average, and the integral from winding up against it."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.forcing.online.law.patterns import stems_of
from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.forcing.verdict import in_other_units
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

_GROWTH = 1.1  # of a push in one segment, beyond the model's own tendency
_QUIET = 0.1  # the spread of an observable, over its value
_PLAUSIBLE = 0.5  # its bias, over that value
_TENDENCY_AT_TARGET = 4.0  # over the push that is expected, of which half is then allowed


@dataclass
class Limit:
    load: float = variable("size of the push that is wanted, over the limit", default=0.0)
    foreseen: float = variable("size that G foretold for the last segment's θ", default=0.0)
    ceiling: float = variable("share of the limit that is open", default=1.0)
    room: float = variable("tendency that the limit is a share of, over the model's", default=1.0)

    @classmethod
    def of(cls, limit: float, likely: float, largest: float) -> "Limit":
        """The pushes that a quiet model needs are given over its own tendency."""
        room = max(1.0, _TENDENCY_AT_TARGET * largest)
        return cls(ceiling=min(1.0, max(1.0, likely) / (limit * room)), room=room)

    @property
    def share(self) -> float:
        """Of θ, that gets through."""
        return 1 / max(self.load / self.ceiling, 1)

    def follow(self, size: float, renewal: float, foreseen: float) -> None:
        """Take the size of a segment's push, and that which G foretells for the next one's θ.

        Under seasons the `renewal` is slow, or the limit would hold back their peaks alone. A wide
        limit opens by degrees, since a whole segment under a rash θ could not be taken back.
        """
        self.load += renewal * (size / self.share - self.load) + foreseen - self.foreseen
        self.load, self.foreseen = max(self.load, 0.0), foreseen
        if self.load > self.ceiling:
            self.ceiling = min(_GROWTH * self.ceiling, 1.0)


def needed_rates(
    observed: Observations,
    misses: Array,
    spreads: Array | float,
    times: Array,
    quickest: float | None,
) -> tuple[Array, Array]:
    """Return the likely and the largest rates at which a quiet model undoes a shift of its means.

    It has next to no tendency where it is, so the one that it would have at the target counts.
    Nothing shows how fast a steady model does that, so it may be as fast as its `quickest` time.
    """
    targets, is_quiet = np.array(list(observed.values())), np.zeros(len(misses), bool)
    for _, own in stems_of(observed):
        value, miss, spread = (
            np.linalg.norm(np.broadcast_to(one, own.shape)[own])
            for one in (targets + misses, misses, spreads)
        )
        is_modest = spread < _QUIET * value and miss < _PLAUSIBLE * value
        is_mistaken = in_other_units(targets[own], (targets + misses)[own])
        is_quiet[own] = (is_modest or bool(quickest)) and not is_mistaken
    return is_quiet / times, is_quiet / (quickest or times)
