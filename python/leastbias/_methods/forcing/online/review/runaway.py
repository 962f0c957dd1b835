"""Notices a model that is about to blow up during the warm-up, as emulators do."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.forcing.online.stored import variable
from leastbias._support.checks import Array

_RISES = 5  # samples in a row
_FAR = 30.0  # times both the mean itself and every earlier miss, which no ordinary burst reaches
_POWER = 3.0  # of the time, which an instability outgrows and a drift does not
_GROWN = 2.0  # a state that is this much larger than it began is spinning up


@dataclass
class Runaway:
    """Misses here are root mean squares over the members."""

    step: int = variable("step of the last sample")
    last: Array = variable("miss at that sample", "observable")
    rises: Array = variable("number of samples in a row at which the miss rose", "observable")
    calm: Array = variable("largest miss before the present rise", "observable")

    @classmethod
    def of(cls, means: int) -> "Runaway":
        return cls(0, *np.zeros((3, means)))

    def has_begun(self, step: int, misses: Array, targets: Array, growth: float) -> bool:
        """Take note of a sample, and say whether some observable is leaving for good.

        The whole state is `growth` times as large as it began.
        """
        is_rising = misses > self.last
        is_steep = misses * (self.step / max(step, 1)) ** _POWER > self.last
        self.calm = np.where(is_rising, self.calm, np.maximum(self.calm, self.last))
        self.last, self.rises = misses, (self.rises + 1) * is_rising
        self.step, usual = step, np.maximum(self.calm, np.abs(targets))
        leaves = (self.rises >= _RISES) & is_steep & (usual > 0) & (misses > _FAR * usual)
        return bool(leaves.any() and growth < _GROWN)
