"""The densities of nearby screenings that have the same means, all from one set of draws."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from leastbias._methods.density.tempering import SampleTable, match_measured
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models.model import Model
from leastbias._methods.vortices.learning.screening import screened
from leastbias._methods.vortices.learning.summary import separation_counts
from leastbias._methods.vortices.system import PointVortices
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError


class Relative(NamedTuple):
    """A model, and the weights that take the family's draws to its density."""

    model: Model
    weights: Array


class Family:
    """Reweights draws (sample, vortex, 3) of a model, so that a trial needs no fit of its own."""

    def __init__(self, plain: PointVortices, model: Model, draws: Array) -> None:
        self._plain, self._model, self._draws = plain, model, draws
        self._names = list(model.multipliers)
        self._multipliers = np.array(list(model.multipliers.values()))
        self._measured = plain.observables(self._names, draws)
        self._log_weights = self._terms(model.system) @ self._multipliers
        self._counts = separation_counts(plain, draws)

    def _terms(self, system: DynamicalSystem) -> Array:
        """Return the observables as the potential takes them, with the screened energy for H."""
        return system.vocabulary.evaluate(self._names, system.integrals(self._draws))

    def at(self, screening: Array) -> Relative:
        system, observed = screened(self._plain, screening), self._model.observed
        terms = self._terms(system)
        table = SampleTable(terms, self._measured, self._multipliers, self._log_weights)
        goal, sigma = (
            np.array([one.get(name, 0.0) for name in self._names])
            for one in (observed, observed.errors)
        )
        multipliers = self._multipliers
        with contextlib.suppress(ConvergenceError):  # the trial will then fit badly, as it should
            multipliers = match_measured(table, goal, sigma)[0]
        named = dict(zip(self._names, multipliers.tolist(), strict=True))
        if system.why_improper(Potential(system.vocabulary, named)):
            multipliers, named = self._multipliers, self._model.multipliers
        model = dataclasses.replace(self._model, system=system, multipliers=named)
        return Relative(model, softmax(self._log_weights - terms @ multipliers))

    def starts(self, weights: Array, members: int, rng: np.random.Generator) -> Array:
        """Return draws of a density, spread evenly over its energies to take out some noise."""
        order = np.argsort(self._measured[:, 0])
        shares = np.cumsum(weights[order])
        picks = np.searchsorted(shares, (np.arange(members) + rng.random(members)) / members)
        return self._draws[order[picks.clip(max=len(order) - 1)]]

    def separations(self, weights: Array) -> dict[str, Array]:
        totals = {name: weights @ counts for name, counts in self._counts.items()}
        return {name: total / total.sum() for name, total in totals.items()}
