"""What the frozen stretch says of each observed mean. A controlled one meets its targets by
construction."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from leastbias._methods.forcing import drift, verdict
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._support.checks import Array

TOLERANCE = 0.03  # standard deviations, by which a mean may miss without a word
ENOUGH_VALUES = 30  # independent ones, below which their own error is too uncertain
_STEADY = 0.1  # of the shift that was made, or of a cycle: it stands in for a lack of noise
_WILD = 30.0  # times the earlier misses, which even a rare burst seldom reaches
_SETTLING = 0.05  # of the frozen stretch, which is left out


class Frozen:
    def __init__(self, tuning: Tuning) -> None:
        assert tuning.controller and tuning.coupling
        self.tuning, self.controller, self.coupling = tuning, tuning.controller, tuning.coupling
        record, progress = tuning.record, tuning.progress
        settling = round(_SETTLING * (record.count - progress.frozen_from))
        self.rows = slice(progress.frozen_from + settling, record.count)
        self.averaged = slice(progress.averaged_from, progress.frozen_from)
        self.late = slice((self.averaged.start + 2 * self.averaged.stop) // 3, self.averaged.stop)
        self.series, self.misses = record.misses[self.rows], record.mean(record.misses, self.rows)
        self.times = self.controller.correlation_times / record.lengths[self.rows].mean()
        self.noise = drift.noise_of_mean(self.series, self.times)
        self.excess = self.misses - self.misses.clip(-tuning.sigma, tuning.sigma)
        self.before = self.controller.before[0]
        self._swings = tuning.cycle.swings if tuning.cycle else 0.0  # which the record is without
        self._spreads = record.spreads(self.rows)

    def errors_over(self, rows: slice) -> Array:
        """Return the errors that means over other segments would have, in a free run."""
        record = self.tuning.record
        return self.noise.errors * math.sqrt(record.time(self.rows) / record.time(rows))

    @cached_property
    def errors_before(self) -> Array:
        like_now = self.errors_over(self.tuning.uncorrected)
        if 0 < self.tuning.timetable.period < self.tuning.progress.tuned_from * self._length:
            return math.sqrt(2) * like_now  # the warm-up took its first year's cycle for noise
        return np.maximum(self.controller.before[1], like_now)

    @cached_property
    def promised(self) -> Array:
        """The shifts that the frozen θ should make, by the response τG."""
        rates = self.coupling.rates(self.tuning.progress.multipliers)
        return -self.controller.signs * self.controller.response_times * rates

    @property
    def spreads(self) -> Array:
        return np.hypot(self._spreads, self._swings)

    @cached_property
    def tolerated(self) -> Array:
        return TOLERANCE * np.hypot(self._yardsticks, self._swings)

    @cached_property
    def allowed(self) -> Array:
        """The largest misses that pass. The average that gave θ has an error too."""
        return verdict.critical(len(self.misses), self.noise.freedom) * self._both + self.tolerated

    @cached_property
    def missed(self) -> np.ndarray:
        return np.abs(self.excess) > self.allowed

    @cached_property
    def miss_together(self) -> bool:
        """Whether the misses are too large as a whole, or all fall short alike."""
        beyond = self.excess - self.excess.clip(-self.tolerated, self.tolerated)
        if verdict.miss_together(beyond * self.per_error, self.noise.freedom, self.noise.waves):
            return True
        along = drift.noise_of_mean(self.series @ self.toward_shift[:, None], self.longest_time)
        errors = along.errors * (self._both * self.per_error).max()
        shortfall = abs(self.excess @ self.toward_shift) - self.tolerated @ abs(self.toward_shift)
        return len(beyond) > 1 and bool(shortfall > verdict.critical(1, along.freedom) * errors)

    @cached_property
    def per_error(self) -> Array:
        errors = np.hypot(self._both, self.tolerated / 3)
        return np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)

    @cached_property
    def toward_shift(self) -> Array:
        """Weights that sum the means into the one that shows the correction best."""
        return self.before * self.per_error * self.per_error

    @cached_property
    def longest_time(self) -> Array:
        return np.quantile(self.times, [0.75])

    @cached_property
    def values(self) -> Array:
        """How many independent values the stretch holds."""
        errors = np.maximum(self.noise.errors, 1e-9 * self._yardsticks)
        ratios = np.divide(
            self._yardsticks, errors, out=np.full_like(errors, 1e9), where=errors > 0
        )
        return ratios**2

    @cached_property
    def slow(self) -> np.ndarray:
        """Among many means, a few errors come out large by chance."""
        freedom, is_few = self.noise.freedom, self.values < ENOUGH_VALUES
        if is_few.mean() > 0.5:
            return is_few & ~self.wild
        luck = special.chdtri(freedom, verdict.CHANCE / len(freedom)) / freedom
        return (luck * self.values < ENOUGH_VALUES) & ~self.wild

    @cached_property
    def wild(self) -> np.ndarray:
        """The errors of a run that explodes grow with it, and would excuse any miss."""
        record, warm_up = self.tuning.record, slice(0, self.tuning.progress.tuned_from)
        earlier = np.maximum(*map(record.root_mean_squares, (warm_up, self.late)))
        return record.root_mean_squares(self.rows) > _WILD * earlier + self._rounding

    @property
    def _length(self) -> float:
        return self.tuning.timetable.length

    @cached_property
    def _both(self) -> Array:
        return np.hypot(self.noise.errors, self.errors_over(self.averaged))

    @cached_property
    def _rounding(self) -> Array:
        return 1e-9 * np.abs(self.tuning.targets)

    @cached_property
    def _yardsticks(self) -> Array:
        """A far start swells the uncorrected miss, but not θ."""
        shifts = self.coupling.felt(np.minimum(abs(self.before), abs(self.promised)))
        quiet = np.where(self._spreads < _STEADY**2 * shifts, _STEADY * shifts, 0)
        quiet = np.where(self.controller.quiet_times > 0, shifts, quiet)
        return np.maximum(np.maximum(self._spreads, quiet) + self._rounding, _STEADY * self._swings)
