"""Trials of a `System`'s ε and γ, which leave its density alone."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from leastbias._methods.density.fit import fit_density
from leastbias._methods.learning.rates import Tuner
from leastbias._methods.models.model import Model
from leastbias._observables.means import Observations
from leastbias._support.checks import Array


class SameDensity(Tuner):
    def corrected(self, observed: Observations) -> Model:
        return fit_density(self.system, observed, None, self.system.default_samples, self.work)

    def trial(self, epsilon: float, gamma: float) -> tuple[Model, Array]:
        return self.final(epsilon, gamma), next(self._starts)

    def final(self, epsilon: float, gamma: float) -> Model:
        return dataclasses.replace(
            self.default, thermostat_options={"epsilon": epsilon, "gamma": gamma}
        )

    @cached_property
    def _starts(self) -> Iterator[Array]:
        draws = self.default.sample(4 * self.members, **self.work.part("trials")._asdict())
        return itertools.cycle(np.split(draws, 4))
