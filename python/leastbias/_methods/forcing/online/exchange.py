"""Passes between the review on the host and the segments, for one form of the state."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.clock import Clock
from leastbias._methods.forcing.online.law import linear
from leastbias._methods.forcing.online.law.constraints import Scales
from leastbias._methods.forcing.online.law.dither import Dither
from leastbias._methods.forcing.online.law.push import PEAK, Law, Moments, Sums
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.law.segment import Fixed, Segment, Tally, as_pytree, tally_of
from leastbias._methods.forcing.online.review.controller import Controller
from leastbias._methods.forcing.online.review.outset import outwait_spin_up
from leastbias._methods.forcing.online.review.probe import Probe, Trials, undefined_push
from leastbias._methods.forcing.online.review.tuning import Gains, Tuning
from leastbias._methods.forcing.online.review.warm_up import frames_in_segment
from leastbias._methods.forcing.online.watch import Watch, now
from leastbias._methods.forcing.schedule import Phase
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError, InputError

_STILL = 16  # steps, in which t must advance


class Exchange:
    def __init__(self, rules: Rules, remarks: set[str] | None = None) -> None:
        self.rules, self._trials = rules, Trials(rules)
        self._watch = Watch(rules)
        self._remarks = set() if remarks is None else remarks
        self._fixed: dict[tuple[bool, int], Fixed] = {}
        self._scales: dict[bool, tuple[Climate | None, Scales]] = {}
        self._dithers: dict[tuple[bool, bool], Dither] = {}
        self._weight = functools.cache(rules.form.small)
        self._frozen: Any = None  # the law

    def law(self, tuning: Tuning, gains: Gains, *, with_room: bool = False) -> Law:
        """`with_room` gives arrays whose shapes hold for the whole fit."""
        small, climate = self._small, tuning.climate
        # What every step of a loop in Python reads is placed once.
        often = small if with_room else self.rules.form.small
        fed_back = small if gains.feedback is None else often
        return Law(
            small(gains.multipliers),
            small(gains.restraint),
            None if gains.feedback is None else often(gains.feedback),
            fed_back(tuning.targets),
            fed_back(tuning.progress.units),
            small(gains.usual),
            self._scales_of(tuning, climate, with_room) if climate or with_room else None,
            small(gains.weight) if with_room else self._weight(gains.weight),
            self._dither_of(tuning, with_room),
        )

    def _small(self, array: Any) -> Any:
        """JAX's compiled code takes small arrays from the host faster than they can be placed."""
        form = self.rules.form
        return np.asarray(array, form.dtype) if form.library.name == "jax" else form.small(array)

    def _dither_of(self, tuning: Tuning, with_room: bool) -> Dither | None:
        rules, climate, asked = self.rules, tuning.climate, tuning.request.dither
        is_on = tuning.progress.is_dithered
        if not (is_on or (with_room and (rules.is_small if asked is None else asked))):
            return None
        if (key := (is_on, with_room)) not in self._dithers:
            spread = climate.spread if climate and is_on else np.zeros(rules.form.layout.size)
            self._dithers[key] = Dither.of(
                rules.form, spread, climate.rate if climate else 1, rules.dt
            )
        return self._dithers[key]._replace(is_on=np.bool_(is_on) if with_room else None)

    def segment(self, tuning: Tuning, leaves: list[Any], *, with_room: bool) -> Segment:
        """Return a new segment, or the rest of one that was reviewed before its end."""
        rules, progress = self.rules, tuning.progress
        with rules.context(), rules.form.library.untracked():
            if not (tuning.is_done or (tuning.tally and tuning.tally.steps)):
                self._look_at(tuning, leaves)
            gains = tuning.gains()
            last = tuning.tally.last if tuning.tally else math.nan
            tally = tuning.tally if tuning.tally and tuning.tally.steps else None
            tally = tally or Tally.empty(gains.usual, gains.multipliers, last)
            fixed = self._fixed_for(leaves, with_room)
            if any(stack.is_deleted() for stack in fixed.blank or ()):  # a segment was donated
                fixed.blank, self._scales, self._dithers = None, {}, {}
            small, (total, latest, multipliers) = self._small, tally.sums
            whole: Any = int
            real: Any = float
            if with_room:  # of the types that a scan returns, or it would be traced again
                whole, real = np.int32, np.float32 if rules.is_time_single else np.float64
            times = rules.timing.dt, last - tally.elapsed, last, 0.0
            return Segment(
                fixed,
                self.law(tuning, gains, with_room=with_room),
                Sums(Moments(*map(small, total)), Moments(*map(small, latest)), small(multipliers)),
                Clock(whole(tally.steps), *map(real, times)),
                real(tally.weight),
                whole(gains.stride),
                whole(progress.steps % gains.stride),
                tuple(map(real, rules.dates(now(tuning) - tally.steps * rules.timing.dt))),
                self._frames(tuning, fixed, leaves),
                whole(progress.steps % 2**31),
            )

    def review(self, tuning: Tuning, segment: Segment) -> bool:
        """Take what a segment has gathered, or raise and take nothing. Say whether it has ended."""
        timetable, progress = tuning.timetable, tuning.progress
        tally, clock = tally_of(segment)
        earlier = tuning.tally or Tally.empty(np.zeros((1, 1)), np.zeros(0))
        self._require_time(clock, tally, earlier, segment.fixed.has_room)
        steps = range(0) if tuning.climate else range(earlier.steps, tally.steps)
        sums = tally.sums.closed(tally.weight)
        frames = (rows for _, rows, _ in self._frames_of(segment, steps))
        if not all(np.isfinite(part).all() for part in itertools.chain(sums, frames)):
            earlier.last = math.nan  # the user may go back to a sound state
            if np.isfinite(sums.squares).all() and np.isnan(sums.size):
                raise undefined_push(self.rules)
            raise _blown_up(tuning, progress.steps + tally.steps, progress.steps + earlier.steps)
        tuning.tally = tally
        self._take_back_spreads(segment, tuning.climate)
        for frame in self._frames_of(segment, steps):
            self._watch.add_frame(tuning, *frame)
        is_early = tuning.phase is Phase.UNCORRECTED and self._watch.runs_away(
            tuning, tally, earlier, segment
        )
        end = timetable.end_after(progress.time)
        if not (
            sums.overlaps[0, 0]
            and (is_early or timetable.has_come(end, progress.time + tally.elapsed))
        ):
            return False
        tuning.tally = Tally.empty(tally.projections[0], tally.multipliers, tally.last)
        if tuning.is_done:
            progress.steps += tally.steps
            return True
        tuning.close(sums, tally.elapsed, tally.steps)
        if tuning.phase is Phase.UNCORRECTED and tuning.is_warm:
            outwait_spin_up(tuning)
        if tuning.phase is Phase.UNCORRECTED and (is_early or tuning.is_warm):
            climate, controller, states = self._watch.end_warm_up(tuning, is_early)
            self.begin(tuning, climate, controller, states)
        elif tuning.is_tuned:
            tuning.freeze()
            self._freeze(tuning)  # now, since torch.compile could not
        return True

    def forcing(self, tuning: Tuning, x: Any, t: Any) -> Any:
        """Return the frozen push on one state or many."""
        rules = self.rules
        leaves, lead = rules.form.leaves(x)
        with rules.context():
            own = rules.taken(leaves)
            if len(lead) > 1:
                own = [leaf.reshape((-1, *leaf.shape[len(lead) :])) for leaf in own]
            push = self._frozen_by(rules.push, tuning, own, t)
            if len(lead) > 1:
                push = [leaf.reshape((*lead, *leaf.shape[1:])) for leaf in push]
            return rules.returned(push, leaves, x)

    def _look_at(self, tuning: Tuning, leaves: list[Any]) -> None:
        """Take what is due from the state with which a segment starts."""
        if tuning.wants_coupling:
            rows = self.rules.form.on_host(leaves)
            self.renew_coupling(
                tuning, rows[[tuning.record.count % len(rows)]], tuning.timetable.dt
            )
        push, taken = self.rules.seldom_push, self.rules.taken
        self._watch.snapshot(
            tuning, leaves, lambda t: self._frozen_by(push, tuning, taken(leaves), t)
        )

    def _frozen_by(self, push: Callable[..., Any], tuning: Tuning, own: list[Any], t: Any) -> Any:
        rules = self.rules
        if self._frozen is None:
            rules.form.library.outside_traces(lambda: self._freeze(tuning))
        dates = rules.dates(t) if rules.is_timed else ()
        return push(own, dates, self._frozen, self._frozen.multipliers)

    def _freeze(self, tuning: Tuning) -> None:
        with self.rules.context():
            law = self.law(tuning, gains := tuning.gains())
            multipliers = self.rules.form.small(gains.multipliers)
            self._frozen = law.between_samples()._replace(multipliers=multipliers)

    def begin(self, tuning: Tuning, climate: Climate, controller: Controller, rows: Array) -> None:
        """Start to tune, with G measured at some states."""
        with self.rules.context(), self.rules.form.library.untracked():
            tuning.begin(climate, controller, tuning.measured(self._probe(tuning, climate, rows)))

    def renew_coupling(self, tuning: Tuning, rows: Array, dt: float) -> None:
        assert tuning.climate
        tuning.renew_coupling(self._probe(tuning, tuning.climate, rows), dt)

    def _probe(self, tuning: Tuning, climate: Climate, rows: Array) -> Probe:
        states = tuning.scattered(rows, now(tuning), is_timed=self.rules.is_timed)
        scales = self._scales_of(tuning, climate, False)
        return Probe(self._trials, scales, tuning.progress.units, states)

    def _scales_of(self, tuning: Tuning, climate: Climate | None, with_room: bool) -> Scales:
        """They are as large as the state, so they are placed once."""
        if with_room not in self._scales or self._scales[with_room][0] is not climate:
            self._scales[with_room] = climate, self.rules.scales(climate, with_room=with_room)
            if climate and tuning.fingerprint:
                linear.differentiate_once(self.rules, tuning.fingerprint.states, climate.spread)
        return self._scales[with_room][1]

    def _take_back_spreads(self, segment: Segment, climate: Climate | None) -> None:
        """A compiled loop returns a copy of them, which can serve again in place of ours."""
        if not (segment.fixed.has_room and segment.law.scales and True in self._scales):
            return
        (own, scales), copies = self._scales[True], segment.law.scales.spreads
        pairs = zip(scales.spreads, copies, strict=True)
        if own is climate and all(a.sharding == getattr(b, "sharding", None) for a, b in pairs):
            self._scales[True] = own, scales._replace(spreads=copies)

    def _fixed_for(self, leaves: list[Any], with_room: bool) -> Fixed:
        key = with_room, sum(math.prod(np.shape(leaf)) for leaf in leaves)
        if key not in self._fixed:
            as_pytree()
            steps = frames_in_segment(self.rules.timetable.segment_steps, key[1])
            self._fixed[key] = Fixed(self.rules, steps, with_room, self._remarks)
        return self._fixed[key]

    def _frames(self, tuning: Tuning, fixed: Fixed, leaves: list[Any]) -> list[Any] | None:
        if not fixed.has_room:
            return None if tuning.climate else [{} for _ in range(len(leaves) + 1)]
        if fixed.blank is None:
            form, slots = self.rules.form, len(fixed.frame_steps)
            fixed.blank = [
                form.library.placed(
                    np.zeros((slots, *np.shape(leaf)), kind.dtype),
                    None,
                    form.library.place_of(own, np.ndim(leaf)),
                )
                for leaf, own, kind in zip(
                    leaves, self.rules.taken(leaves), form.layout.leaves, strict=True
                )
            ] + [form.small(np.zeros(slots))]
        return fixed.blank

    def _frames_of(self, segment: Segment, steps: range) -> Iterator[tuple[int, Array, float]]:
        """Yield the frames of some steps, each with its number and its step's length."""
        if not steps:
            return
        assert segment.frames
        *stacks, lengths = segment.frames
        if blank := segment.fixed.blank:
            for k, stack in enumerate(stacks):  # it can serve again, which saves a second set
                if getattr(stack, "sharding", None) == blank[k].sharding:
                    blank[k] = stack
            *stacks, lengths = map(self.rules.form.library.on_host, segment.frames)
        for slot, step in enumerate(segment.fixed.frame_steps):
            if step in steps:
                rows = self.rules.form.on_host([stack[slot] for stack in stacks])
                yield step, rows, float(lengths[slot])

    def _require_time(self, clock: Clock, tally: Tally, earlier: Tally, is_traced: bool) -> None:
        rules = self.rules
        if (
            is_traced
            and rules.is_time_single
            and np.spacing(np.float32(abs(tally.last))) > rules.dt
        ):
            raise InputError(
                f"single precision cannot tell t = {tally.last:.6g} from its next step; leave t "
                "out, count it from a nearer origin, or enable JAX's x64"
            )
        clock.require_steady(rules.timing)
        tally.moved = earlier.moved if tally.last == earlier.last else tally.steps
        if tally.steps - tally.moved >= _STILL:
            raise InputError(
                f"t has stayed at {tally.last:.9g}, so the fit would never end; give the time of "
                "each step, in a type that resolves it, or leave t out"
            )


def _blown_up(tuning: Tuning, step: int, sound: int) -> ConvergenceError:
    if tuning.controller is None:
        cause = (
            "Nothing had been added to it yet, so the model blows up by itself; check dt, or "
            "observe what grows first, such as the energy of the smallest scales. A compiled loop "
            "can be saved only at a review, so give it a few steps at a time during the warm-up"
        )
    else:
        share = tuning.request.limit * min(tuning.record.sizes[tuning.record.count - 1], PEAK)
        cause = (
            f"The push was {share:.0%} of the model's own tendency. The likely cause is that "
            "it leaves the states that the model can have, or that dt is too long for the "
            "corrected ones: give project= or positive=True, or a smaller dt or limit="
        )
    return ConvergenceError(
        f"the state or an observable is not finite by step {step}, and was at step {sound}. "
        f"{cause}. The correction itself is as it was at that step"
    )
