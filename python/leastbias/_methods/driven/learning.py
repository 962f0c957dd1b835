"""Trials of a `DrivenSystem`'s ε and γ. The noise moves the means, so the forcing has to follow."""

import dataclasses
from functools import cached_property

import numpy as np

from leastbias._methods.driven.fit import fit_forcing
from leastbias._methods.driven.search import ForcingSearch
from leastbias._methods.learning.rates import Tuner
from leastbias._methods.models.model import Model
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

_STARTS = 256  # draws of the default model


class SameMeans(Tuner):
    def corrected(self, observed: Observations) -> Model:
        return fit_forcing(
            self.system, observed, {}, samples=self.system.default_samples, work=self.work
        )

    def trial(self, epsilon: float, gamma: float) -> tuple[Model, Array]:
        self._search.follow(epsilon, gamma)
        drive, states = self._search.drive, self._search.ensemble.carried["state"]
        model = dataclasses.replace(
            self.default, multipliers=drive.multipliers, thermostat_options=drive.options
        )
        return model, states[-1 - np.arange(self.members) % len(states)]

    def final(self, epsilon: float, gamma: float) -> Model:
        self._search.follow(epsilon, gamma)
        drive, samples = self._search.drive, self.system.default_samples
        return fit_forcing(
            self.system,
            self.default.observed,
            drive.options,
            start=drive.multipliers,
            samples=samples,
            work=self.work,
        )

    @cached_property
    def _search(self) -> ForcingSearch:
        model, (seed, threads, _) = self.default, self.work.part("trials")
        states = self.system.states(
            model.sample(_STARTS, seed=seed, threads=threads, progress=False)
        )
        drive = self.system.thermostat(model.multipliers, **model.thermostat_options)
        return ForcingSearch(
            self.system, model.observed, drive, states=states, seed=seed, threads=threads
        )
