"""The phases of an online fit: watch, tune, freeze and confirm."""

import dataclasses
from typing import Any

import numpy as np

from leastbias._methods.driven.forcing import Feedback, Scales
from leastbias._methods.driven.online import cadence
from leastbias._methods.driven.online.cadence import Look
from leastbias._methods.driven.online.controller import REVIEW, Controller
from leastbias._methods.driven.online.coupling import Coupling
from leastbias._methods.driven.online.dither import LEAST_DITHERED, MOST_DITHERED, Dither
from leastbias._methods.driven.online.pushes import MOST_COUPLED, Numbers, Pushes
from leastbias._methods.driven.online.record import Record, Schedule
from leastbias._methods.driven.online.runaway import Runaway
from leastbias._methods.driven.online.seasons import Cycle
from leastbias._methods.driven.online.watch import Watch, Watched
from leastbias._methods.optimiser.goal import SLACK_USED
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError

USUAL_LIMIT = 0.5  # of the push, over the model's own tendency
_FRAMES_FOR_COUPLING = 8
_SHARE_FOR_COUPLING = 0.01  # of the pushes, that may go on measuring it
_RATE_AT_REST = 20.0  # over that of the decay: a steady state has no tendency to be a share of
_LARGEST_SINGLE = 1e30  # a mode that a filter has emptied must not overflow in single precision
_PARTS = {
    "unread": Look,
    "record": Record,
    "cycle": Cycle,
    "watch": Watch,
    "runaway": Runaway,
    "controller": Controller,
    "coupling": Coupling,
}


