"""`correct` for a system with no density: fit the forcing, and confirm it on a fresh run."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.driven import side_effects
from leastbias._methods.driven.confirmation import (
    FRESH_MEMBERS,
    TOLERANCE,
    ForcingFit,
    FreshRun,
    doubts,
)
from leastbias._methods.driven.ensemble import SURVIVING, ForcedEnsemble
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.journal import Journal
from leastbias._methods.driven.pooling import pooled_variances
from leastbias._methods.driven.search import (
    MEMORIES_IN_SPAN,
    SPAN,
    ForcingSearch,
    Means,
    NoForceError,
    TrappedError,
)
from leastbias._methods.driven.system import GENTLE, REVIVING, DrivenSystem
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.models.model import Model, Survey
from leastbias._methods.models.verdict import MISS
from leastbias._methods.optimiser.goal import Goal, Measurement
from leastbias._methods.optimiser.root_search import StalledError
from leastbias._observables.means import Observations
from leastbias._support.checks import Array, PathLike
from leastbias._support.progress import Reporter, progress_bar
from leastbias._support.seeds import child_seed
from leastbias._support.work import Work
from leastbias.errors import InfeasibleError, InputError, warn

_TIME_OF_A_SAMPLE = 4.0  # in times of the flow
_AMPLE = 0.5  # of the error that so many independent samples would give
_CONFIRMING = 0.2  # of the time that the fit averages over
_ATTEMPTS, _NOISE_TRIALS = 3, 3
_NO_GAIN = 0.01  # of what a steady state lacks, from the loudest usual noise
_USUAL_ROUNDS = 8  # before the means are near
_WITHIN = 0.8  # of sigma, which leaves room for the fit's own error
_STEADY = 0.01  # of the shift that is asked for, which stands in for a steady state's spread
# Levels of noise to try in turn, over the flow's rate, where it has to smooth a chaotic response.
_LEVELS = (GENTLE, 0.066, 0.15)
# Without noise, chaos may be only a transient on the way to some stable orbit. That shows as a
# memory this many times the uncorrected one, within so many times of the flow.
_TRAPPED, _LONG_ENOUGH = 2.2, 300.0


def fit_forcing(
    system: DrivenSystem,
    observed: Observations,
    given: Mapping[str, Any],
    *,
    start: Mapping[str, float] | None = None,
    needs_noise: bool = False,
    samples: int,
    work: Work,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> Model:
    """Return the model. `given` has any options of the forcing that are not left to the fit."""
    for name in observed.keys() - set(system.vocabulary.integrals):
        raise InputError(
            f"{name!r} is a formula, which a DrivenSystem does not take; add it to observables="
        )
    request = {
        "system": system.settings(),
        "dt": system.default_dt,
        "observed mean": observed,
        "sigma": observed.errors,
        "noise": given,
        "number of samples": samples,
    }
    journal = Journal(path, request, work.seed, overwrite=overwrite)
    with journal, progress_bar("Fitting the forcing", 1, work.progress) as report:
        fit = _Fit(ForcedEnsemble(system, work, journal), observed, samples, work.seed, report)
        forcing = fit.unforced.changed(fit.unforced.multipliers | dict(start or {}), **given)
        model = fit.first_that_serves(
            fit.candidates(forcing, has_own_noise="epsilon" in given, needs_noise=needs_noise)
        )
    journal.write(model._dataset() if path is not None else None)
    for doubt in fit.doubts:
        warn(doubt)
    return model


def means_to_meet(system: DrivenSystem, observed: Observations, uncorrected: Array) -> Means:
    names, found = list(observed), system.uncorrected
    sigma = np.array([observed.errors.get(name, 0.0) for name in names])
    # Noise that is added to a flow at rest could blur any single miss.
    goal = Goal(np.array(list(observed.values())), _WITHIN * sigma, sigma, found.is_at_rest)
    shifts = goal.misses(uncorrected)
    with np.errstate(all="ignore"):
        values = system.integrals(found.nearby().reshape(-1, *system.state_shape))
    # One observable's shift says little of another's, so all move by one share of their ranges.
    ranges = np.array([np.std(values[name][np.isfinite(values[name])]) for name in names])
    ranges = np.where(ranges > 0, ranges, np.abs(shifts) + np.abs(goal.targets) + 1e-300)
    share = np.clip(np.abs(shifts / ranges).max(), 1e-6, np.inf if found.is_at_rest else 1)
    rounding = 1e3 * system.layout.rounding * np.abs(goal.targets)
    return Means(
        names,
        dataclasses.replace(goal, shifts=shifts),
        np.maximum(_STEADY * share * ranges, rounding),
    )


class _Fit:
    def __init__(
        self,
        ensemble: ForcedEnsemble,
        observed: Observations,
        samples: int,
        seed: int,
        report: Reporter,
    ) -> None:
        self._ensemble, self._observed, self._seed, self._report = ensemble, observed, seed, report
        self._system = system = ensemble.system
        self._time, self._rounds = samples * _TIME_OF_A_SAMPLE / system.rate, 0
        self._precision = _AMPLE / np.sqrt(samples)
        self.doubts: list[str] = []
        self._nearest: tuple[Forcing, Array] | None = None  # of the last search that stalled
        ensemble.tick = report
        self._tell(None, None)
        self.unforced = self._symmetric(
            dict.fromkeys(system.patterns.names_for(list(observed)), 0.0)
        )
        span = SPAN / system.rate
        self._before = FreshRun.of(
            ensemble, self.unforced.changed({}), list(observed), settle=0, span=span
        )
        if self._before.found.sound.mean() < SURVIVING:
            raise InfeasibleError(
                "the model blows up by itself, or an observable is not finite; try a smaller dt"
            )
        self._means = means_to_meet(system, observed, self._before.means)
        memory = self._before.memory(self._means, span)
        is_chaotic = not (system.uncorrected.is_at_rest or system.dynamics.motion.is_random)
        # A model that is slow by itself shows no such change.
        self._usual_memory = (
            max(memory, span / MEMORIES_IN_SPAN) if is_chaotic and memory < span / 4 else np.inf
        )
        self._may_add_noise = False

    def candidates(
        self, forcing: Forcing, *, has_own_noise: bool, needs_noise: bool
    ) -> Iterator[Forcing]:
        """Yield forcings to search from, the most harmless first."""
        system, self._may_add_noise = self._system, not has_own_noise
        for laws in [system.laws.all, *[system.laws.exact] * bool(system.laws.totals)]:
            lawful = forcing.changed(laws=laws)
            if has_own_noise or not needs_noise:
                yield lawful
            if has_own_noise:
                continue
            if system.uncorrected.is_at_rest:
                yield from self._reviving(lawful)
            else:
                yield from (lawful.changed(**system._resolved(k)) for k in _LEVELS)

    def first_that_serves(self, candidates: Iterator[Forcing]) -> Model:
        faults: list[Exception] = []
        fallback = None
        for forcing in candidates:
            try:
                search, fitted = self._search(forcing)
                after = self._confirmed(search, fitted)
            except TrappedError:
                continue
            except (InfeasibleError, InputError) as fault:
                faults.append(fault)
                continue
            pool = self._ensemble.measure(lambda rows: {"pool": rows})["pool"]
            doubted = doubts(
                self._system, search.forcing, pool, search.means, fitted.errors, self._before, after
            )
            found = self._model(search, fitted, after, pool), list(doubted)
            # A forcing can fake a spread by splitting the members among regimes of its own making.
            if not after.apart(self._means) or self._before.apart(self._means):
                break
            fallback = fallback or found
        else:
            if fallback is None:
                raise faults[0]
            found = fallback
        model, self.doubts = found
        return model

    def _symmetric(self, multipliers: dict[str, float]) -> Forcing:
        """Return a forcing without noise, in whose spreads the model's symmetries are restored."""
        system, usual = self._system, self._system.default_drive
        spread, states = usual.scales.spread, system.uncorrected.states
        halves = [half.var(axis=0) for half in np.array_split(states, 2)]
        # A spread that stands in is no estimate.
        measured = np.isclose(states.std(axis=0), spread, atol=0) & (spread > 0)
        pooled = np.sqrt(
            pooled_variances(halves[0] * measured, halves[1] * measured, system.layout)
        )
        return usual.changed(
            multipliers,
            spread=np.where(measured & (pooled > 0), pooled, spread),
            **system._resolved(0),
            splitting="after",
        )

    def _reviving(self, quiet: Forcing) -> Iterator[Forcing]:
        """Yield noises for a flow at rest, first the one that gives just the variance that
        lacks."""
        system, means, span = self._system, self._means, SPAN / self._system.rate
        usual = quiet.changed(**system._resolved(REVIVING))
        if self._nearest is None:
            yield usual
            return
        forcing, steady = self._nearest
        # No change of θ can lessen what the steady state misses by, and noise acts as its square.
        lack = -means.goal.misses(steady) / means.least_spreads
        epsilon, has_helped = usual.epsilon, False
        for _ in range(_NOISE_TRIALS):
            self._ensemble.restart(FRESH_MEMBERS)
            found = self._ensemble.run(
                forcing.changed(epsilon=epsilon), means.names, settle=span, span=span
            )
            if found.sound.mean() < SURVIVING:
                epsilon /= 10
                continue
            gains = (found.means[found.sound] - steady) / means.least_spreads @ lack / (lack @ lack)
            if not gains.mean() > 4 * gains.std() / np.sqrt(len(gains)) + _NO_GAIN:
                break
            epsilon, has_helped = (
                system._resolved(epsilon / np.sqrt(gains.mean()) / system.rate)["epsilon"],
                True,
            )
        if has_helped:
            yield forcing.changed(epsilon=float(epsilon))
            yield usual

    def _search(self, forcing: Forcing) -> tuple[ForcingSearch, Measurement]:
        names, patterns = self._means.names, forcing.multipliers
        if self._rounds:
            self._ensemble.restart(FRESH_MEMBERS)
        gentle = (
            self._system.low_powers(names)
            if list(patterns) == names and not any(patterns.values())
            else []
        )
        if 0 < len(gentle) < len(names):
            # High powers lead the search astray until the low ones are met.
            with contextlib.suppress(InfeasibleError, InputError):  # the others may yet help
                first = self._solved(
                    self._means.subset(gentle), forcing.changed(dict.fromkeys(gentle, 0.0)), 0
                )[0]
                forcing = forcing.changed(patterns | first.forcing.multipliers)
        return self._solved(self._means, forcing, self._time, attempts=_ATTEMPTS)

    def _solved(
        self, means: Means, forcing: Forcing, time: float, attempts: int = 1
    ) -> tuple[ForcingSearch, Measurement]:
        while True:
            try:
                search = ForcingSearch(
                    self._ensemble, means, forcing, child_seed(self._seed, "probes", self._rounds)
                )
            except NoForceError as error:
                self._rounds += 1
                raise _without_force(error) from None
            search.longest_untrapped = MEMORIES_IN_SPAN * self._longest_memory(forcing)
            try:
                return search, search.solve(time, self._precision, partial(self._tell_of, means))
            except StalledError as stall:
                if stall.nearest and means is self._means:
                    self._nearest = search.forcing_at(stall.nearest.point), stall.nearest.means
                # Means that were within reach once have been lost by bad luck, as in rare bursts.
                is_luck = search.optimiser.has_been_near and not self._system._is_steady_under(
                    forcing
                )
                if not (attempts := attempts - 1) or not is_luck:
                    raise self._out_of_reach(search, means, stall) from None
                self._ensemble.restart(FRESH_MEMBERS)
            finally:
                self._rounds += max(search.optimiser.rounds, 1)

    def _longest_memory(self, forcing: Forcing) -> float:
        """Return that beyond which a search without noise gives way to one with it."""
        return (
            _TRAPPED * self._usual_memory if self._may_add_noise and not forcing.epsilon else np.inf
        )

    def _confirmed(self, search: ForcingSearch, fitted: Measurement) -> FreshRun:
        span = max(search.span, _CONFIRMING * min(self._time, fitted.time) / FRESH_MEMBERS)
        span = search.span if self._system._is_steady_under(search.forcing) else span
        if (longest := self._longest_memory(search.forcing)) < np.inf:
            span = max(span, _LONG_ENOUGH / self._system.rate)
        self._report(0, left=FRESH_MEMBERS * (2 * search.span + span), note="confirming")
        after = FreshRun.of(
            self._ensemble,
            search.forcing,
            search.means.names,
            settle=2 * search.span,
            span=span,
            is_steep=search.is_steep,
        )
        if after.found.sound.mean() < SURVIVING:
            raise InfeasibleError(
                "the forcing that gives these means makes the model blow up from a fresh start; "
                f"try a smaller dt, or observe fewer high powers{self._sign_hint(search)}"
            )
        if after.memory(search.means, span) > longest:
            raise TrappedError
        if after.is_far(search.means, fitted.errors):
            misses = after.misses(search.means, fitted.errors)
            detail = describe_misses(
                search.means.names, after.means, search.means.goal.targets, misses
            )
            raise InfeasibleError(
                f"the fit met the means, but a fresh run did not: the nearest had {detail}. The "
                "forced model may have several regimes, or very slow ones; start it nearer to "
                f"those means{self._sign_hint(search)}"
            )
        return after

    def _model(
        self, search: ForcingSearch, fitted: Measurement, after: FreshRun, pool: Array
    ) -> Model:
        system, observed, means, forcing = (
            self._system,
            self._observed,
            search.means,
            search.forcing,
        )

        def named(values: Array) -> dict[str, float]:
            return dict(zip(observed, values.tolist(), strict=True))

        forcing_size, noise_size = side_effects.sizes(system, forcing, pool)
        errors, before = named(after.found.errors), named(self._before.means)
        fit = ForcingFit(
            observed,
            named(after.means),
            errors,
            forcing_size,
            noise_size,
            self._rounds,
            self._ensemble.model_time,
            before,
        )
        effects = {
            "means": {"uncorrected": before, "corrected": fit.means},
            "errors": {"uncorrected": named(self._before.found.errors), "corrected": errors},
            "sizes": {"forcing": forcing_size, "noise": noise_size},
            "fields": {
                name: [
                    [float(run.found.fields[0, k]) for run in (self._before, after)],
                    [
                        float(t) if np.isfinite(t := run.found.fields[1, k]) else None
                        for run in (self._before, after)
                    ],
                ]
                for k, name in enumerate(side_effects.fields_of(system))
            },
        }
        spreads, goal = means.spreads(after.found), means.goal
        tolerated = TOLERANCE * goal.tightness(spreads) * spreads
        survey = Survey(
            forcing.multipliers,
            named(np.where(spreads > 1.01 * means.least_spreads, spreads, 0)),
            named(np.hypot(fitted.errors, tolerated / MISS)),
            pool.reshape(-1, *system.state_shape),
            math.ceil(search.span / system.default_dt),
            named(
                fitted.means.clip(
                    goal.targets - goal.slack / _WITHIN, goal.targets + goal.slack / _WITHIN
                )
            ),
            f"{fit.sizes} {side_effects.in_words(effects)}",
            effects,
        )
        return Model(
            system,
            observed,
            forcing.multipliers,
            self._seed,
            {},
            fit,
            forcing.options,
            system.default_dt,
            None,
            survey,
        )

    def _tell_of(self, means: Means, best: Measurement, left: float | None) -> None:
        self._tell(float(np.abs(means.goal.misses(best.means) / best.spreads).max()), left)

    def _tell(self, miss: float | None, left: float | None) -> None:
        """Report the model time that is still needed, with a third more for settling and probes."""
        searching = (
            0 if left is not None else _USUAL_ROUNDS * FRESH_MEMBERS * SPAN / self._system.rate
        )
        averaging = (
            0
            if self._system.uncorrected.is_at_rest and left is None
            else (self._time if left is None else left) + _CONFIRMING * self._time
        )
        note = "" if miss is None else f"the largest miss is {miss:.2g} standard deviations"
        self._report(0, left=(searching + averaging) * 4 / 3, note=note)

    def _out_of_reach(
        self, search: ForcingSearch, means: Means, stall: StalledError
    ) -> InfeasibleError:
        hint = self._sign_hint(search)
        if stall.nearest is None:
            return InfeasibleError(
                f"the model blows up under a noise of epsilon = {search.forcing.epsilon:.3g}, "
                f"before any forcing; give a smaller epsilon, or leave it out{hint}"
                if search.forcing.epsilon
                else f"the model blows up with no forcing; try a smaller dt{hint}"
            )
        detail = describe_misses(means.names, stall.nearest.means, means.goal.targets, stall.misses)
        laws = (
            f" that keeps the model's {len(search.forcing.scales.laws)} linear law(s) and"
            * bool(search.forcing.laws)
        )
        return InfeasibleError(
            f"found no forcing{laws or ' that'} gives these means in {search.optimiser.rounds} "
            f"rounds; the nearest had {detail}. Check the values, give their errors as sigma, "
            f"observe fewer, or give other forcings={hint}"
        )

    def _sign_hint(self, search: ForcingSearch) -> str:
        is_free = self._system.dynamics.push.constraints.positive is None
        is_likely = search.has_gone_negative or (
            search.has_blown_up and self._system.keeps_sign.any()
        )
        return ". The model keeps its sign, which a push may change: try positive=True" * (
            is_free and bool(is_likely)
        )


def _without_force(error: NoForceError) -> InputError:
    if error.by_laws:
        return InputError(
            f"the model conserves {error.names[0]!r}, so start sets its mean, and no forcing could "
            "hold it at another; change start, or leave it out of the observed means"
        )
    return InputError(
        f"{error.names[0]!r} gives no force where the model goes. If it only jumps, smooth it, as "
        "(1 + tanh(x / width)) / 2 smooths x > 0. If it is of a constant, a clock or a field that "
        "is not forced, give other patterns as forcings="
    )
