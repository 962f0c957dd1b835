"""Finds multipliers by sequential Monte Carlo: reweight, resample and move, stage by stage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from leastbias import maxent
from leastbias._methods.density.chains import LONGEST_MEMORY, MetropolisChains
from leastbias._methods.density.feasibility import observed_products
from leastbias._methods.density.system import DensitySystem
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.models.verdict import Caveat
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias.errors import ConvergenceError, InfeasibleError

_MAX_STAGES, _MOST_SETBACKS = 60, 6
_SMALLEST_STRIDE = 2.0**-12
_SHORT_PATIENCE = 256  # sweeps
_TARGET_ESS = 0.15  # the share of a stage's samples that must stay effective
_SETTLED_ESS = 0.7
_USUAL_MEMORY = 32  # sweeps; slower chains give fewer samples, down to a tenth


@dataclass(frozen=True)
class SampleTable:
    """Observables (sample, observable) of draws made under known multipliers."""

    terms: Array  # as the potential takes them
    measured: Array | None  # as the observations mean them, where that differs
    drawn_under: Array
    log_weights: Array  # which take the draws back to the prior
    last_states: Array | None = None  # those of the last rows
    memory: int = 0  # of the chains that made them, or 0 if they came from the prior
    families: np.ndarray | None = None  # each chain's ancestor. They take turns in the rows
    caveat: Caveat | None = None

    @property
    def observed(self) -> Array:
        return self.terms if self.measured is None else self.measured

    def without(self, column: int) -> "SampleTable":
        measured = None if self.measured is None else np.delete(self.measured, column, axis=1)
        return SampleTable(
            np.delete(self.terms, column, axis=1),
            measured,
            np.delete(self.drawn_under, column),
            self.log_weights,
            families=self.families,
        )


class AdaptiveTempering:
    """The search for one set of observations, relative to the density of `prior`."""

    def __init__(
        self,
        system: DensitySystem,
        observed: Mapping[str, float],
        sigma: Mapping[str, float],
        prior: Potential,
        *,
        seed: int,
        threads: int,
        progress: bool | None,
    ) -> None:
        self._system, self._prior, self._threads, self._progress = system, prior, threads, progress
        self._names = list(observed)
        self._targets = np.array(list(observed.values()))
        self._sigma = np.array([sigma.get(name, 0.0) for name in observed])
        self._chains = MetropolisChains(system, seed, threads, self._names)
        # Chains that are known not to mix gain nothing from a long wait, and a warning follows.
        self._patience = _USUAL_MEMORY if system._doubt else LONGEST_MEMORY
        self._products = [
            [self._names.index(name) for name in triple]
            for triple in observed_products(system.vocabulary, self._names)
        ]

    def run(self, samples: int) -> tuple[SampleTable, maxent.Fit]:
        """Return the last samples and the fit on them, of which about `samples` are effective."""
        pool = min(samples, self._system.pool_size)
        multipliers = np.zeros(len(self._names))
        states, memory = self._chains.draw(self._prior, pool, False)
        if not (self._system._has_exact_prior or self._prior.terms):
            memory = 0  # measured only if no other stage follows
        longest, setbacks, mixed, families = 1.0, 0, True, np.arange(pool)
        for _ in range(_MAX_STAGES):
            table = self.table(states, multipliers)
            fit, stride = self._step(table, longest)
            arrived = stride == 1 and mixed
            share = fit.effective_samples / pool
            if (
                arrived
                and self._system._has_exact_prior
                and not (multipliers.any() or self._prior.terms)
                and share > _SETTLED_ESS / 2
            ):
                return self._finish(
                    None, multipliers, 0, math.ceil(samples / share / pool), families
                )
            if arrived and share > _SETTLED_ESS:
                memory = memory or self._chains.memory(states, self._prior, self._patience)
                affordable = samples * np.clip(_USUAL_MEMORY / memory, 0.1, 1)
                return self._finish(
                    states, multipliers, memory, math.ceil(affordable / share / pool), families
                )
            trial = np.array(list(fit.multipliers.values()))
            potential = self._potential(trial)
            rng = np.random.default_rng(self._chains.next_seed())
            parents = rng.choice(pool, pool, p=fit.weights)
            chosen = states[parents]
            # After a setback, only the last stages are worth a long wait.
            patience = _SHORT_PATIENCE if setbacks and stride < 1 else LONGEST_MEMORY
            remembered = self._chains.memory(chosen, potential, min(patience, self._patience))
            mixed = remembered < patience
            if mixed:
                memory = remembered
            else:  # the density is squeezed against an edge, or has a far peak
                setbacks += 1
                if setbacks > _MOST_SETBACKS:
                    break
                if setbacks == 1:
                    longest, mixed = stride / 2, True
                    continue
            # Where a shorter stride has not helped, the near peak still shows the way onward.
            multipliers, longest, families = trial, 1.0, families[parents]
            states = self._chains.walk(chosen, potential, 2 * memory)
        raise self._out_of_reach(table)

    def table(self, states: Array, drawn_under: Array) -> SampleTable:
        evaluate = self._system.vocabulary.evaluate
        measured = self._system.measured(states, self._threads)
        terms = evaluate(self._names, self._system.integrals(states, self._threads))
        return SampleTable(
            terms,
            None if measured is None else evaluate(self._names, measured),
            drawn_under,
            terms @ drawn_under,
        )

    def fit(
        self, table: SampleTable, goal: Array | None = None, *, warn: bool = False
    ) -> maxent.Fit:
        """Fit multipliers, counted from the prior, that give the means `goal`."""
        goal = self._targets if goal is None else goal
        start, sigma = table.drawn_under, self._sigma
        if table.measured is not None:
            start, goal = match_measured(table, goal, sigma)
            sigma = np.zeros_like(sigma)

        def named(values: Array) -> dict[str, Array]:
            return dict(zip(self._names, values, strict=True))

        fit = maxent.fit(
            named(table.terms.T),
            named(goal),
            sigma=named(sigma) if sigma.any() else None,
            log_weights=table.log_weights,
            start=named(start) if start.any() else None,
            warn=warn,
        )
        return fit if table.families is None else fit._of_chains(table.families)

    def _potential(self, multipliers: Array) -> Potential:
        return self._prior.plus(dict(zip(self._names, multipliers.tolist(), strict=True)))

    def _step(self, table: SampleTable, stride: float) -> tuple[maxent.Fit, float]:
        """Fit up to a share `stride` of the way to the targets, and return the share that held."""
        # With errors, the means fall short of their goal by σ²λ.
        here = table.observed.mean(axis=0) - self._sigma**2 * table.drawn_under
        while stride >= _SMALLEST_STRIDE:
            goal = here + stride * (self._targets - here)
            # Straight lines in raw moments swell the variances, past what any such density has.
            for a, b, product in self._products:
                gaps = self._targets[[a, b]] - here[[a, b]]
                goal[product] -= stride * (1 - stride) * gaps.prod()
            try:
                fit = self.fit(table, goal)
                if fit.effective_samples >= _TARGET_ESS * len(table.terms):
                    return fit, stride
            except (InfeasibleError, ConvergenceError):
                pass  # too far for one stage
            stride /= 2
        raise self._out_of_reach(table)

    def _finish(
        self,
        states: Array | None,
        multipliers: Array,
        memory: int,
        rounds: int,
        families: np.ndarray,
    ) -> tuple[SampleTable, maxent.Fit]:
        """Fit on many samples: fresh from the prior, or else by carrying the chains on."""
        tables = []
        with progress_bar("Fitting the multipliers", rounds, self._progress) as report:
            for _ in range(rounds):
                if states is None:
                    drawn = self._system.draw_prior(len(families), self._chains.next_seed())
                else:
                    drawn = states = self._chains.walk(states, self._potential(multipliers), memory)
                tables.append(self.table(drawn, multipliers))
                report(1)
        terms = np.concatenate([table.terms for table in tables])
        measured = (
            None if tables[0].measured is None else np.concatenate([t.observed for t in tables])
        )
        table = SampleTable(terms, measured, multipliers, terms @ multipliers, drawn, memory)
        if states is not None:
            caveat = self._chains.caveat(states, self._potential(multipliers))
            table = replace(table, families=families, caveat=caveat)
        return table, self.fit(table, warn=True)

    def _out_of_reach(self, table: SampleTable) -> InfeasibleError:
        reached = table.observed.mean(axis=0)
        misses = np.abs(reached - self._targets) / np.maximum(table.observed.std(axis=0), 1e-300)
        detail = describe_misses(self._names, reached, self._targets, misses)
        return InfeasibleError(
            f"found no density with these means together; the nearest had {detail}. Check the "
            "values, give their errors as sigma, or observe fewer"
        )


def match_measured(table: SampleTable, goal: Array, sigma: Array) -> tuple[Array, Array]:
    """Return multipliers of the terms that give the measured means, and the terms' means then.

    The two differ, so there is no convex function to minimise: this is Newton's method on the miss.
    """
    spread = np.maximum(table.observed.std(axis=0), 1e-300)

    def miss(multipliers: Array) -> tuple[Array, Array]:
        weights = softmax(table.log_weights - table.terms @ multipliers)
        return (weights @ table.observed - goal - sigma**2 * multipliers) / spread, weights

    multipliers = table.drawn_under
    residual, weights = miss(multipliers)
    for _ in range(50):
        if np.abs(residual).max() < 1e-9:
            return multipliers, weights @ table.terms
        centred = (table.observed - weights @ table.observed).T * weights
        slope = (centred @ table.terms + np.diag(sigma**2)) / np.outer(spread, spread)
        step = np.linalg.lstsq(slope, residual, rcond=1e-12)[0] / spread
        for halving in range(12):
            trial, trial_weights = miss(multipliers + step / 2**halving)
            if trial @ trial < residual @ residual:
                break
        else:
            break
        multipliers, residual, weights = multipliers + step / 2**halving, trial, trial_weights
    raise ConvergenceError("found no multipliers of the screened energy that give these means of H")
