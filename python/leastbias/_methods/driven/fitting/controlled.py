"""The fit by the controller: a short uncorrected run, a steered one, and a fresh one to confirm."""

import math
from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.fitting.budget import BEFORE, CONFIRMING, Budget
from leastbias._methods.driven.fitting.confirmation import (
    FreshRun,
    require_sound,
    statistical_doubts,
)
from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._methods.driven.fitting.means import means_to_meet
from leastbias._methods.driven.fitting.result import Fitted, Result, result_of
from leastbias._methods.driven.fitting.search import MEMORIES_IN_SPAN, SPAN
from leastbias._methods.driven.fitting.steering import Steering, Stretch, Tuned
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import GENTLE
from leastbias._methods.forcing.online.review import causes
from leastbias._methods.forcing.online.review.controller import Controller
from leastbias._methods.forcing.online.review.frozen import ENOUGH_VALUES
from leastbias._methods.forcing.online.timetable import FEWEST_STEPS
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.optimiser.goal import NOISE
from leastbias._methods.optimiser.root_search import BURSTING, NEAR
from leastbias._observables.means import Observations
from leastbias._support import correlation_times
from leastbias._support.checks import Array
from leastbias._support.progress import Reporter
from leastbias.errors import InfeasibleError, InputError

_ESTIMATES = 16  # that an error rests on at least: members, or else batches of their paths
_TRAPPED = 3.5  # times the uncorrected memory, as few members measure it
_SLOW = 16.0  # a memory, in times of the flow, for which the search averages better
_PATIENCE = 4  # stretches at the limit
_LATER = 0.5  # of a run, from which its state is judged
_SETTLING = 0.25  # of the fresh run
_MOST_LEFT = 0.5  # of the uncorrected miss, for the search to start from the controller's θ


@dataclass(frozen=True)
class _Average:
    """Of some stretches of the steered run."""

    misses: Array
    spreads: Array
    memories: Array  # from how the members scatter, which the controller does not narrow

    @classmethod
    def of(cls, stretches: list[Stretch], time: float) -> "_Average":
        own = np.mean([one.misses for one in stretches], axis=0)
        misses, squares = own.mean(axis=0), np.mean([one.squares for one in stretches], axis=0)
        variances = np.maximum(squares - misses**2, 1e-12 * squares + 1e-300)
        return cls(
            misses, np.sqrt(variances), correlation_times.of_means(own, variances, time, ddof=1)
        )


def _at(forcing: Forcing, multipliers: Array) -> Forcing:
    return forcing.changed(dict(zip(forcing.multipliers, multipliers.tolist(), strict=True)))


