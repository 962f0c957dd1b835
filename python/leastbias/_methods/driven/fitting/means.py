"""The means that a fit is to meet, with the yardsticks by which their misses are measured."""

from dataclasses import dataclass, replace

import numpy as np

from leastbias._methods.driven.fitting.tally import Round
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.optimiser.goal import SLACK_USED, Goal
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

_STEADY = 0.01  # of the shift that is asked for, which stands in for a steady state's spread
_NOISY = 100  # times smaller are the least spreads under noise
_TINY = 1e-100  # the range of a row of land that is always 0. Its square must not vanish.


@dataclass(frozen=True)
class Means:
    names: list[str]
    spoken: list[str]  # where each lies, for messages
    goal: Goal
    least_spreads: Array  # which stand in where an observable has none, as in a steady state

    def subset(self, names: list[str]) -> "Means":
        chosen, goal = [self.names.index(name) for name in names], self.goal
        return Means(
            names,
            [self.spoken[k] for k in chosen],
            Goal(goal.targets[chosen], goal.slack[chosen], goal.shifts[chosen], goal.is_strict),
            self.least_spreads[chosen],
        )

    def under(self, forcing: Forcing) -> "Means":
        """Noise gives a real spread, however small, which then has to be met as it is."""
        return replace(self, least_spreads=self.least_spreads / _NOISY) if forcing.epsilon else self

    def spreads(self, found: Round) -> Array:
        return np.sqrt(np.maximum(found.variances, self.least_spreads**2))

    def covariance(self, found: Round) -> Array:
        """That of a run which was asked for the observables' correlations."""
        own = np.sqrt(found.variances)
        covariance = found.correlations * np.outer(own, own)
        np.fill_diagonal(covariance, self.spreads(found) ** 2)
        return covariance


def means_to_meet(system: DrivenSystem, observed: Observations, uncorrected: Array) -> Means:
    names, found = list(observed), system.uncorrected
    sigma = np.array([observed.errors.get(name, 0.0) for name in names])
    # Noise that is added to a flow at rest could blur any single miss.
    goal = Goal(np.array(list(observed.values())), SLACK_USED * sigma, sigma, found.is_at_rest)
    shifts = goal.misses(uncorrected)
    with np.errstate(all="ignore"):
        values = system.integrals(found.nearby().reshape(-1, *system.state_shape))
    # One observable's shift says little of another's, so all move by one share of their ranges.
    ranges = np.array([np.std(values[name][np.isfinite(values[name])]) for name in names])
    ranges = np.where(ranges > 0, ranges, np.abs(shifts) + np.abs(goal.targets) + _TINY)
    share = np.clip(np.abs(shifts / ranges).max(), 1e-6, np.inf if found.is_at_rest else 1)
    rounding = 1e3 * system.layout.rounding * np.abs(goal.targets)
    return Means(
        names,
        list(map(observed.spoken, names)),
        replace(goal, shifts=shifts),
        np.maximum(_STEADY * share * ranges, rounding),
    )
