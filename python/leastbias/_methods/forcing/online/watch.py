"""What the host sees of the state itself: frames in the warm-up, and snapshots throughout."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.law.dither import GOLDEN
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.law.segment import Segment, Tally
from leastbias._methods.forcing.online.review.controller import BLOCK, Controller
from leastbias._methods.forcing.online.review.fingerprint import Fingerprint
from leastbias._methods.forcing.online.review.outset import first_controller
from leastbias._methods.forcing.online.review.runaway import Runaway
from leastbias._methods.forcing.online.review.snapshots import Fields, Snapshots
from leastbias._methods.forcing.online.review.still_cells import StillCells
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._methods.forcing.online.review.warm_up import WarmUp
from leastbias._methods.forcing.schedule import Phase
from leastbias._support.checks import Array
from leastbias.errors import InputError


class Watch:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._fields: Fields | None = None

    def add_frame(self, tuning: Tuning, step: int, rows: Array, length: float) -> None:
        timetable, progress = tuning.timetable, tuning.progress
        time = progress.time + min(step * timetable.dt, timetable.length)
        step += progress.steps
        if tuning.warm_up is None:
            tuning.warm_up = WarmUp.of(rows, step, timetable.warm_up, len(tuning.targets))
            tuning.fingerprint = None
        if len(rows) != len(tuning.warm_up.last):
            raise InputError("the number of members must stay the same during the warm-up")
        progress.members = len(rows)
        if tuning.snapshots:
            tuning.snapshots.has_had |= self._fields_of(tuning).signs(rows) > 0
        tuning.warm_up.add(
            rows,
            step,
            time,
            length,
            self.rules.form.layout.rounding,
            lambda rows: self.rules.values_at(rows, _some_date(tuning, step)),
        )

    def runs_away(self, tuning: Tuning, tally: Tally, earlier: Tally, segment: Segment) -> bool:
        """Judge the latest sample, if it is a new one."""
        progress, stride = tuning.progress, int(segment.stride)
        step = (progress.steps + tally.steps - 1) // stride * stride
        tuning.runaway = tuning.runaway or Runaway.of(len(tuning.targets))
        if step < progress.steps + earlier.steps or not tuning.warm_up:
            return False
        centre, latest = progress.centre / progress.units, tally.sums.latest
        squares = latest.squares + 2 * centre * latest.projections[0] + centre**2
        # A season that begins would look like a runaway, so functions of the time do not count.
        misses = np.sqrt(squares.clip(0)) * progress.units * ~self.rules.takes_time
        has_begun = tuning.runaway.has_begun(step, misses, tuning.targets, tuning.warm_up.growth)
        return has_begun and bool(tuning.warm_up.changes[0])

    def end_warm_up(self, tuning: Tuning, is_early: bool) -> tuple[Climate, Controller, Array]:
        """Return what the tuning begins with, and some states at which to measure G."""
        assert tuning.warm_up
        form, controller = self.rules.form, first_controller(tuning, self.rules.takes_time)
        tuning.fingerprint = fingerprint_of(tuning, tuning.warm_up.samples())
        warm_up, tuning.warm_up = tuning.warm_up, None
        forced, weights = form.layout.floats(form.forced), None
        if tuning.cells:
            forced, weights = forced & (tuning.cells.weights > 0), tuning.cells.weights
        tuning.still_cells = StillCells.during(warm_up, self.rules.pusher.patterns)
        climate = warm_up.climate(
            form.layout,
            forced,
            weights,
            is_whole=not is_early,
            is_steady=tuning.is_steady and not is_early,
        )
        if not (climate.rate or tuning.request.are_gradients):
            tuning.still_cells = None  # which the user's own patterns need not reach
        del warm_up
        if not climate.rate or controller.quiet_times.any():
            self._level(tuning, climate)
        return climate, controller, tuning.fingerprint.states

    def snapshot(self, tuning: Tuning, leaves: list[Any], frozen: Callable[[float], Any]) -> None:
        """Take one if it is due. `frozen` gives the frozen push on that state, at some time."""
        form, count, snapshots = self.rules.form, tuning.record.count, tuning.snapshots
        is_new = snapshots is None or count not in snapshots.segments
        if not is_new or (tuning.phase is Phase.TUNING and count % BLOCK):
            return
        fields = self._fields_of(tuning)
        push = np.zeros((2, len(fields.names)))
        if tuning.phase is Phase.FROZEN:
            push = fields.moments(form.on_host(frozen(_some_date(tuning, count))))
        rows, tuning.snapshots = form.on_host(leaves), snapshots or Snapshots.of(fields)
        tuning.snapshots.add(fields, count, now(tuning), rows, push)
        # By then the push has had the whole of the tuning to move them.
        if tuning.still_cells and tuning.fingerprint and count == tuning.progress.frozen_from:
            before, patterns = tuning.fingerprint.states[-1], self.rules.pusher.patterns
            tuning.still_cells = tuning.still_cells.since(before, rows, patterns)

    def _level(self, tuning: Tuning, climate: Climate) -> None:
        """Small spreads would gather the push of a quiet field in a few cells."""
        fields, was, moves = self._fields_of(tuning), climate.spread.copy(), climate.spread > 0
        assert tuning.fingerprint
        fields.level(climate.spread, tuning.fingerprint.states[-1] if climate.rate else None)
        if climate.rate:
            climate.rate *= float(np.sqrt(np.mean((was[moves] / climate.spread[moves]) ** 2)))

    def _fields_of(self, tuning: Tuning) -> Fields:
        if self._fields is None:
            weights = tuning.cells.weights if tuning.cells else None
            self._fields = Fields(self.rules.form.layout, weights)
        return self._fields


def now(tuning: Tuning) -> float:
    """Return the time of the next step."""
    tally, dt = tuning.tally, tuning.timetable.dt
    if tally and not math.isnan(tally.last):
        return tally.last + dt
    return (tuning.progress.steps + (tally.steps if tally else 0)) * dt


def fingerprint_of(tuning: Tuning, states: Array) -> Fingerprint:
    """Its dates go back by up to three years, or else to the start."""
    span = 3 * tuning.timetable.period or tuning.progress.time
    return Fingerprint(
        states, now(tuning) - GOLDEN * np.arange(1.0, len(states) + 1, dtype=np.float64) % 1 * span
    )


def _some_date(tuning: Tuning, count: int) -> float:
    """Segments of whole years would show one season alone."""
    return now(tuning) - GOLDEN * count % 1 * tuning.timetable.period
