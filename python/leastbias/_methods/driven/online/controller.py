"""Moves θ while the model runs: a proportional and integral controller that finds its own gains.

A push at the rate u = Gθ shifts an observable of correlation time τ by about uτ. So the integral
part, with the gain k = 1/(τT), removes a miss in a time T. That time grows with the run, until θ
no longer follows the fluctuations. The proportional part only adds the damping that the model
lacks at that gain, since it narrows the fluctuations and would bias the frozen means.
"""

import math
from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.online.averaging import noise_errors, tapered_mean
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
_LOOKS_IN_MEMORY = 3  # fewer would add to the error of a mean
_MOST_GAIN = 0.125  # times the square of the time between looks, which keeps the loop stable
# The average leaves out the approach to the means: at most this share of the tuning, and at least
# so many τ, in which the first gains shrink a miss twentyfold even if the response is weak.
_LONGEST_APPROACH, _MEMORIES_IN_APPROACH = 0.15, 30.0
# A season of unknown period lengthens τ but not the response, so the gain is far too low, and the
# miss hides in its swing. Long stretches are searched for that, each review in few batches and
# strictly, and the whole average once. A run that is only noisy seldom misses by one error.
_REVIEWED_BATCHES, _REVIEWED_ERRORS, _SEASONAL_BOOST = 4, 4.0, 4
_AVERAGED_BATCHES, _AVERAGED_ERRORS = 8, 2.0
_LATE = 3  # the average's last third shows how far a miss has fallen
_FURTHEST = 5.0  # times the distance between a secant's two points, to which it is trusted
REVIEW = 8  # bins between two looks at the gains


