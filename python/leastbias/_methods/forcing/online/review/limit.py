"""Keeps the push within its limit on average, and the integral from winding up against it."""

from dataclasses import dataclass

from leastbias._methods.forcing.online.stored import variable

_GROWTH = 1.1  # of a push in one segment, beyond the model's own tendency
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
