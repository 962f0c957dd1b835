"""Finds the multipliers that give the observed means, and whose density exists."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from leastbias import maxent
from leastbias._methods.density.chains import MetropolisChains
from leastbias._methods.density.feasibility import require_possible
from leastbias._methods.density.metropolis import sampled_multipliers
from leastbias._methods.density.system import DensitySystem
from leastbias._methods.density.tempering import AdaptiveTempering, SampleTable
from leastbias._methods.models.model import Model, Survey
from leastbias._observables.means import Observations
from leastbias._observables.potential import Potential
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed
from leastbias._support.work import Work
from leastbias.errors import InfeasibleError, InputError, warn

_FEWEST_IN_PRIOR = 100  # samples
_BATCHES = 32
_POOL = 1024  # draws that a model keeps
_SIGNIFICANT = 5.0  # standard errors


def fit_density(
    system: DensitySystem, targets: Observations, prior: Any, samples: int, work: Work
) -> Model:
    """Return the model, for a `prior` in any of the forms that `correct` takes."""
    search = _Search(system, samples, work)
    require_possible(system, {k: v for k, v in targets.items() if k not in targets.errors})
    if isinstance(prior, xr.Dataset):
        system.require_own("the prior", prior)
        known = sampled_multipliers(system, prior)
        prior = prior if known is None else known
    if prior is None or (hasattr(prior, "items") and not isinstance(prior, xr.Dataset)):
        base = system.potential({} if prior is None else prior)
        multipliers, fit, table = search.solve(targets, base)
        model = Model(system, targets, multipliers, search.seed, base.multipliers, fit)
        return search.surveyed(model, table, fit.weights)
    return search.from_samples(targets, *_prior_states(system, prior))


def _prior_states(system: DensitySystem, prior: Any) -> tuple[Array, int]:
    """Return the states, and the number of independent batches in which they lie."""
    if isinstance(prior, xr.Dataset):
        if system.state_variable not in prior:
            raise InputError(f"the prior has no variable {system.state_variable!r}")
        prior = prior[system.state_variable]
    if np.iscomplexobj(prior):
        prior = np.stack([np.real(prior), np.imag(prior)], axis=-1)
    values = checks.finite_array("prior", prior)
    states = system.states(values.reshape(-1, *values.shape[-len(system.state_shape) :]))
    if len(states) < _FEWEST_IN_PRIOR:
        raise InputError(f"a prior needs at least {_FEWEST_IN_PRIOR} samples, not {len(states)}")
    chains = len(values) if values.ndim > len(system.state_shape) + 1 else 0
    return states, chains if chains >= _BATCHES // 2 else _BATCHES


def _batched_errors(values: Array, weights: Array, batches: int) -> Array:
    """Return the errors of weighted means, allowing for correlation between neighbours."""
    terms = weights[:, None] * (values - weights @ values)
    sums = np.add.reduceat(terms, np.arange(batches) * len(terms) // batches)
    return np.sqrt(np.maximum((terms**2).sum(axis=0), (sums**2).sum(axis=0)))


class _Search:
    def __init__(self, system: DensitySystem, samples: int, work: Work) -> None:
        self._system, self._samples = system, samples
        self.seed, self._threads, self._progress = work

    def _tempering(self, targets: Observations, prior: Potential) -> AdaptiveTempering:
        return AdaptiveTempering(
            self._system,
            targets,
            targets.errors,
            prior,
            seed=self.seed,
            threads=self._threads,
            progress=self._progress,
        )

    def solve(
        self, targets: Observations, prior: Potential
    ) -> tuple[dict[str, float], maxent.Fit, SampleTable]:
        """Return multipliers whose density has a finite integral, their fit and its samples."""
        table, fit = self._tempering(targets, prior).run(self._samples)
        reason = self._system.why_improper(prior.plus(fit.multipliers))
        if reason is None:
            return dict(fit.multipliers), fit, table
        # Noise can tip a multiplier that should be zero to the wrong side. Try each at zero.
        for index, name in enumerate(targets):
            if len(targets) == 1 or self._system.why_improper(
                prior.plus(fit.multipliers | {name: 0.0})
            ):
                continue
            fewer = Observations({k: v for k, v in targets.items() if k != name}, targets.errors)
            refit = self._tempering(fewer, prior).fit(table.without(index), warn=True)
            column = table.observed[:, index]
            noise = column.std() / np.sqrt(refit.effective_samples)
            allowed = _SIGNIFICANT * np.hypot(noise, targets.errors.get(name, 0.0))
            multipliers = dict.fromkeys(targets, 0.0) | refit.multipliers
            if abs(
                refit.weights @ column - targets[name]
            ) <= allowed and not self._system.why_improper(prior.plus(multipliers)):
                return multipliers, refit, table
        found = ", ".join(f"{name}: {value:.3g}" for name, value in fit.multipliers.items())
        raise InfeasibleError(
            f"these means call for the multipliers {found}, whose density has no finite integral: "
            f"{reason}. Or change which means are observed, or give their errors as sigma"
        )

    def surveyed(self, model: Model, table: SampleTable, weights: Array) -> Model:
        """Return the model with what the last samples show of its density."""
        names, total = list(model.observed), model.total_multipliers
        values = table.observed[:, : len(names)]
        means = weights @ values
        spreads = np.sqrt(weights @ (values - means) ** 2)
        errors = spreads * np.sqrt(weights @ weights)
        columns = [dict(zip(names, column.tolist(), strict=True)) for column in (spreads, errors)]
        survey = Survey(total, columns[0], columns[1], caveat=table.caveat)
        if self._system.keeps_pool and table.last_states is not None:
            chains = MetropolisChains(self._system, child_seed(self.seed, "pool"), self._threads)
            # Evenly spaced picks repeat no state more often than its weight asks.
            shares = np.cumsum(weights[-len(table.last_states) :])
            picks = np.searchsorted(shares, (np.arange(_POOL) + 0.5) / _POOL * shares[-1])
            pool = table.last_states[picks]
            memory = table.memory or chains.memory(pool, self._system.potential(total))
            survey = dataclasses.replace(survey, pool=pool, memory=memory)
        return dataclasses.replace(model, _survey=survey)

    def from_samples(self, targets: Observations, states: Array, batches: int) -> Model:
        """Reweight the user's samples, then find a density in closed form that is like them.

        A thermostat needs the gradient of the whole density, which samples do not give.
        """
        system, flat = self._system, self._system.potential({})
        tempering = self._tempering(targets, flat)
        fit = tempering.fit(tempering.table(states, np.zeros(len(targets))), warn=True)
        weights = fit.weights

        # The observed means come first. Others join them while the density misses them.
        candidates = system.vocabulary.names(
            dict.fromkeys([*targets, *system.usual_observables, *system.vocabulary.integrals])
        )
        values = system.observables(candidates, states, self._threads)
        means = dict(zip(candidates, weights @ values, strict=True))
        errors = _batched_errors(values, weights, batches)
        chosen = list(targets)
        while True:
            total, last, table = self.solve(
                Observations({name: means[name] for name in chosen}), flat
            )
            chains = MetropolisChains(system, child_seed(self.seed, "likeness"), self._threads)
            draws, _ = chains.draw(
                system.potential(total), min(self._samples, 16_384), self._progress
            )
            drawn = system.observables(candidates, draws, self._threads)
            noise = np.hypot(errors, drawn.std(axis=0) / np.sqrt(len(draws)))
            missed = np.abs(drawn.mean(axis=0) - weights @ values) > _SIGNIFICANT * noise
            more = [
                name
                for name, miss in zip(candidates, missed, strict=True)
                if miss and name not in chosen
            ]
            if not more:
                break
            if set(more) & set(system.usual_observables):
                more += [name for name in system.usual_observables if name not in chosen + more]
            chosen += more
        _warn_if_unlike(states, weights, batches, draws)
        base = {name: value - fit.multipliers.get(name, 0.0) for name, value in total.items()}
        model = Model(system, targets, dict(fit.multipliers), self.seed, base, fit)
        return self.surveyed(model, table, last.weights)


def _warn_if_unlike(states: Array, weights: Array, batches: int, draws: Array) -> None:
    """Compare the first two moments of every coordinate, which the integrals do not fix."""
    given, drawn = (np.hstack([x, x * x]) for x in (s.reshape(len(s), -1) for s in (states, draws)))
    mean = weights @ given
    noise = np.hypot(
        _batched_errors(given, weights, batches), drawn.std(axis=0) / len(drawn) ** 0.5
    )
    if (np.abs(mean - drawn.mean(axis=0)) > (_SIGNIFICANT + 1) * noise).any():
        warn(
            "the prior's samples do not look like a function of the first integrals (or are "
            "strongly correlated). A thermostat can keep no other kind, so runs will have the "
            "observed means but not the rest of this prior; `fit.weights` still reweights the "
            "samples themselves"
        )
