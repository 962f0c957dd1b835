"""Notices a model that is about to blow up while it is only being watched, as emulators do."""

from dataclasses import dataclass

import numpy as np

from leastbias._support.checks import Array

_RISES = 5  # looks in a row
_FAR = 30.0  # times both the mean itself and every earlier miss, which no ordinary burst reaches
_POWER = 3.0  # of the time, which an instability outgrows and a drift does not
_GROWN = 2.0  # a state that is this much larger than it began is spinning up


@dataclass
class Runaway:
    """Arrays are (observable,), and misses are the rms over the members."""

    size: Array  # of the first state
    step: Array  # of the last look
    last: Array
    rises: Array
    calm: Array  # the largest miss before the present rise

    @classmethod
    def of(cls, rows: Array, observables: int) -> "Runaway":
        return cls(np.array(np.linalg.norm(rows)), np.array(0), *np.zeros((3, observables)))

    def has_begun(self, step: int, rows: Array, values: Array, targets: Array) -> bool:
        """Take note of a look, and say whether some observable is leaving for good."""
        misses = np.sqrt(np.mean((values - targets) ** 2, axis=0))
        is_rising = misses > self.last
        is_steep = misses * float(self.step / max(step, 1)) ** _POWER > self.last
        self.calm = np.where(is_rising, self.calm, np.maximum(self.calm, self.last))
        self.last, self.rises = misses, (self.rises + 1) * is_rising
        self.step, usual = np.array(step), np.maximum(self.calm, np.abs(targets))
        leaves = (self.rises >= _RISES) & is_steep & (usual > 0) & (misses > _FAR * usual)
        return bool(leaves.any() and np.linalg.norm(rows) < _GROWN * self.size)
