"""Finds cells that never change, and that a ready mean counts all the same: unmarked land."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.forcing.online.law.patterns import Patterns
from leastbias._methods.forcing.online.review.warm_up import WarmUp
from leastbias._methods.forcing.online.stored import variable
from leastbias._observables.means import Observations
from leastbias._support.checks import Array


@dataclass
class StillCells:
    is_still: np.ndarray = variable("whether it has never been seen to change", "component")
    shares: Array = variable("share that those cells have in the mean", "observable")

    @classmethod
    def of(cls, is_still: np.ndarray, patterns: Patterns) -> "StillCells | None":
        shares = patterns.shares(is_still)
        return cls(is_still, shares) if shares.any() else None

    @classmethod
    def during(cls, warm_up: WarmUp, patterns: Patterns) -> "StillCells | None":
        is_still = warm_up.speeds[0] == 0
        for rows in warm_up.kept:
            is_still &= (rows == warm_up.last[0]).all(axis=0)
        return cls.of(is_still, patterns) if is_still.any() else None

    def since(self, before: Array, rows: Array, patterns: Patterns) -> "StillCells | None":
        """Only a push tells a steady sea from the land, and a tracer may be slow to arrive."""
        return self.of(self.is_still & (rows == before).all(axis=0), patterns)


def land_counted(cells: StillCells | None, observed: Observations) -> str | None:
    """Return a sentence if some mean has still cells beside others."""
    if cells is None or not (mixed := np.where(cells.shares < 1, cells.shares, 0)).any():
        return None
    name, others = observed.spoken(list(observed)[mixed.argmax()]), np.count_nonzero(mixed) - 1
    more = f", as do {others:,} more" if others > 1 else ", as does one more" * others
    return (
        f"The mean {name} takes {100 * mixed.max():.3g}% of its weight from cells that never "
        f"change{more}. If those are land, the sea is being fitted to a wrong mean; give weights=, "
        "with 0 for land. If they are meant to count, give the observable itself weights=1."
    )
