"""Moves θ while the model runs: a proportional and integral controller that finds its own gains.

A push at the rate u = Gθ shifts an observable of correlation time τ by about uτ. So the integral
part, with the gain k = 1/(τT), removes a miss in a time T. That time grows with the run, until θ
no longer follows the fluctuations. The proportional part only adds the damping that the model
lacks at that gain, since it narrows the fluctuations and would bias the frozen means.
"""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.online.coupling import Coupling
from leastbias._methods.driven.online.record import Record, Schedule
from leastbias._support.checks import Array

_FIRST_TIME = 4.0  # T at the start, over τ; any less would ring
_RENEWALS = 16  # times T that fit into the tuning so far, so that even a weak response converges
_EASING = 0.5  # of the way to the limit in one look, since the size of a push is noisy
_MOST_BOOST = 64.0
_PERSISTENT = 2.5  # standard errors of a free run, which a controlled one seldom misses by
_HARDLY_LESS = 0.7  # of a miss, which is left half a review later
_SOFTNESS = 0.25  # of the slack: the shift within which a mean counts as unforced
_FEEDBACK_TIME = 5.0  # over τ. It holds slow modes, and narrows the spreads by under a tenth.
_TAPER = 0.3  # of the average's length, which keeps a part of a season from biasing it
REVIEW = 8  # bins between two looks at the gains