class ControlledFit:
    def __init__(
        self,
        ensemble: ForcedEnsemble,
        observed: Observations,
        budget: Budget,
        seed: int,
        report: Reporter,
    ) -> None:
        self._ensemble, self._observed, self._budget = ensemble, observed, budget
        self._system, self._seed, self._report = ensemble.system, seed, report
        self._members, self._rng = budget.members(), np.random.default_rng(seed)
        if budget.duration and self._frames_left() < FEWEST_STEPS:
            least = FEWEST_STEPS * ensemble.interval / (1 - BEFORE - CONFIRMING)
            least = 2 * (least + self._system.spin_up_time)
            raise InputError(
                f"the duration is too short: even this model's quickest means need {least:.2g}"
            )

    def result(self, forcing: Forcing, *, is_noise_set: bool, feedback: bool) -> Result | None:
        """Return None to leave the fit to the search, which then starts from `reached`."""
        ensemble, system, self.reached = self._ensemble, self._system, forcing
        self._report(0, left=self._budget.time)
        self._start_afresh()
        self._before = self._plain_run(forcing.changed(epsilon=0), 0, BEFORE)
        require_sound(self._before)
        self._means = means_to_meet(system, self._observed, self._before.means)
        if not feedback and self._may_search() and not self._is_promising(forcing):
            return None
        steering = Steering(ensemble, self._observed, feedback=feedback)
        stretches = self._steered(steering, forcing, may_add_noise=not is_noise_set)
        self.reached = steering.with_feedback(self.reached, stretches[-1].gains)
        if not stretches[-1].is_finite:
            return self._given_up(
                "the model blew up under the forcing, which may leave the states that it can "
                "have; give project= or positive=True, or try a smaller dt"
            )
        if self._is_held_back(stretches):
            self.reached = _at(self.reached, stretches[-1].multipliers)
            return None
        tuned = steering.tuned()
        count = math.ceil(float(tuned.averaged) * len(stretches))
        time = self._time * count / len(stretches)
        average = _Average.of(stretches[-count:], time)
        forcing = _at(self.reached, tuned.multipliers)
        memories = average.memories if self._members >= _ESTIMATES else tuned.memories
        errors = average.spreads * np.sqrt(2 * memories / time / self._members)
        goal = self._means.goal
        left = np.abs(goal.misses(goal.targets + average.misses))
        spreads = self._means.spreads(self._before.found)
        if np.linalg.norm(left / spreads) < _MOST_LEFT * np.linalg.norm(goal.shifts / spreads):
            self.reached = forcing
        is_met = (left <= errors + NEAR / 4 * goal.tightness(spreads) * average.spreads).all()
        is_slow = np.quantile(memories, 0.9) * system.rate > _SLOW
        if self._may_search() and (is_slow or tuned.is_at_limit or not is_met):
            return None
        span = max(SPAN / system.rate, MEMORIES_IN_SPAN * float(memories.max()))
        fitted = Fitted(
            forcing,
            self._means.under(forcing),
            goal.targets + average.misses.clip(-goal.slack, goal.slack),
            errors,
            min(span, time),
        )
        return self._confirmed(fitted, tuned, memories)

    def _may_search(self) -> bool:
        return self._budget.allows_search(self._ensemble.model_time)

    def _is_held_back(self, stretches: list[Stretch]) -> bool:
        """Say whether the limit on the push makes it better to hand over to the search now."""
        recent = [one.is_at_limit for one in stretches[-_PATIENCE:]]
        return recent == [True] * _PATIENCE and self._may_search()

    def _given_up(self, reason: str) -> Result | None:
        if not self._may_search():
            raise InfeasibleError(reason)
        return None

    def _is_promising(self, forcing: Forcing) -> bool:
        """Small shifts, rare bursts and high powers need the search's longer and finer work."""
        found, goal, patterns = self._before.found, self._means.goal, list(forcing.multipliers)
        spreads = self._means.spreads(found)
        is_clear = (np.abs(goal.shifts) > NOISE * found.errors + NEAR * spreads).any()
        one_signed = np.min(found.means[found.sound] * goal.targets, axis=0) > 0
        bursts = (one_signed & (spreads > BURSTING * np.abs(self._before.means))).any()
        return bool(is_clear and not bursts and self._system.low_powers(patterns) == patterns)

    def _frames_left(self) -> int:
        spent = max(self._ensemble.model_time, BEFORE * self._budget.time)
        time = (1 - CONFIRMING) * self._budget.time - spent
        return int(time / self._members / self._ensemble.interval)

    def _start_afresh(self) -> None:
        """The system's own spin-up has left states that came from its start."""
        self._ensemble.restart(
            self._members, self._rng.permutation(self._system.uncorrected.states)
        )
        self._ensemble.resize(self._members)

    def _plain_run(self, forcing: Forcing, settle: float, span: float) -> FreshRun:
        """The times are shares of the budget."""
        each, batches = self._budget.time / self._members, -(-_ESTIMATES // self._members)
        return FreshRun.onward(
            self._ensemble,
            forcing,
            list(self._observed),
            settle=settle * each,
            span=span * each,
            batches=batches,
        )

    def _steered(
        self, steering: Steering, forcing: Forcing, *, may_add_noise: bool
    ) -> list[Stretch]:
        system, before, means = self._system, self._before, self._means
        span = BEFORE * self._budget.time / len(before.found.means)
        memories = np.maximum(before.memories(means, span), 1 / system.rate)
        misses = np.array([before.means - means.goal.targets, before.found.errors])
        quickest = np.full(len(memories), self._ensemble.interval / 2)
        start = Controller.at(0, np.zeros(len(forcing.multipliers)), memories, quickest, misses)
        if (members := self._budget.members(float(memories.max()))) != self._members:
            self._members = members
            self._start_afresh()
        may_trap = may_add_noise and system.may_get_trapped and self._members >= _ESTIMATES
        longest = _TRAPPED * max(before.memory(means, span), SPAN / MEMORIES_IN_SPAN / system.rate)
        stretches, is_trapped = self._until(steering, start, longest if may_trap else np.inf)
        if not is_trapped:
            return stretches
        self.reached = forcing.changed(**system._resolved(GENTLE))
        later = np.mean([one.multipliers for one in stretches[int(_LATER * len(stretches)) :]], 0)
        start = Controller.at(0, later, memories, quickest, misses)
        return self._until(steering, start, np.inf)[0]

    def _until(
        self, steering: Steering, start: Controller, longest: float
    ) -> tuple[list[Stretch], bool]:
        """Return the stretches of a steered run, and whether it ended at the longest memory."""
        frames, stretches = max(self._frames_left(), FEWEST_STEPS), []
        self._time, spent = frames * self._ensemble.interval, self._ensemble.model_time
        for stretch in steering.stretches(self.reached, start, frames):
            stretches.append(stretch)
            if not stretch.is_finite or self._is_held_back(stretches):
                break
            time = _LATER * (self._ensemble.model_time - spent) / self._members
            later = _Average.of(stretches[int(_LATER * len(stretches)) :], time)
            goal, spreads = self._means.goal, np.maximum(later.spreads, self._means.least_spreads)
            miss = np.abs(goal.misses(goal.targets + later.misses) / spreads).max()
            self._report(0, note=f"the largest miss is {miss:.2g} standard deviations")
            if np.quantile(later.memories, 0.9) > longest:
                return stretches, True
        return stretches, False

    def _confirmed(self, fitted: Fitted, tuned: Tuned, memories: Array) -> Result | None:
        self._report(0, note="confirming")
        before, means, settle = self._before, fitted.means, 0.0
        # Where a fresh start could not settle in the time, the members carry on instead.
        if _SETTLING * CONFIRMING * self._budget.time / self._members > fitted.span / 2:
            settle = _SETTLING * CONFIRMING
            self._start_afresh()
        after = self._plain_run(fitted.forcing, settle, CONFIRMING - settle)
        if not after.found.sound.all():
            return self._given_up(
                "the model blew up once the forcing was frozen; try a smaller dt"
                + ", or feedback=True" * (fitted.forcing.feedback is None)
            )
        doubts = list(statistical_doubts(fitted.forcing, means, fitted.errors, before, after))
        if doubts and self._may_search():
            return None
        misses = after.misses(means, fitted.errors)
        if misses.max() > 1:
            gains = np.abs(means.goal.shifts) - np.abs(means.goal.misses(after.means))
            unmoved = gains < NOISE * np.hypot(before.found.errors, after.found.errors)
            at_limit = tuned.is_at_limit
            likely = causes.of_misses(
                self._observed,
                misses > 1,
                tuned.has_effect,
                tuned.is_backward,
                unmoved,
                is_at_limit=at_limit,
                has_feedback=fitted.forcing.feedback is not None,
                is_online=False,
            )
            detail = describe_misses(means.spoken, after.means, means.goal.targets, misses)
            detail = " ".join([f"{detail}.", *likely]).removesuffix(".")
            if after.is_far(means, fitted.errors) and (at_limit or unmoved[misses > 1].all()):
                raise InfeasibleError(f"found no forcing for these means; the nearest had {detail}")
            doubts[0] = f"a fresh run of the fitted model misses, with {detail}"
        with np.errstate(divide="ignore"):  # a row of land has no memory
            values = (CONFIRMING - settle) * self._budget.time / (2 * memories)
        slow = values < ENOUGH_VALUES
        if slow.any() and not self._system._is_steady_under(fitted.forcing):
            doubts.append(causes.too_short(self._observed, values, slow, self._budget.time))
        return result_of(
            self._ensemble, self._observed, fitted, before, after, doubts, self._seed, 0
        )
