"""The scales of an uncorrected model, which shape its push."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leastbias._methods.forcing.online.stored import variable
from leastbias._support.checks import Array


@dataclass
class Climate:
    spread: Array = variable("standard deviation, or 0 for a component left alone", "component")
    laws: Array = variable("coefficients of the conserved sums", "law", "piece")
    pieces: np.ndarray = variable("first component that has a law's coefficient", "piece")
    rate: float = variable("spreads by which the model moves a typical component in unit time")
    is_chaotic: bool = variable("whether the path is smooth, and yet wanders", default=False)

    @cached_property
    def moving(self) -> int:
        """How many components are pushed."""
        return int(np.count_nonzero(self.spread))