@dataclass
class Controller:
    integral: Array  # (pattern,)
    memories: Array  # (observable,): τ
    boosts: Array  # on the gain of a mean that responds weakly. Negative if it responds backward.
    slack: Array
    before: Array  # (2, observable): the uncorrected misses, and their errors
    began: Array  # the time from which T grows
    throttle: Array | float = 1.0  # the share of θ that the limit on the push lets through
    arrived: Array | float = np.inf  # the bin by which the means were reached
    period: Array | float = 0.0  # of any seasons, within which θ is to stay nearly the same
    load: Array | float = 0.0  # the size of the push without the throttle, over about a year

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
        return cls(multipliers, memories, np.ones(len(slack)), slack, before, np.array(time))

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
        if self.period:  # a throttle that followed the seasons would hold back their peaks alone
            renewal = min(1.0, elapsed / float(self.period))
            self.load = self.load + renewal * (size / self.throttle - self.load)
            self.throttle = 1 / np.maximum(self.load, 1)
        else:
            self.throttle = np.minimum(self.throttle / max(size, 0.1) ** _EASING, 1)
        # At the limit the integral leaks as fast as it can grow, so that it does not wind up.
        leak = min(1.0, elapsed / max(self.memories.min(), float(self.period)))
        self.integral = self.integral * self.throttle**leak
        multipliers = self.integral + coupling.solve(damping * misses)
        return self.throttle * (multipliers if guard is None else multipliers + guard @ misses)

    def gains(self, time: float, elapsed: float) -> tuple[Array, Array]:
        """Return the integral and the proportional gains, for looks that are `elapsed` apart."""
        gains = np.minimum(self._wanted_gains(time), _MOST_GAIN / elapsed**2)
        return gains, np.maximum(np.sqrt(2 * gains) - 0.5 / self.memories, 0) * (self.boosts > 0)

    def interval(self, time: float) -> float:
        """Return the time between looks. The slowest mean has the largest error, and gets all the
        looks that it can use. A quicker one gets one in each τ, or as many as its gain needs."""
        shortest, longest = self.memories.min(), self.memories.max()
        steady = np.sqrt(_MOST_GAIN / 2 / max(self._wanted_gains(time).max(), 1e-300))
        most = min(shortest, longest / _LOOKS_IN_MEMORY)
        return float(np.clip(steady, shortest / _LOOKS_IN_MEMORY, most))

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
        # A miss is given two years to fall, since each season's θ acts once in a year.
        span = REVIEW * max(1, math.ceil(2 * self.period / schedule.bin_time / REVIEW))
        if since % span:
            return
        last = slice(bin - span, bin)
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
            self.arrived = np.inf
        elif not is_at_limit:
            factors = np.where(persists, 2, 1)
            # The largest power of two that divides the time, so that each length has its turn. A
            # known year's cycle has been removed, and hides nothing.
            if (length := since & -since) >= _REVIEWED_BATCHES * REVIEW and not schedule.year:
                long = slice(bin - length, bin)
                factors[self._hides_in_season(record, schedule, coupling, long, members)] = (
                    _SEASONAL_BOOST
                )
            self.boosts = (factors * self.boosts).clip(-_MOST_BOOST, _MOST_BOOST)
            latest = _errors(record, slice(bin - span // 2, bin), self.memories, schedule, members)
            is_near = (np.abs(second) <= _PERSISTENT * latest).all()
            if is_near and since * schedule.bin_time >= _MEMORIES_IN_APPROACH * self.memories.max():
                self.arrived = np.minimum(self.arrived, bin)

    def averaged(self, schedule: Schedule) -> slice:
        """Return the bins over which θ is averaged."""
        first, stop = round(float(self.began) / schedule.bin_time), schedule.tuned.stop
        return slice(
            int(min(first + round(_LONGEST_APPROACH * (stop - first)), float(self.arrived))), stop
        )

    def late(self, schedule: Schedule) -> slice:
        bins = self.averaged(schedule)
        return slice(bins.start + (bins.stop - bins.start) * (_LATE - 1) // _LATE, bins.stop)

    def last_misses(self, record: Record, schedule: Schedule) -> tuple[Array, Array]:
        """Return the misses at the end of the tuning, and how large chance could make them."""
        series = record.means("misses", self.late(schedule))
        misses = tapered_mean(series, self.memories / schedule.bin_time)
        return misses, np.sqrt(_LATE) * self._chance(record, schedule)

    def frozen(self, record: Record, schedule: Schedule, coupling: Coupling) -> Array:
        """Return the mean of θ, moved by what should remove the mean miss that went with it."""
        bins = self.averaged(schedule)
        multipliers, misses = self._means(record, schedule, coupling, bins)
        if record.is_at_limit(bins):
            return multipliers
        onward, rest = 0.0, misses
        if schedule.year:
            # The first years' cycle has lengthened τ. So θ goes on by the share of the way that is
            # left. That is one number, since overlapping means would magnify any differences.
            moved, spreads = self.before[0] - misses, record.spreads(bins)
            weights = np.divide(moved, spreads**2, out=0 * moved, where=spreads > 0)
            onward = float(np.clip(weights @ misses / (weights @ moved or np.inf), 0, 1))
            rest = misses - onward * moved
        rates = np.sign(self.boosts) * rest / self.memories + onward * coupling.rates(multipliers)
        chance = self._chance(record, schedule)
        if (lags := np.abs(misses) > chance).any():
            # θ was still on its way, so τ promised too strong a response. The secant through the
            # whole average and its end finds where the miss would vanish.
            late = self.late(schedule)
            later, left = self._means(record, schedule, coupling, late)
            falls = np.maximum(np.sign(misses) * (misses - left), chance)
            # Going no further than 1 / size keeps the push within its limit.
            size = np.clip(record.means("sizes", late).mean(), 1 / _FURTHEST, 1)
            shares = np.abs(misses) / np.maximum(falls, size * np.abs(misses) + 1e-300)
            rates = np.where(lags, shares * coupling.rates(later - multipliers), rates)
        return multipliers + coupling.solve(rates)

    def _means(
        self, record: Record, schedule: Schedule, coupling: Coupling, bins: slice
    ) -> tuple[Array, Array]:
        """Return θ, and the misses beyond their slack."""
        multipliers, misses = (
            tapered_mean(record.means(name, bins), self.memories / schedule.bin_time)
            for name in ("multipliers", "misses")
        )
        return multipliers, self._beyond_slack(misses, coupling)

    def _chance(self, record: Record, schedule: Schedule) -> Array:
        """Return how far noise alone may take the misses of the whole average."""
        series = record.means("misses", self.averaged(schedule))
        memories = self.memories / schedule.bin_time
        return _AVERAGED_ERRORS * noise_errors(series, memories, _AVERAGED_BATCHES)

    def _hides_in_season(
        self, record: Record, schedule: Schedule, coupling: Coupling, bins: slice, members: int
    ) -> np.ndarray:
        """Return a mask of the misses that are clear once the season's swing is set aside."""
        series, memories = record.means("misses", bins), self.memories / schedule.bin_time
        chance = _REVIEWED_ERRORS * noise_errors(series, memories, _REVIEWED_BATCHES)
        is_seasonal = chance < _errors(record, bins, self.memories, schedule, members)
        is_seasonal &= not record.touches_limit(bins)  # which no gain would get past
        return is_seasonal & (np.abs(self._means(record, schedule, coupling, bins)[1]) > chance)

    def _wanted_gains(self, time: float) -> Array:
        reach = np.maximum(_FIRST_TIME * self.memories, (time - self.began) / _RENEWALS)
        return np.abs(self.boosts) / (self.memories * np.maximum(reach, self.period))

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