@dataclass
class Controller:
    integral: Array  # (pattern,)
    memories: Array  # (observable,): τ
    boosts: Array  # on the gain of a mean that responds weakly. Negative if it responds backward.
    slack: Array
    before: Array  # (2, observable): the uncorrected misses, and their errors
    began: Array  # the time from which T grows
    throttle: Array  # the share of θ that the limit on the push lets through

    @classmethod
    def after_watch(
        cls, record: Record, schedule: Schedule, quickest: Array, slack: Array, members: int
    ) -> "Controller":
        """`quickest` is the least that each correlation time can be."""
        stop = schedule.watched.stop
        later = slice(stop // 3, stop)
        is_steady = record.spreads(later) <= 1e-3 * record.spreads(schedule.watched)
        memories = np.where(
            is_steady, record.memories(schedule.watched, 1), record.memories(later, members)
        )
        memories = np.maximum(memories * schedule.bin_time, quickest)
        errors = _errors(record, later, memories, schedule, members)
        before = np.array([record.means("misses", later).mean(axis=0), errors])
        start = np.zeros(record.multipliers.shape[1])
        return cls.at(stop * schedule.bin_time, start, memories, slack, before)

    @classmethod
    def at(
        cls, time: float, multipliers: Array, memories: Array, slack: Array, before: Array
    ) -> "Controller":
        boosts = np.ones(len(slack))
        return cls(multipliers, memories, boosts, slack, before, np.array(time), np.array(1.0))

    def multipliers(
        self,
        misses: Array,
        coupling: Coupling,
        guard: Array | None,
        time: float,
        elapsed: float,
        size: float,
    ) -> Array:
        """Return θ, after a time `elapsed` with these misses and a push of this size."""
        misses = self._beyond_slack(misses, coupling)
        gains, damping = self.gains(time, elapsed)
        self.integral = self.integral + coupling.solve(
            np.sign(self.boosts) * gains * elapsed * misses
        )
        self.throttle = np.minimum(self.throttle / max(size, 0.1) ** _EASING, 1)
        # At the limit the integral leaks as fast as it can grow, so that it does not wind up.
        self.integral = self.integral * self.throttle ** min(1.0, elapsed / self.memories.min())
        multipliers = self.integral + coupling.solve(damping * misses)
        return self.throttle * (multipliers if guard is None else multipliers + guard @ misses)

    def gains(self, time: float, elapsed: float) -> tuple[Array, Array]:
        """Return the integral and the proportional gains, for looks that are `elapsed` apart."""
        reach = np.maximum(_FIRST_TIME * self.memories, (time - self.began) / _RENEWALS)
        # No gain may act faster than the controller looks.
        gains = np.minimum(np.abs(self.boosts) / (self.memories * reach), 0.125 / elapsed**2)
        return gains, np.maximum(np.sqrt(2 * gains) - 0.5 / self.memories, 0) * (self.boosts > 0)

    def feedback(self, coupling: Coupling, uncorrected: Array) -> Array:
        """Return the θ that a miss adds at once, for a forcing that is to keep some feedback."""
        # Control shortens the memories that are measured, which would strengthen the feedback.
        times = _FEEDBACK_TIME * np.maximum(self.memories, uncorrected)
        guard = coupling.guard(1 / times)
        return coupling.inverse / times + (0 if guard is None else guard)

    def review(
        self,
        record: Record,
        schedule: Schedule,
        coupling: Coupling,
        bin: int,
        quickest: Array,
        members: int,
    ) -> None:
        """Measure τ again, and act on means that do not move, or that move the wrong way."""
        since = bin - round(float(self.began) / schedule.bin_time)
        if since < REVIEW:
            return
        recent = slice(bin - max(REVIEW, since // 2), bin)
        if since >= 4 * REVIEW:
            found = np.maximum(record.memories(recent, members) * schedule.bin_time, quickest)
            self.memories = np.where(
                record.spreads(recent) > 0, self.memories**0.75 * found**0.25, self.memories
            )
        last = slice(bin - REVIEW, bin)
        first, second = (
            self._beyond_slack(half.mean(axis=0), coupling)
            for half in np.split(record.means("misses", last), 2)
        )
        errors = _errors(record, last, self.memories, schedule, members)
        misses = (first + second) / 2
        persists = (np.abs(misses) > _PERSISTENT * errors) & (
            second * np.sign(first) > _HARDLY_LESS * np.abs(first)
        )
        was, error_before = self.before
        worse = persists & (
            misses * np.sign(was) > np.abs(was) + 4 * np.hypot(errors, error_before)
        )
        is_at_limit = record.is_at_limit(last)
        if is_at_limit and worse.any() and worse.sum() >= persists.sum() / 2:
            # Try the other way once, and after that leave those means alone.
            self.boosts = np.where(worse, -1.0 * (self.boosts > 0), np.sign(self.boosts))
            self.integral, self.began = 0 * self.integral, np.array(bin * schedule.bin_time)
        elif not is_at_limit:
            self.boosts = np.where(persists, 2 * self.boosts, self.boosts).clip(
                -_MOST_BOOST, _MOST_BOOST
            )

    def averaged(self, schedule: Schedule) -> slice:
        return schedule.averaged_after(round(float(self.began) / schedule.bin_time))

    def frozen(self, record: Record, schedule: Schedule, coupling: Coupling) -> Array:
        """Return the mean of θ, moved by what should remove the mean miss that went with it."""
        bins = self.averaged(schedule)
        # A Tukey window. Importing SciPy's would add two seconds to every start.
        places = np.linspace(0, 1, bins.stop - bins.start + 2)[1:-1]
        weights = np.sin(np.pi * np.minimum(np.minimum(places, 1 - places) / _TAPER, 0.5)) ** 2
        multipliers, misses = (
            np.average(record.means(name, bins), 0, weights) for name in ("multipliers", "misses")
        )
        if record.is_at_limit(bins):
            return multipliers
        return multipliers + coupling.solve(
            np.sign(self.boosts) * self._beyond_slack(misses, coupling) / self.memories
        )

    def _beyond_slack(self, misses: Array, coupling: Coupling) -> Array:
        """A mean that is being pushed down may stay above its target by its slack, and likewise
        up."""
        if not self.slack.any():
            return misses
        shifts = coupling.rates(self.integral) * self.memories
        return misses - self.slack * np.tanh(shifts / (_SOFTNESS * self.slack + 1e-300))


def _errors(
    record: Record, bins: slice, memories: Array, schedule: Schedule, members: int
) -> Array:
    """Return the standard errors of the means over some bins, if the run were free."""
    time = (bins.stop - bins.start) * schedule.bin_time
    return record.spreads(bins) * np.sqrt(np.minimum(2 * memories / time, 1) / members)
