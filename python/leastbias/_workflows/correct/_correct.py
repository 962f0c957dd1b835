"""The public `correct`: checks its arguments, and finds multipliers whose density exists."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from leastbias import maxent
from leastbias._observables.means import Observations
from leastbias._observables.potential import Potential
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias._systems.feasibility import require_possible
from leastbias._systems.interfaces import (
    DensitySystem,
    DynamicalSystem,
    ForcedSystem,
    require_density,
    require_system,
)
from leastbias._systems.thermostats import Rates
from leastbias._workflows.correct._driven import find_forcing
from leastbias._workflows.correct._tempering import AdaptiveTempering, Table
from leastbias._workflows.metropolis import MetropolisChains, sampled_multipliers
from leastbias._workflows.model import Model, Survey
from leastbias.errors import InfeasibleError, InputError, warn

_FEWEST_SAMPLES = 1_000
_BATCHES = 32
_POOL = 1024  # draws that a model keeps
_SIGNIFICANT = 5.0  # standard errors


def correct(
    system: DynamicalSystem,
    observed: Mapping[str, Any],
    *,
    sigma: Any = None,
    prior: Any = None,
    samples: int | None = None,
    epsilon: Rates | None = None,
    gamma: Rates | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Find the density nearest to the prior that has the observed means.

    For a `DrivenSystem`, which has no such density, find the least forcing that gives those means,
    or that brings each within its `sigma`.

    Args:
        system: `PointVortices`, a `System` or a `DrivenSystem`.
        observed: a mapping such as `{"H": 0.02, "J2": 4.63}`, or the result of `observe`.
        sigma: Gaussian errors of the observations, as a mapping, a list or one number. A mean then
            misses its target by σ²λ. Without it the means are met exactly, even if `observed` has
            `.errors`.
        prior: multipliers on top of the system's own prior; or states with the samples first, or a
            run, that sample another prior. It must be a function of the first integrals. Samples
            are reweighted, and the thermostat gets a density in closed form that matches them, or
            else a warning says that none does.
        samples: about how many effective samples the fit should rest on. Its error in a mean is
            that observable's spread over √samples. A `DrivenSystem` averages over 4 × samples times
            of its flow.
        epsilon: the default ε of the model's thermostat, or the strength of a `DrivenSystem`'s
            noise.
        gamma: the default γ, or the rate at which that noise forgets.
        seed: the seed of the random numbers; by default a fresh one.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        A `Model`.

    Raises:
        InfeasibleError: no density of least bias has these means, or no forcing was found for them.
        InputError: an observable is unknown, or an argument is wrong.
    """
    system = require_system(system)
    if getattr(observed, "bounds", None):
        raise InputError("correct takes means, not bounds; leastbias.maxent.fit takes both")
    means = system.vocabulary.numbers("observed", observed)
    if not means:
        raise InputError("observed is empty; give at least one mean, such as {'H': 0.02}")
    targets = Observations(means, _errors(system, list(means), sigma))
    samples = checks.count(
        "samples", system.default_samples if samples is None else samples, least=_FEWEST_SAMPLES
    )
    rates = {k: v for k, v in {"epsilon": epsilon, "gamma": gamma}.items() if v is not None}
    rates = {name: getattr(system.thermostat({}, **rates), name) for name in rates}
    work = {"seed": seed_or_fresh(seed), "threads": thread_count(threads), "progress": progress}
    return _fit(system, targets, prior, rates, samples, work)


@functools.singledispatch
def _fit(
    system: Any, targets: Observations, prior: Any, rates: dict[str, Any], samples: int, work: Any
) -> Model:
    """Fit a system by the route that its interface offers."""
    model = _fit_density(require_density(system), targets, prior, _Search(system, samples, **work))
    return dataclasses.replace(model, thermostat_options=rates)


@_fit.register
def _(
    system: ForcedSystem,
    targets: Observations,
    prior: Any,
    rates: dict[str, Any],
    samples: int,
    work: Any,
) -> Model:
    if prior is not None:
        raise InputError("a DrivenSystem takes no prior: its own motion stands for one")
    return find_forcing(system, targets, rates, samples=samples, **work)


def _fit_density(
    system: DensitySystem, targets: Observations, prior: Any, search: "_Search"
) -> Model:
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


def _errors(system: DynamicalSystem, names: list[str], sigma: Any) -> dict[str, float]:
    if sigma is None:
        return {}
    sigma = checks.by_label(sigma)
    if not hasattr(sigma, "items"):
        values = checks.finite_array("sigma", sigma)
        if values.shape not in ((), (len(names),)):
            raise InputError(f"sigma has {values.size} values for {len(names)} observables")
        sigma = dict(zip(names, np.broadcast_to(values, len(names)), strict=True))
    errors = system.vocabulary.numbers("sigma", sigma)
    for name in errors.keys() - set(names):
        raise InputError(f"sigma names {name!r}, which is not observed")
    return {k: v for k, v in errors.items() if checks.positive(f"sigma[{k!r}]", v, or_zero=True)}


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
    if len(states) < _FEWEST_SAMPLES // 10:
        raise InputError(
            f"a prior needs at least {_FEWEST_SAMPLES // 10} samples, not {len(states)}"
        )
    chains = len(values) if values.ndim > len(system.state_shape) + 1 else 0
    return states, chains if chains >= _BATCHES // 2 else _BATCHES


def _batched_errors(values: Array, weights: Array, batches: int) -> Array:
    """Return the errors of weighted means, allowing for correlation between neighbours."""
    terms = weights[:, None] * (values - weights @ values)
    sums = np.add.reduceat(terms, np.arange(batches) * len(terms) // batches)
    return np.sqrt(np.maximum((terms**2).sum(axis=0), (sums**2).sum(axis=0)))


class _Search:
    def __init__(
        self, system: DensitySystem, samples: int, seed: int, threads: int, progress: bool | None
    ) -> None:
        self._system, self._samples, self._threads, self._progress = (
            system,
            samples,
            threads,
            progress,
        )
        self.seed = seed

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
    ) -> tuple[dict[str, float], maxent.Fit, Table]:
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

    def surveyed(self, model: Model, table: Table, weights: Array) -> Model:
        """Return the model with what the last samples show of its density."""
        names, sigma, total = list(model.observed), model.observed.errors, model.total_multipliers
        values = table.observed[:, : len(names)]
        means = weights @ values
        spreads = np.sqrt(weights @ (values - means) ** 2)
        aims = [model.observed[k] + sigma.get(k, 0.0) ** 2 * model.multipliers[k] for k in names]
        errors = np.hypot(spreads * np.sqrt(weights @ weights), means - aims)
        columns = [dict(zip(names, column.tolist(), strict=True)) for column in (spreads, errors)]
        survey = Survey(total, columns[0], columns[1])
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
