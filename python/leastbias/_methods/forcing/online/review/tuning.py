"""The review between two segments: it keeps the record, moves θ, and changes the phase."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.online.cells import Cells
from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.law.dither import GOLDEN, LEAST_DITHERED, MOST_DITHERED
from leastbias._methods.forcing.online.law.push import Moments
from leastbias._methods.forcing.online.law.segment import Tally
from leastbias._methods.forcing.online.review import stiffness
from leastbias._methods.forcing.online.review.controller import (
    APPROACH,
    BLOCK,
    MOST_RATE_DT,
    Controller,
)
from leastbias._methods.forcing.online.review.coupling import MOST_COUPLED, Coupling, Probe
from leastbias._methods.forcing.online.review.fingerprint import Fingerprint
from leastbias._methods.forcing.online.review.limit import Limit
from leastbias._methods.forcing.online.review.quiet import quiet_times
from leastbias._methods.forcing.online.review.record import Record
from leastbias._methods.forcing.online.review.reversal import reverse
from leastbias._methods.forcing.online.review.runaway import Runaway
from leastbias._methods.forcing.online.review.snapshots import Snapshots
from leastbias._methods.forcing.online.review.still_cells import StillCells
from leastbias._methods.forcing.online.review.warm_up import WarmUp
from leastbias._methods.forcing.online.seasons import Cycle
from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.forcing.online.timetable import Timetable
from leastbias._methods.forcing.schedule import Phase
from leastbias._methods.optimiser.goal import SLACK_USED
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

USUAL_LIMIT = 0.5  # of the push, over the model's own tendency
# Segments in each phase, however long the user makes them.
_FEWEST = {Phase.UNCORRECTED: 6, Phase.TUNING: 2 * BLOCK, Phase.FROZEN: BLOCK}
_STATES_FOR_COUPLING = 8
_SHARE_FOR_COUPLING = 0.05  # of the pushes, that may go on measuring it
_RATE_AT_REST = 20.0  # over that of the decay: a steady state has no tendency to be a share of
_FEEDBACK_TIME = 5.0  # over τ. It holds slow modes, and narrows the spreads by under a tenth.
_SAMPLES_IN_TIME = 3  # of the longest τ; fewer would add to the error of a mean
_FIRST_STRIDE = 3  # so that a quick blow-up is seen coming
_WARM_UP_STRIDE = 19
_QUICKER = 4.0  # times its fluctuations, at which a quiet mean may answer a push


@dataclass(frozen=True)
class Request:
    observed: Observations
    patterns: int
    are_gradients: bool  # whether the patterns are, or are the user's own
    timetable: Timetable
    limit: float
    feedback: np.ndarray  # a mask of the means
    dither: bool | None
    seed: int
    dates: int = 1  # of the year, at which the members are


@dataclass
class Progress:
    """It stands at the start of the present segment."""

    centre: Array = variable("miss from which departures are counted", "observable")
    units: Array = variable("unit of those departures", "observable")
    multipliers: Array = variable("θ of the present segment", "pattern")
    phase: Phase = variable(
        "0 for the warm-up, 1 for tuning, 2 for frozen", default=Phase.UNCORRECTED
    )
    steps: int = variable("steps taken", default=0)
    time: float = variable("time taken", default=0.0)
    members: int = variable("number of members", default=1)
    tuned_from: int = variable("first segment of the tuning", default=0)
    averaged_from: int = variable("first segment of the mean that was frozen", default=0)
    frozen_from: int = variable("first frozen segment", default=0)
    measured_at: int = variable("segment before which G was last measured", default=0)
    is_dithered: bool = variable("whether the forcing has a dither", default=False)


@dataclass
class Feedback:
    gain: Array = variable("θ for each miss, or its diagonal in one row", "fed", "observable")


class Gains(NamedTuple):
    """The numbers of a segment's law."""

    multipliers: Array
    restraint: Array
    feedback: Array | None
    usual: Array
    weight: float
    stride: int


