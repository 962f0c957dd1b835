"""When the tuning may begin, and the controller that it begins with."""

from typing import Any

import numpy as np

from leastbias._methods.forcing.online.review.controller import Controller
from leastbias._methods.forcing.online.review.quiet import quiet_times
from leastbias._methods.forcing.online.review.tuning import Tuning

_LONGEST_WAIT = 1 / 3  # of the duration
_HARMLESS = 0.01  # of a miss, by which a spin-up may still move its mean


def outwait_spin_up(tuning: Tuning) -> None:
    """Double the warm-up while a far start would swell its scales."""
    assert tuning.warm_up
    record, rows, length = tuning.record, tuning.uncorrected, tuning.warm_up.length
    if 2 * length > _LONGEST_WAIT * tuning.timetable.duration or not tuning.snapshots:
        return
    later = slice((rows.start + rows.stop) // 2, rows.stop)
    swelling = record.spreads(rows) - 2 * record.spreads(later)
    matters = swelling > _HARMLESS * np.abs(record.mean(record.misses, later))
    if matters.any() and tuning.snapshots.is_spinning_up(rows):
        tuning.warm_up.length = 2 * length


def first_controller(tuning: Tuning, takes_time: Any) -> Controller:
    """Return the controller that the warm-up's record calls for."""
    assert tuning.warm_up
    record, length, members = tuning.record, tuning.timetable.length, tuning.progress.members
    later = tuning.uncorrected
    spreads = record.spreads(later)
    # An observable that has not moved at all is taken to be as slow as can be fitted.
    # The spread of a season's entry is mostly its miss times its window, and says nothing of τ.
    is_seasonal = takes_time & bool(tuning.timetable.year)
    quickest = tuning.warm_up.quickest(spreads * ~is_seasonal)
    quickest = np.where(np.isinf(quickest), length, quickest).clip(tuning.timetable.dt, 4 * length)
    times = np.maximum(record.correlation_times(later, members), quickest)
    before = np.array([record.mean(record.misses, later), record.errors(later, times, members)])
    if tuning.cycle and tuning.cycle.years:
        before[0] = tuning.cycle.amplitudes[0]
    controller = Controller.at(record.count, tuning.progress.multipliers, times, quickest, before)
    if tuning.snapshots and np.any(is_seasonal):
        like_fields = tuning.snapshots.liveliness(later) * np.abs(tuning.targets + before[0])
        spreads = np.where(is_seasonal, like_fields, spreads)
    controller.quiet_times = quiet_times(tuning.request.observed, before[0], spreads, times)
    return controller