class Tuning:
    """Its whole state is in arrays, so that a stored fit carries on to the same bits."""

    def __init__(
        self,
        observed: Observations,
        patterns: int,
        schedule: Schedule,
        *,
        limit: float,
        feedback: bool | np.ndarray,  # for all the means, or for each
        dither: bool | None,
        seed: int,
    ) -> None:
        self._dither = dither
        self.schedule, self._limit, self._fed_back, self._seed = schedule, limit, feedback, seed
        self._targets = np.array(list(observed.values()))
        self._slack = SLACK_USED * np.array([observed.errors.get(name, 0.0) for name in observed])
        self.record = Record.empty(schedule.bins, len(observed), patterns)
        self.cycle = schedule.year and Cycle.unknown(
            schedule.year, schedule.cycle_origin, len(observed)
        )
        self.unread: Look | None = None
        self.watch: Watch | None = None
        self.runaway: Runaway | None = None
        self.controller: Controller | None = None
        self.coupling: Coupling | None = None
        self.step, self.members, self._last_look, self._next_look = 0, 0, 0, 0
        self._stride = 1  # between looks, once the watch has ended
        self.multipliers = np.zeros(patterns)
        self._arrays = {"changes": np.zeros(len(observed)), "streak": np.array(0)}
        self._placed: Numbers | None = None

    @property
    def is_frozen(self) -> bool:
        return self._last_look >= self.schedule.first_step(self.schedule.tuned.stop)

    @property
    def is_dithered(self) -> bool:
        return "dithered" in self._arrays

    @property
    def has_run_away(self) -> bool:
        """Whether the watch was cut short for that."""
        return "watching" in self._arrays

    @property
    def gains(self) -> Array:
        """Those of any feedback that the frozen forcing is to keep."""
        return self._arrays.get("feedback", np.empty(0))

    def update(self, pushes: Pushes, forced: np.ndarray, x: Any, t: Any) -> Any:
        """Return the push for this step, and move on to the next."""
        if self.unread or not self._next_look <= self.step < self.schedule.steps:
            push = self.push(pushes, x, t)
        elif self._is_watching and self.schedule.bin_of(self.step) < self.schedule.watched.stop:
            self.unread = Look(self.step, self._due(pushes, x), *pushes.measure(x, t))
            push = pushes.nothing(x)
        else:
            if self.controller is None:
                self._end_watch(pushes, forced)
            push, looked = pushes.look(x, t, self.multipliers, self.in_place(pushes))
            self.unread = Look(self.step, self._due(pushes, x), np.empty(0), looked)
        if self.unread and self.step >= self.unread.due:
            look, self.unread = self.unread, None
            self._read(pushes, look, x, t)
        self.step += 1
        return push

    def look(self, pushes: Pushes, x: Any, t: Any) -> Array:
        """Look and act at once, for a caller that applies θ itself, and return the misses. Its
        members each have their own `t`."""
        looked = pushes.look(x, t, self.multipliers, self.in_place(pushes))[1]
        return self._tuned(pushes, self.step, looked, x, t, dates=t)

    def skip_to_look(self) -> int:
        """Move on to the next look, for a caller that applies θ itself, and count the steps."""
        steps = min(self._next_look, self.schedule.steps) - self.step
        self.step += steps
        return steps

    def begin(
        self,
        pushes: Pushes,
        found: Watched,
        controller: Controller,
        rows: Array,
        quickest: Array,
        bounds: Array | None = None,
    ) -> None:
        """Start to tune. G is measured at the rows, and no τ will be taken below `quickest`."""
        rate = _RATE_AT_REST / controller.memories.min() if found.is_at_rest else found.rate
        moves = found.spread > 0
        unit = np.where(moves, found.spread, 1) * np.sqrt(moves.sum()) * self._limit * rate
        self._arrays |= {
            "spread": found.spread,
            "laws": Scales.of(found.spread, 0, 0, found.laws).laws,
            "weights": np.minimum(
                moves / unit, _LARGEST_SINGLE if pushes.layout.is_single else np.inf
            ),
            "quickest": quickest,
            "uncorrected_memories": controller.memories,
            "rate": np.array(rate),
        }
        if bounds is not None:
            self._arrays["bounds"] = bounds
        if self._dither:
            self._arrays["dithered"] = np.array(1)
        elif self._dither is None and found.is_chaotic and moves.sum() <= MOST_DITHERED:
            self._arrays["may_dither"] = np.array(1)
        rows = rows[np.linspace(0, len(rows) - 1, _FRAMES_FOR_COUPLING).astype(int)]
        self._measure_coupling(pushes, rows)
        self.controller, self.multipliers = controller, controller.integral
        self.watch = self.runaway = None
        self._follow_gains()

    def freeze(self) -> None:
        assert self.controller and self.coupling
        self.multipliers = self.controller.frozen(self.record, self.schedule, self.coupling)

    def push(self, pushes: Pushes, x: Any, t: Any) -> Any:
        if self.controller is None:
            return pushes.nothing(x)
        return pushes.push(x, t, self.multipliers, self.in_place(pushes))

    def state(self) -> dict[str, np.ndarray]:
        counters = [self.step, self.members, self._last_look, self._next_look, self._stride]
        parts = {
            f"{name}_{k}": np.asarray(v)
            for name in _PARTS
            if (part := getattr(self, name))
            for k, v in vars(part).items()
        }
        return {
            "counters": np.array(counters),
            "multipliers": self.multipliers,
            **self._arrays,
            **parts,
        }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.step, self.members, self._last_look, self._next_look, self._stride = map(
            int, state.pop("counters")
        )
        self.multipliers = state.pop("multipliers")
        for name, kind in _PARTS.items():
            keys = {field.name: f"{name}_{field.name}" for field in dataclasses.fields(kind)}
            if found := {field: state.pop(key) for field, key in keys.items() if key in state}:
                setattr(self, name, kind(**found))
        self._arrays, self._placed = state, None
        if "watching" in state:
            self._cut_watch(float(state["watching"]))

    @property
    def _numbers(self) -> Numbers:
        arrays = self._arrays
        scales = Scales(arrays["spread"], arrays.get("bounds"), arrays["laws"])
        feedback = Feedback(self.gains, self._targets) if self.gains.size else None
        dither = None
        if self.is_dithered:
            dither = Dither.of(scales.spread, float(arrays["rate"]), self.schedule.dt)
        return Numbers(scales, arrays["weights"], feedback, dither)

    def in_place(self, pushes: Pushes) -> Numbers:
        if self._placed is None:
            self._placed = pushes.placed(self._numbers)
        return self._placed

    @property
    def _is_watching(self) -> bool:
        return not (self.controller or self.has_run_away)

    def _read(self, pushes: Pushes, look: Look, x: Any, t: Any) -> None:
        step = int(look.step)
        if self.controller is None:
            self._watched(pushes, step, np.array(look.rows, float), np.array(look.values, float))
        elif not np.isfinite(misses := self._tuned(pushes, step, look.values, x, t)).all():
            self._blame_gradients(pushes, x, t)
            self._require_finite(step, misses)

    def _due(self, pushes: Pushes, x: Any) -> int:
        """Return the step at which to read a look that is taken now."""
        if not pushes.runs_behind(x):
            return self.step
        memory = self.controller.memories.min() / self.schedule.dt if self.controller else np.inf
        return min(self.step + cadence.lag_for(memory), self._after(self.step) - 1)

    def _after(self, step: int) -> int:
        """Return the step of the look that follows one."""
        schedule = self.schedule
        stride = cadence.watching_stride(schedule, step) if self._is_watching else self._stride
        return cadence.next_look(schedule, step, stride)

    def _tuned(
        self, pushes: Pushes, step: int, looked: Any, x: Any, t: Any, dates: Array | None = None
    ) -> Array:
        """Return the misses (member, observable) of a look, and move θ if those are finite."""
        assert self.controller and self.coupling
        schedule, bin = self.schedule, self.schedule.bin_of(step)
        looked = np.asarray(looked, float)
        misses, size = looked[:, :-2] - self._targets, float(looked[:, -2].mean())
        if not np.isfinite(looked).all():
            return misses * np.nan
        self.members, misses = len(misses), self._without_cycle(step, misses, dates)
        self.record.add(bin, misses, self.multipliers, size)
        if bin < schedule.tuned.stop:
            self.multipliers = self.controller.multipliers(
                misses.mean(axis=0),
                self.coupling,
                self._arrays.get("guard"),
                step * schedule.dt,
                self._elapsed(step),
                size,
            )
        if step == schedule.first_step(bin) and schedule.tuned.start < bin <= schedule.tuned.stop:
            self._begin_bin(pushes, bin, x, t)
        self._last_look, self._next_look = step, self._after(step)
        return misses

    def _watched(self, pushes: Pushes, step: int, rows: Array, values: Array) -> None:
        schedule, bin = self.schedule, self.schedule.bin_of(step)
        self._require_finite(step, rows, values)
        steps = schedule.first_step(schedule.watched.stop)
        self.members, self.watch = len(rows), self.watch or Watch.of(rows, steps)
        streak = (int(self._arrays["streak"]) + 1) * (step == self._last_look + 1)
        if streak:
            changes = ((values - self._arrays["values"]) ** 2).mean(axis=0)
            self._arrays["changes"] = self._arrays["changes"] + changes
        self.watch.add(rows, step, streak)
        self._arrays |= {"values": values, "streak": np.array(streak)}
        self.record.add(
            bin, self._without_cycle(step, values - self._targets), self.multipliers, 0.0
        )
        self.runaway = self.runaway or Runaway.of(rows, len(self._targets))
        # A season that begins would look like a runaway, so functions of the time do not count.
        if self.runaway.has_begun(
            step, rows, np.where(pushes.takes_time, self._targets, values), self._targets
        ):
            self._cut_watch((bin + 1) / schedule.bins)
        self._last_look, self._next_look = step, self._after(step)

    def _elapsed(self, step: int) -> float:
        return max(step - self._last_look, 1) * self.schedule.dt

    def _without_cycle(self, step: int, misses: Array, dates: Array | None = None) -> Array:
        if not (self.cycle and (year := self.schedule.year)):
            return misses
        return self.cycle.removed(misses, year, step * self.schedule.dt, self._elapsed(step), dates)

    def _cut_watch(self, share: float) -> None:
        self.schedule = dataclasses.replace(self.schedule, watching=share)
        self._arrays["watching"] = np.array(share)

    def _end_watch(self, pushes: Pushes, forced: np.ndarray) -> None:
        assert self.watch
        schedule, arrays, watch = self.schedule, self._arrays, self.watch
        found = watch.result(pushes.layout, forced, schedule.dt, is_whole=not self.has_run_away)
        pushes.require_range(found.spread)
        # No correlation time is much shorter than that in which an observable moves by its spread.
        spreads = self.record.spreads(slice(schedule.watched.stop // 3, schedule.watched.stop))
        speeds = np.sqrt(arrays["changes"] / watch.changes[0, 0]) / schedule.dt
        quickest = np.divide(spreads / 2, speeds, out=np.zeros_like(speeds), where=speeds > 0)
        # An observable that has not moved at all is taken to be as slow as can be fitted.
        quickest = np.where(speeds > 0, quickest, schedule.bin_time).clip(
            schedule.dt, 4 * schedule.bin_time
        )
        controller = Controller.after_watch(
            self.record, schedule, quickest, self._slack, self.members
        )
        if not self.has_run_away:
            controller.period = schedule.period
        if self.cycle and self.cycle.years:
            controller.before[0] = self.cycle.amplitudes[0]
        later = watch.later_frames().reshape(-1, pushes.layout.size)
        pushes.require_gradients(later)
        self.begin(pushes, found, controller, later, quickest)

    def _begin_bin(self, pushes: Pushes, bin: int, x: Any, t: Any) -> None:
        assert self.controller and self.coupling
        schedule = self.schedule
        if bin == schedule.tuned.stop:
            self.freeze()
            return
        cost = 2 * min(len(self.multipliers), MOST_COUPLED)  # of measuring G, in pushes
        if pushes.layout.is_timed and schedule.year:
            cost *= schedule.year.looks
        bins_apart = cost * schedule.bins / (_SHARE_FOR_COUPLING * schedule.steps)
        if bin % int(np.clip(bins_apart, 1, 2 * REVIEW)) == 0:
            rows = np.array(pushes.measure(x, t)[0], float)
            self._measure_coupling(pushes, rows[[bin % len(rows)]])
        if (bin - schedule.tuned.start) % REVIEW == 0:
            self.controller.review(
                self.record, schedule, self.coupling, bin, self._arrays["quickest"], self.members
            )
            if "may_dither" in self._arrays and bin <= self.controller.averaged(schedule).start:
                sizes = self.record.means("sizes", slice(bin - REVIEW, bin))
                if self._limit * sizes.mean() > LEAST_DITHERED:
                    self._arrays["dithered"], self._placed = np.array(1), None
            self._follow_gains()

    def _follow_gains(self) -> None:
        assert self.controller and self.coupling
        dt = self.schedule.dt
        self._stride = cadence.stride_for(self.controller.interval(self.step * dt) / dt)
        guard = self.coupling.guard(self.controller.gains(self.step * dt, self._stride * dt)[1])
        self._arrays.pop("guard", None)
        if guard is not None:
            self._arrays["guard"] = guard
        # The feedback must be the frozen one for all the time that θ is averaged over.
        if (
            np.any(self._fed_back)
            and self.schedule.bin_of(self.step) <= self.controller.averaged(self.schedule).start
        ):
            gains = self.controller.feedback(self.coupling, self._arrays["uncorrected_memories"])
            self._arrays["feedback"], self._placed = gains * self._fed_back, None

    def _measure_coupling(self, pushes: Pushes, rows: Array) -> None:
        if pushes.layout.is_timed:
            lags = cadence.scattered_lags(self.schedule, self.step, _FRAMES_FOR_COUPLING)
            rows = np.resize(rows, (len(lags), rows.shape[1]))
            latest = rows[:, -1].max() if self.schedule.year else rows[:, -1]
            rows = pushes.layout.at_time(rows, latest - lags)
        rng = np.random.default_rng([self._seed, self.step])
        self.coupling = Coupling.measured(pushes, rows, self._numbers, rng, self.coupling)

    def _blame_gradients(self, pushes: Pushes, x: Any, t: Any) -> None:
        rows, values = (np.array(one, float) for one in pushes.measure(x, t))
        if np.isfinite(rows).all() and np.isfinite(values).all():
            pushes.require_gradients(rows)

    def _require_finite(self, step: int, *arrays: Array) -> None:
        if all(np.isfinite(values).all() for values in arrays):
            return
        if self.controller is None:
            cause = (
                "Nothing had been added to it yet, so the model blows up by itself; check dt, or "
                "observe what grows first, such as the energy of the smallest scales"
            )
        else:
            bin = self.schedule.bin_of(self._last_look)
            share = self._limit * self.record.means("sizes", slice(bin, bin + 1))[0]
            cause = (
                f"The push was {share:.0%} of the model's own tendency. The likely cause is that "
                "it leaves the states that the model can have, or that dt is too long for the "
                "corrected ones: give project= or positive=True, or a smaller dt or limit="
            )
        raise ConvergenceError(
            f"the state or an observable is not finite at step {step}, and was at step "
            f"{self._last_look}. {cause}. The correction itself is as it was at that step"
        )