@dataclass
class Tuning:
    """All of it but the request is in a checkpoint, so a fit carries on to the same bits."""

    request: Request
    progress: Progress
    record: Record
    limit: Limit = field(default_factory=Limit)
    cycle: Cycle | None = None
    tally: Tally | None = None  # of the present segment
    warm_up: WarmUp | None = None
    runaway: Runaway | None = None
    climate: Climate | None = None
    coupling: Coupling | None = None
    controller: Controller | None = None
    feedback: Feedback | None = None
    fingerprint: Fingerprint | None = None
    cells: Cells | None = None
    still_cells: StillCells | None = None
    snapshots: Snapshots | None = None

    def __post_init__(self) -> None:
        self.read_targets()
        self.timetable = self.request.timetable
        self._period = self.timetable.period / self.request.dates  # in which all seasons are met

    def read_targets(self) -> None:
        """Their order is settled only once a state has shown the observables' labels."""
        observed = self.request.observed
        self.targets = np.array(list(observed.values()))
        self.sigma = np.array([observed.errors.get(name, 0.0) for name in observed])

    @classmethod
    def of(cls, request: Request, cycle_origin: float) -> "Tuning":
        means, timetable = len(request.observed), request.timetable
        return cls(
            request,
            Progress(np.zeros(means), np.ones(means), np.zeros(request.patterns)),
            Record.empty(timetable.segments, means, request.patterns),
            cycle=timetable.year and Cycle.unknown(timetable.year, cycle_origin, means),
        )

    @property
    def phase(self) -> Phase:
        return self.progress.phase

    @property
    def is_done(self) -> bool:
        return self.progress.phase == Phase.FROZEN and self._has_lasted(self.timetable.duration)

    @property
    def is_warm(self) -> bool:
        """Whether the warm-up has lasted long enough."""
        if not self.warm_up or self.warm_up.frames < _FEWEST[Phase.UNCORRECTED]:
            return False
        return self._has_lasted(self.warm_up.length)

    @property
    def uncorrected(self) -> slice:
        """The segments of the warm-up, less a third for a spin-up."""
        stop = self.record.count if self.phase is Phase.UNCORRECTED else self.progress.tuned_from
        return slice(stop // 3, stop)

    @property
    def is_steady(self) -> bool:
        """Whether the uncorrected model rests, or only creeps or follows the seasons."""
        years = self.record.time(self.uncorrected) / (self.timetable.period or np.inf)
        return bool(self.snapshots and self.snapshots.is_steady(self.uncorrected, years))

    @property
    def is_tuned(self) -> bool:
        return self.phase is Phase.TUNING and self._has_lasted(self.timetable.freezing)

    @property
    def wants_coupling(self) -> bool:
        """G is measured afresh in each block of segments, or less often if that is dear."""
        year, steps = self.timetable.year, self.timetable.segment_steps
        pushes = 2 * min(self.request.patterns, MOST_COUPLED) * (year.samples if year else 1)
        apart = np.clip(pushes / _SHARE_FOR_COUPLING / steps, BLOCK, 4 * BLOCK)
        return self.phase is Phase.TUNING and self.record.count >= self.progress.measured_at + apart

    def centre_on(self, misses: Array, spreads: Array | float = 0.0) -> None:
        """Count the next departures from these misses, in powers of two that round nothing."""
        sizes = np.maximum(np.abs(self.targets), np.hypot(misses, spreads))
        self.progress.centre = misses
        self.progress.units = np.where(sizes > 0, 2.0 ** np.frexp(sizes)[1], 1.0)

    def gains(self) -> Gains:
        progress, timetable, patterns = self.progress, self.timetable, self.request.patterns
        usual, units = self._usual(), progress.units
        is_diagonal = self.request.are_gradients and patterns > MOST_COUPLED
        none = np.zeros(len(units) if is_diagonal else (patterns, len(units)))
        feedback = none if self.request.feedback.any() else None
        if self.feedback:
            feedback = self.feedback.gain.reshape(none.shape) * units
        if not (self.controller and self.coupling):
            steps = min(timetable.segment_steps // BLOCK, _WARM_UP_STRIDE)
            stride = timetable.stride(steps if self.record.count else min(steps, _FIRST_STRIDE))
            return Gains(progress.multipliers, none, feedback, usual / units, 0.0, stride)
        times, multipliers, restraint = (
            self.controller.correlation_times,
            progress.multipliers,
            none,
        )
        interval = min(times.min(), times.max() / _SAMPLES_IN_TIME)
        if self.phase is Phase.TUNING and (rates := self._rates()[1]).any():
            restraint = self.limit.share * self.coupling.gain(rates) * units
            multipliers = self.controller.bounded(
                multipliers + self.limit.share * self._pull(rates)
            )
            interval = min(interval, MOST_RATE_DT / rates.max() / timetable.peak)
        stride = timetable.stride(interval / timetable.dt)
        return Gains(multipliers, restraint, feedback, usual / units, self._weight, stride)

    def close(self, sums: Moments, length: float, steps: int) -> None:
        """Enter a segment in the record, and act on it."""
        progress, gains, weight = self.progress, self.gains(), sums.overlaps[0, 0]
        departure = sums.projections[0] / weight
        variances = np.maximum(sums.squares / weight - departure**2, 0) * progress.units**2
        misses, size = progress.centre + departure * progress.units, float(sums.size / weight)
        pull = (
            gains.restraint @ departure if gains.restraint.ndim > 1 else gains.restraint * departure
        )
        rates = self._rates() if self.phase is Phase.TUNING else None
        self.record.add(length, misses, variances, gains.multipliers + pull, size)
        progress.steps, progress.time = progress.steps + steps, progress.time + length
        if self.cycle and (year := self.timetable.year):
            whole = (sums.projections + sums.overlaps @ gains.usual) * progress.units
            self.cycle.add(
                length / weight * sums.overlaps, length / weight * whole, year, progress.time
            )
        self.centre_on(misses, np.sqrt(variances))
        if rates:
            self._tune(rates, length, size)

    def pass_step(self, t: Any) -> None:
        """Count a step after the end, for the sake of the time."""
        self.progress.steps += 1
        if self.tally:
            self.tally.last = t if type(t) is float else self.tally.last + self.timetable.dt

    def begin(self, climate: Climate, controller: Controller, coupling: Coupling) -> None:
        """Start to tune."""
        if is_steady := not climate.rate:
            misses, times = controller.before[0], controller.correlation_times
            controller.quiet_times = quiet_times(self.request.observed, misses, None, times)
        climate.rate = climate.rate or _RATE_AT_REST / float(controller.correlation_times.min())
        self.climate, self.controller, self.coupling = climate, controller, coupling
        self.warm_up = self.runaway = None
        needs = self._needs(is_steady=is_steady)
        self.limit = Limit.of(self.request.limit, *(need / climate.rate for need in needs))
        progress = self.progress
        progress.phase, progress.is_dithered = Phase.TUNING, bool(self.request.dither)
        progress.tuned_from = progress.measured_at = self.record.count
        progress.multipliers = controller.integral
        self._follow_feedback()

    def measured(self, probe: Probe) -> Coupling:
        rng = np.random.default_rng([self.request.seed, self.progress.steps])
        return Coupling.measured(probe, rng, self.coupling)

    def renew_coupling(self, probe: Probe, dt: float) -> None:
        """`dt` is the model's own step."""
        assert self.controller
        self.coupling, self.progress.measured_at = self.measured(probe), self.record.count
        if self.request.are_gradients:
            spreads = self.record.spreads(slice(self.record.count - 1, self.record.count))
            sizes = np.hypot(self.targets + self.progress.centre, spreads)
            self.controller.bounds = stiffness.bounds(
                self.controller.bounds, probe, self.coupling, self.gains().multipliers, sizes, dt
            )

    def scattered(self, rows: Array, now: float, *, is_timed: bool) -> list[tuple[Array, float]]:
        """Return some states with dates, at which to measure G. In a run of whole years, the
        segments' ends would show one season alone."""
        rows = rows[np.linspace(len(rows) - 1, 0, min(len(rows), _STATES_FOR_COUPLING)).astype(int)]
        year, turn = self.timetable.year, GOLDEN * self.progress.steps
        count = len(rows) if not is_timed else year.samples if year else _STATES_FOR_COUPLING
        lags = (
            (turn + np.arange(count) / count)
            % 1
            * (year.period if year else self.progress.time / 3)
        )
        return [(rows[k % len(rows)], now - float(lag)) for k, lag in enumerate(lags)]

    def freeze(self) -> None:
        assert self.controller and self.coupling
        progress, excess, stop = self.progress, self._excess, self.record.count
        rows = self.controller.averaged(self.record, stop, excess, progress.members)
        progress.multipliers = self.controller.frozen(
            self.record, rows, self.coupling, excess, progress.members
        )
        progress.phase, progress.averaged_from = Phase.FROZEN, rows.start
        progress.frozen_from = stop

    @property
    def _weight(self) -> float:
        assert self.climate
        return self._per_component / (self.request.limit * self.limit.room * self.climate.rate)

    @property
    def _per_component(self) -> float:
        """Makes a root mean square of a push's length."""
        assert self.climate
        return 1 / math.sqrt(max(1, self.climate.moving))

    def _needs(self, *, is_steady: bool) -> list[float]:
        """Return the likely and the largest push that quiet means need, in spreads.

        Nothing shows how fast a steady model undoes a push, so that may take a single step.
        """
        assert self.controller and self.coupling
        misses, is_quiet = self.controller.before[0], self.controller.quiet_times > 0
        likely = is_quiet / self.controller.response_times
        quickest = self.controller.response_times / _QUICKER * (not is_steady)
        found = likely, is_quiet / np.maximum(quickest, self.timetable.dt)
        return [
            self._per_component
            * self.coupling.length(
                self.coupling.solve(rates, misses), are_gradients=self.request.are_gradients
            )
            for rates in found
        ]

    def _excess(self, misses: Array, multipliers: Array) -> Array:
        assert self.controller and self.coupling
        excess = self.controller.excess(SLACK_USED * self.sigma, self.coupling, misses, multipliers)
        return excess * ~self.controller.is_spent(excess)

    @property
    def _usual_excess(self) -> Array:
        assert self.controller
        return self._excess(self.progress.centre, self.controller.integral)

    def _usual(self) -> Array:
        swings = self.cycle.amplitudes[1:] if self.cycle else np.zeros((0, len(self.targets)))
        return np.vstack([self.progress.centre, swings])

    def _rates(self) -> tuple[Array, Array]:
        assert self.controller
        return self.controller.gains(self.record, self.timetable, self._period)

    def _pull(self, restraint: Array) -> Array:
        """Return what the restraint adds to θ at the usual misses."""
        assert self.coupling
        return self.coupling.solve(restraint, self._usual_excess)

    def _has_lasted(self, moment: float) -> bool:
        progress = self.progress
        first = {Phase.TUNING: progress.tuned_from, Phase.FROZEN: progress.frozen_from}
        return (
            self.timetable.has_come(moment, progress.time)
            and self.record.count - first.get(self.phase, 0) >= _FEWEST[self.phase]
        )

    def _tune(self, rates: tuple[Array, Array], length: float, size: float) -> None:
        assert self.controller and self.coupling
        controller, progress = self.controller, self.progress
        # At the limit the integral leaks as fast as it can grow, so that it does not wind up.
        leak = min(1.0, length / max(controller.correlation_times.min(), self._period))
        controller.integral = controller.integral * self.limit.share**leak
        controller.integrate(self._usual_excess, self.coupling, rates, length, self.timetable)
        if (self.record.count - controller.began) % BLOCK == 0:
            self._reconsider()
        wanted = controller.bounded(controller.integral + self._pull(self._rates()[1]))
        foreseen = self.coupling.length(wanted, are_gradients=self.request.are_gradients)
        self.limit.follow(size, length / max(length, self._period), self._weight * foreseen)
        progress.multipliers = self.limit.share * controller.integral

    def _reconsider(self) -> None:
        """Measure τ again, and act on means that do not move, or that move the wrong way."""
        assert self.controller and self.climate and self.coupling
        controller, record, progress = self.controller, self.record, self.progress
        controller.measure_times(record, progress.members)
        controller.relax(record, self.coupling, self._excess, self._period)
        left = self.timetable.freezing - progress.time
        for rows in controller.stretches(record, self._period):
            persists = controller.persists(record, rows, self._excess, progress.members)
            if record.is_at_limit(rows):
                if left >= BLOCK * self.timetable.length:  # or nothing would be left to average
                    reverse(controller, record, rows, persists, progress.members)
                break
            if not record.touches_limit(rows):  # which no gain would get past
                controller.boost(persists, rows)
        # The forcing must have its frozen form for nearly all the time that θ is averaged over.
        tuned = record.time(slice(controller.began, record.count))
        if tuned <= APPROACH * (tuned + left):
            self._follow_feedback()
            is_small = self.climate.moving <= MOST_DITHERED
            if self.request.dither is None and self.climate.is_chaotic and is_small:
                size = record.mean(record.sizes, slice(record.count - BLOCK, record.count))
                progress.is_dithered |= bool(
                    self.request.limit * self.limit.room * size > LEAST_DITHERED
                )

    def _follow_feedback(self) -> None:
        assert self.controller and self.coupling
        if not (chosen := self.request.feedback).any():
            return
        controller, chosen = self.controller, chosen & (self.controller.signs > 0)
        # Control shortens the times that are measured, which would strengthen the feedback.
        times = np.maximum(controller.correlation_times, controller.uncorrected_times)
        coupling = self.coupling.among(chosen, are_gradients=self.request.are_gradients)
        self.feedback = Feedback(np.atleast_2d(coupling.gain(1 / (_FEEDBACK_TIME * times))))
