"""Trials of a `DrivenSystem`'s ε and γ. The noise moves the means, so the forcing has to follow."""

import dataclasses
from functools import cached_property

import numpy as np

from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._methods.driven.fitting.fit import search_forcing
from leastbias._methods.driven.fitting.means import means_to_meet
from leastbias._methods.driven.fitting.search import ForcingSearch
from leastbias._methods.learning.rates import Tuner
from leastbias._methods.models.model import Model
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

_STARTS = 256  # draws of the default model


class SameMeans(Tuner):
    def corrected(self, observed: Observations) -> Model:
        return search_forcing(self.system, observed, None, self.work)

    def trial(self, epsilon: float, gamma: float) -> tuple[Model, Array]:
        self._search.follow(epsilon, gamma)
        forcing, rows = self._search.forcing, self._ensemble.rows
        model = dataclasses.replace(
            self.default, multipliers=forcing.multipliers, thermostat_options=forcing.options
        )
        return model, rows[-1 - np.arange(self.members) % len(rows)].reshape(
            -1, *self.system.state_shape
        )

    def final(self, epsilon: float, gamma: float) -> Model:
        self._search.follow(epsilon, gamma)
        return search_forcing(self.system, self.default.observed, self._search.forcing, self.work)

    @cached_property
    def _ensemble(self) -> ForcedEnsemble:
        work = self.work.part("trials")._replace(progress=False)
        ensemble = ForcedEnsemble(self.system, work)
        ensemble.restart(
            _STARTS, self.system.states(self.default.sample(_STARTS, **work._asdict()))
        )
        return ensemble

    @cached_property
    def _search(self) -> ForcingSearch:
        model = self.default
        means = means_to_meet(
            self.system, model.observed, np.array(list(model.fit.uncorrected.values()))
        )
        return ForcingSearch(
            self._ensemble, means, model.thermostat(), self.work.part("probes").seed
        )
