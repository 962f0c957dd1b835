"""Moves θ between segments: a proportional and integral controller that finds its own gains.

A push at the rate u = Gθ shifts an observable of correlation time τ by about uτ. So the integral
gain K = 1/(τT) removes a miss in a time T. That time grows with the run, until θ no longer follows
the fluctuations. The proportional part, the restraint, only adds the damping that the model lacks
at that gain, since it narrows the fluctuations and would bias the frozen means.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leastbias._methods.forcing.online.review.averaging import noise_errors, tapered_mean
from leastbias._methods.forcing.online.review.coupling import Coupling
from leastbias._methods.forcing.online.review.record import Record
from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.forcing.online.timetable import Timetable
from leastbias._methods.forcing.verdict import ratio
from leastbias._support.checks import Array

BLOCK = 8  # segments between two changes of τ and of the boosts
_LONG = 4 * BLOCK  # a stretch that shows its own correlations
MOST_RATE_DT = 0.5  # of the restraint, between two samples
_FIRST_TIME = 4.0  # T at the start, over τ or over a segment; any less would ring
_RENEWALS = 16  # times T that fit into the tuning so far, so that even a weak response converges
_PERSISTENT = 3.0  # standard errors
_HARDLY_LESS = 0.7  # of a miss, which is left half a stretch later
_MOST_BOOST = 64.0
_MET = 0.01  # of the uncorrected miss
_NEARLY = 0.8  # of the largest θ
_FURTHEST = 5.0  # times the distance between a secant's two points, to which it is trusted
_BATCHES = 4
_SOFTNESS = 0.25  # of the slack: the shift within which a mean counts as unforced
APPROACH = 0.15  # of the tuning: the most that the average leaves out unless the means lag
_TIMES_IN_APPROACH = 5.0  # first T

Excess = Callable[[Array, Array], Array]  # of some misses, under some θ


@dataclass
class Controller:
    integral: Array = variable("θ without the restraint and the limit", "pattern")
    correlation_times: Array = variable("τ", "observable")
    uncorrected_times: Array = variable("τ in the warm-up", "observable")
    quickest: Array = variable("least that τ can be", "observable")
    quiet_times: Array = variable("response time of a quiet mean, or else 0", "observable")
    boosts: Array = variable("factor on the gain of a mean that responds weakly", "observable")
    signs: Array = variable("1, or −1 for a reversed push, or 0 for none", "observable")
    before: Array = variable("uncorrected miss, and its error", "kind", "observable")
    began: int = variable("segment from which T grows")
    bounds: Array = variable("largest θ that an explicit step bears", "pattern")

    @classmethod
    def at(
        cls, segment: int, multipliers: Array, times: Array, quickest: Array, before: Array
    ) -> "Controller":
        ones, bounds = np.ones(len(times)), np.full(len(multipliers), np.inf)
        return cls(
            multipliers, times, times, quickest, 0 * ones, ones, ones, before, segment, bounds
        )

    @property
    def response_times(self) -> Array:
        return np.where(self.quiet_times > 0, self.quiet_times, self.correlation_times)

    def gains(self, record: Record, timetable: Timetable, period: float) -> tuple[Array, Array]:
        """Return the integral gain K and the restraint r. Within a `period`, θ is to stay put."""
        times, length = self.response_times, max(timetable.length, record.lengths[record.count - 1])
        least = max(record.time(slice(self.began, record.count)) / _RENEWALS, period)
        gains = self.boosts / times / np.maximum(_FIRST_TIME * np.maximum(times, length), least)
        # The first damps the loop, and the second keeps it stable from one segment to the next.
        damping = 0.5 / times * (self.quiet_times == 0)  # a quiet mean may have none of its own
        restraint = np.maximum(np.sqrt(2 * gains) - damping, gains * length - self._own(timetable))
        most = MOST_RATE_DT / timetable.dt / timetable.peak
        return gains, restraint.clip(0, most) * (self.signs > 0)

    def integrate(
        self,
        misses: Array,
        coupling: Coupling,
        gains: tuple[Array, Array],
        length: float,
        timetable: Timetable,
    ) -> None:
        """Take the mean misses of a segment that ran under these gains."""
        rates = np.minimum(gains[0] * length, gains[1] + self._own(timetable))
        self.integral = self.bounded(self.integral + coupling.solve(self.signs * rates, misses))

    def is_spent(self, misses: Array) -> np.ndarray:
        """Return a mask of the misses whose own θ has no room left to remove them."""
        if np.isinf(self.bounds).all():  # as those of the user's own patterns are
            return np.zeros(len(misses), bool)
        return np.sign(misses) * self.signs * self.integral > _NEARLY * self.bounds

    def bounded(self, multipliers: Array) -> Array:
        return multipliers.clip(-self.bounds, self.bounds)

    def _own(self, timetable: Timetable) -> Array:
        """Return the gain that the model's own damping bears, with no restraint."""
        return 0.5 / self.response_times / timetable.peak

    def excess(self, slack: Array, coupling: Coupling, misses: Array, multipliers: Array) -> Array:
        """Return what is left to remove of the misses that go with some θ.

        A mean that is being pushed down may stay above its target by its slack, and likewise up.
        That allowance grows with the push, and so takes up a part of any miss itself.
        """
        if not slack.any():
            return misses
        shifts = coupling.rates(multipliers) * self.response_times
        softened = np.maximum(np.abs(shifts) / (_SOFTNESS * slack + 1e-300), 1e-9)
        slopes = np.tanh(softened) / softened / _SOFTNESS * (slack > 0)
        return (misses - slopes * shifts) / (1 + slopes)

    def miss(self, record: Record, rows: slice, excess: Excess) -> Array:
        return excess(
            *(self.mean(record, one, rows) for one in (record.misses, record.multipliers))
        )

    def measure_times(self, record: Record, members: int) -> None:
        if (since := record.count - self.began) < _LONG:
            return
        recent, times = slice(record.count - since // 2, record.count), self.correlation_times
        found = np.maximum(record.correlation_times(recent, members), self.quickest)
        self.correlation_times = np.where(
            record.spreads(recent) > 0, times**0.75 * found**0.25, times
        )

    def stretches(self, record: Record, period: float) -> list[slice]:
        """Return the latest stretches that are due to be judged: a short one, and any longer one
        whose turn it is. A miss gets two years to fall, since each season's θ acts once a year."""
        since, length = record.count - self.began, record.lengths[record.count - 1]
        shortest = BLOCK * max(1, math.ceil(2 * period / length / BLOCK))
        if since % shortest:
            return []
        turns = since // shortest
        spans = {shortest, shortest * (turns & -turns)}
        return [slice(record.count - span, record.count) for span in sorted(spans)]

    def persists(self, record: Record, rows: slice, excess: Excess, members: int) -> np.ndarray:
        """Return a mask of the misses that exceed their noise, and hardly fall."""
        middle = (rows.start + rows.stop) // 2
        first, second = (
            self.miss(record, half, excess)
            for half in (slice(rows.start, middle), slice(middle, rows.stop))
        )
        is_clear = np.abs(first + second) / 2 > _PERSISTENT * self.noise(record, rows, members)
        return is_clear & (second * np.sign(first) > _HARDLY_LESS * np.abs(first))

    def boost(self, chosen: np.ndarray, rows: slice) -> None:
        """A miss that outlasts a long stretch calls for more."""
        factor = 2 if rows.stop - rows.start < _LONG else 4
        self.boosts = np.minimum(self.boosts * np.where(chosen, factor, 1), _MOST_BOOST)

    def relax(self, record: Record, coupling: Coupling, excess: Excess, period: float) -> None:
        """Take back the boosts of quiet means that are met. To chase their last digits takes
        pushes that cancel, and a restraint that can hold a state which is unstable without it."""
        for rows in self.stretches(record, period)[:1] if self.quiet_times.any() else ():
            misses = np.abs(self.miss(record, rows, excess))
            is_met = (self.quiet_times > 0) & (misses < _MET * coupling.felt(abs(self.before[0])))
            self.boosts = np.where(is_met, np.maximum(self.boosts / 4, 1), self.boosts)

    def mean(self, record: Record, series: Array, rows: slice) -> Array:
        lengths = record.lengths[rows]
        return tapered_mean(series[rows], self.correlation_times / lengths.mean(), lengths)

    def noise(self, record: Record, rows: slice, members: int) -> Array:
        """Return the errors of mean misses. A season of unknown period lengthens τ but not the
        response, so the batches of a long stretch may show that they are far less than τ says."""
        times = self.correlation_times
        errors = record.errors(rows, times, members)
        if rows.stop - rows.start < _LONG:
            return errors
        # One estimate from so few batches is too often small by chance. Twice as many serve
        # too, where they are twice as long as they need be, so that no season shows in them.
        series, lengths = record.misses[rows], times / record.lengths[rows].mean()
        few, more = (noise_errors(series, k * lengths, k * _BATCHES) for k in (1, 2))
        return np.minimum(errors, np.maximum(few, np.where(more < np.inf, more, 0)))

    def averaged(self, record: Record, stop: int, excess: Excess, members: int) -> slice:
        """Return the segments over which θ is averaged: from when what is left of the approach to
        the means is within their noise, and at least the later half."""
        half = slice((self.began + stop) // 2, stop)
        first_time = _FIRST_TIME * max(
            1, self.correlation_times.max() / record.lengths[half].mean()
        )
        first = self.began + min(APPROACH * (stop - self.began), _TIMES_IN_APPROACH * first_time)
        noise = self.noise(record, half, members) * math.sqrt(record.time(half))
        for start in np.linspace(first, half.start, BLOCK).astype(int).tolist():
            rows = slice(start, stop)
            misses = np.abs(self.miss(record, rows, excess))
            errors = ratio(misses, noise) * math.sqrt(record.time(rows))
            # A few means that cannot be met must not cost all the others their average.
            if np.mean(np.minimum(errors, _PERSISTENT) ** 2) <= 1:
                break
        return rows

    def frozen(
        self,
        record: Record,
        rows: slice,
        coupling: Coupling,
        excess: Excess,
        members: int,
    ) -> Array:
        """Return the mean of θ, moved by what should remove the mean miss that went with it.

        A miss beyond the noise shows that τ promised too strong a response. The secant from the
        segments before then gives the true one. Quiet means always show such a miss, and their
        secants would follow the pushes that have least effect.
        """
        multipliers = self.mean(record, record.multipliers, rows)
        if record.is_at_limit(rows):
            return multipliers
        misses = self.miss(record, rows, excess)
        damping, noise = 1 / self.response_times, self.noise(record, rows, members)
        if (lags := (np.abs(misses) > _PERSISTENT * noise) & (self.quiet_times == 0)).any():
            before = slice((self.began + rows.start) // 2, (rows.start + rows.stop) // 2)
            moved = coupling.rates(multipliers - self.mean(record, record.multipliers, before))
            fall = self.miss(record, before, excess) - misses
            # Going no further than 1 / size keeps the push within its limit.
            least = np.abs(misses) * np.clip(record.mean(record.sizes, rows), 1 / _FURTHEST, 1)
            secants = np.abs(moved) / np.maximum(
                fall * np.sign(misses), np.maximum(least, noise + 1e-300)
            )
            damping = np.where(lags, np.maximum(secants, damping), damping)
        return self.bounded(multipliers + coupling.solve(self.signs * damping, misses))
