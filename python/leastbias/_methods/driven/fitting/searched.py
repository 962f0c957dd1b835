"""The fit by the ensemble search: tries one level of noise after another, from none upward."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from leastbias._methods.driven.fitting.budget import TIME_OF_A_SAMPLE
from leastbias._methods.driven.fitting.confirmation import (
    FRESH_MEMBERS,
    FreshRun,
    require_sound,
    statistical_doubts,
)
from leastbias._methods.driven.fitting.ensemble import SURVIVING, ForcedEnsemble
from leastbias._methods.driven.fitting.means import Means, means_to_meet
from leastbias._methods.driven.fitting.result import Fitted, Result, result_of
from leastbias._methods.driven.fitting.search import (
    MEMORIES_IN_SPAN,
    SPAN,
    ForcingSearch,
    NoForceError,
    TrappedError,
)
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import GENTLE, REVIVING
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.optimiser.goal import Measurement
from leastbias._methods.optimiser.root_search import StalledError
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.progress import Reporter
from leastbias._support.seeds import child_seed
from leastbias.errors import InfeasibleError, InputError

_AMPLE = 0.5  # of the error that so many independent samples would give
_CONFIRMING = 0.2  # of the time that the fit averages over
_ATTEMPTS, _NOISE_TRIALS = 3, 3
_NO_GAIN = 0.01  # of what a steady state lacks, from the loudest usual noise
_USUAL_ROUNDS = 8  # before the means are near
_FEWEST_SPANS = 6  # two rounds and a fresh run
# Levels of noise to try in turn, over the flow's rate, where it has to smooth a chaotic response.
_LEVELS = (GENTLE, 0.066, 0.15)
# Without noise, chaos may be only a transient on the way to some stable orbit. That shows as a
# memory this many times the uncorrected one, within so many times of the flow.
_TRAPPED, _LONG_ENOUGH = 2.2, 300.0


class SearchedFit:
    def __init__(
        self,
        ensemble: ForcedEnsemble,
        observed: Observations,
        samples: int,
        seed: int,
        report: Reporter,
        first: Forcing,
    ) -> None:
        """`first` is a forcing of nothing, with the patterns and spreads to use."""
        self._ensemble, self._observed, self._seed, self._report = ensemble, observed, seed, report
        self._system = system = ensemble.system
        self._time, self._rounds = samples * TIME_OF_A_SAMPLE / system.rate, 0
        self._precision = _AMPLE / np.sqrt(samples)
        self._nearest: tuple[Forcing, Array] | None = None  # of the last search that stalled
        self._tell(None, None)
        span = SPAN / system.rate
        self._before = FreshRun.of(
            ensemble, first.changed(epsilon=0), list(observed), settle=0, span=span
        )
        require_sound(self._before)
        self._means = means_to_meet(system, observed, self._before.means)
        memory = self._before.memory(self._means, span)
        # A model that is slow by itself shows no such change.
        self._usual_memory = (
            max(memory, span / MEMORIES_IN_SPAN)
            if system.may_get_trapped and memory < span / 4
            else np.inf
        )
        self._may_add_noise = False

    def result(self, start: Forcing, *, is_noise_set: bool, needs_noise: bool = False) -> Result:
        """Return the first fit that serves. `start` may have the controller's θ and noise."""
        self._may_add_noise = not is_noise_set
        faults: list[Exception] = []
        fallback = None
        for forcing in self._candidates(start, needs_noise=needs_noise or start.epsilon > 0):
            if self._rounds and not self._has_time():
                faults.insert(0, _out_of_time(faults))
                break
            try:
                search, measured = self._search(forcing)
                after = self._confirmed(search, measured)
            except TrappedError:
                continue
            except (InfeasibleError, InputError) as fault:
                faults.append(fault)
                continue
            fitted = Fitted(
                search.forcing, search.means, measured.means, measured.errors, search.span
            )
            runs = self._before, after
            doubts = list(statistical_doubts(search.forcing, search.means, measured.errors, *runs))
            found = result_of(
                self._ensemble, self._observed, fitted, *runs, doubts, self._seed, self._rounds
            )
            # A forcing can fake a spread by splitting the members among regimes of its own making.
            if not after.apart(self._means) or self._before.apart(self._means):
                return found
            fallback = fallback or found
        if fallback is None:
            raise faults[0]
        return fallback

    def _has_time(self) -> bool:
        """Say whether the duration holds another search, however short, and its fresh run."""
        each = 2 * self._ensemble.time_to_restart + _FEWEST_SPANS * SPAN / self._system.rate
        return self._ensemble.time_left > FRESH_MEMBERS * each

    def _candidates(self, start: Forcing, *, needs_noise: bool) -> Iterator[Forcing]:
        """Yield forcings to search from, the most harmless first."""
        system = self._system
        for laws in (
            (system.laws.all, system.laws.exact) if system.laws.totals else (system.laws.all,)
        ):
            lawful = start.changed(laws=laws)
            if not (self._may_add_noise and needs_noise):
                yield lawful
            if not self._may_add_noise:
                continue
            if system.uncorrected.is_at_rest:
                yield from self._reviving(lawful)
            else:
                yield from (lawful.changed(**system._resolved(k)) for k in _LEVELS)

    def _reviving(self, quiet: Forcing) -> Iterator[Forcing]:
        """Yield noises for a flow at rest, first the one that gives just the variance that
        lacks."""
        system, means, span = self._system, self._means, SPAN / self._system.rate
        usual = quiet.changed(**system._resolved(REVIVING))
        if self._nearest is None or not self._has_time():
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
            epsilon = system._resolved(epsilon / np.sqrt(gains.mean()) / system.rate)["epsilon"]
            has_helped = True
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
                if not (attempts := attempts - 1) or not (is_luck and self._has_time()):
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
        left = self._ensemble.time_left / FRESH_MEMBERS - self._ensemble.time_to_restart
        span = max(search.span, min(span, left - 2 * search.span))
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
                search.means.spoken, after.means, search.means.goal.targets, misses
            )
            raise InfeasibleError(
                f"the fit met the means, but a fresh run did not: the nearest had {detail}. The "
                "forced model may have several regimes, or very slow ones; start it nearer to "
                f"those means{self._sign_hint(search)}"
            )
        return after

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
        detail = describe_misses(
            means.spoken, stall.nearest.means, means.goal.targets, stall.misses
        )
        which = "that"
        if search.forcing.laws:
            which = f"that keeps the model's {len(search.forcing.scales.laws)} linear law(s) and"
        return InfeasibleError(
            f"found no forcing {which} gives these means in {search.optimiser.rounds} "
            f"rounds; the nearest had {detail}. Check the values, give their errors as sigma, "
            f"observe fewer, or give other forcings={hint}"
        )

    def _sign_hint(self, search: ForcingSearch) -> str:
        is_free = self._system.dynamics.constraints.positive is None
        is_likely = search.has_gone_negative or (
            search.has_blown_up and self._system.keeps_sign.any()
        )
        if is_free and is_likely:
            return ". The model keeps its sign, which a push may change: try positive=True"
        return ""


def _out_of_time(faults: list[Exception]) -> Exception:
    advice = "The duration left no time to try with more noise, so a longer one may help"
    if faults:
        return type(faults[0])(f"{faults[0]}. {advice}")
    return InfeasibleError(f"without noise, the members settle on separate orbits. {advice}")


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
