"""A stretch of a run under one law, as a value that the user's loop carries along."""

import functools
import math
import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.online.clock import Clock, checked_time
from leastbias._methods.forcing.online.law.push import Law, Moments, Sums
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.functions.libraries import library_of
from leastbias._support.checks import Array
from leastbias.errors import InputError, suggest

_LEAST_WEIGHT = 1e-6  # of dt, for a stage of a stepper that takes no time


@dataclass
class Tally:
    """What a segment has gathered, on the host. A sum's terms are the total and the latest."""

    steps: int = variable("steps taken")
    elapsed: float = variable("time taken")
    last: float = variable("t of the last step, or NaN if none was given")
    weight: float = variable("length of the last sample's step, over dt")
    overlaps: Array = variable("of the year's harmonics", "term", "wave", "other_wave")
    projections: Array = variable("of harmonic times departure", "term", "wave", "observable")
    squares: Array = variable("of the departures from the usual misses", "term", "observable")
    sizes: Array = variable("of the push, over the limit", "term")
    multipliers: Array = variable("θ with the restraint of the last sample", "pattern")
    moved: int = variable("steps taken when t was last seen to have moved", default=0)

    @classmethod
    def empty(cls, usual: Array, multipliers: Array, last: float = math.nan) -> "Tally":
        waves, means = usual.shape
        overlaps, projections = np.zeros((2, waves, waves)), np.zeros((2, waves, means))
        return cls(
            0, 0.0, last, 0.0, overlaps, projections, np.zeros((2, means)), np.zeros(2), multipliers
        )

    @property
    def sums(self) -> Sums:
        terms = zip(self.overlaps, self.projections, self.squares, self.sizes, strict=True)
        total, latest = (Moments(*term) for term in terms)
        return Sums(total, latest, self.multipliers)


@dataclass(eq=False)
class Fixed:
    """The part of a segment that is not traced."""

    rules: Rules
    frame_steps: tuple[int, ...]  # at which the warm-up keeps the state
    has_room: bool  # whether its arrays keep their shapes for the whole fit
    remarks: set[str] = field(default_factory=set)  # that the fit has made
    blank: list[Any] | None = None  # room for the frames


class Segment(NamedTuple):
    """A stretch of an online fit. It is a pytree of one structure for the whole fit.

    Get one from `OnlineCorrection.segment`, carry it through `update`, and hand it to `review`.
    """

    fixed: Fixed
    law: Law
    sums: Sums
    clock: Clock
    weight: Any  # of the latest sample
    stride: Any  # steps between samples
    offset: Any  # steps from the last sample that was due to this segment's first step
    dates: tuple[Any, ...]  # of that first step, for want of a t
    frames: list[Any] | None  # of each leaf, and then of the step's length
    number: Any

    @property
    def steps(self) -> int:
        """How many steps to take before the review. It is a number of Python's."""
        return self.fixed.rules.timetable.segment_steps

    def update(self, x: Any, t: Any = None) -> tuple[Any, "Segment"]:
        """Return what to add to dx/dt during this step, and the segment one step on. It is pure.

        Args:
            x: the state, in the form that `OnlineCorrection.segment` was given.
            t: the time; by default each call counts as a step of dt.

        Returns:
            The push, in the form of `x`, and the segment to use for the next step.

        Raises:
            InputError: the state's form has changed, or `t` is no number or has jumped.
        """
        rules, t, step = self.fixed.rules, checked_time(t), self.clock.steps
        leaves = rules.form.leaves(x)[0]
        if not (is_eager := type(step) is int) and not self.fixed.has_room:
            raise InputError(
                "a compiled loop needs functions that JAX can trace, and a segment that was given "
                "a state of JAX's; convert the first one with jnp.asarray"
            )
        clock = self.clock.ticked(t, rules.timing)
        if t is None:
            self._remark_on_steps()
            dates = tuple(date + step * rules.timing.dt for date in self.dates)
        else:
            dates = rules.dates(t)
        place, length = (step + self.offset) % self.stride, clock.step / rules.timing.dt
        is_due, was_due = place == 0, place == 1 % self.stride
        with rules.context(), rules.form.library.untracked():
            own, sums = rules.taken(leaves), self.sums
            if is_eager:
                clock.require_steady(rules.timing)
                weight = length if was_due else self.weight
                if is_due:
                    given = max(weight, _LEAST_WEIGHT)
                    (push, sums), weight = rules.sampled(own, dates, self.law, sums, given), length
                elif self.law.scales is None:
                    push = rules.nothing(own)
                else:
                    push = rules.push(own, dates, self.law.between_samples(), sums.multipliers)
            else:
                where = rules.form.library.xp.where
                given = where(was_due, length, self.weight).clip(_LEAST_WEIGHT)
                push, sums = rules.sampled(own, dates, self.law, sums, given, is_due)
                weight = where(is_due, length, given)
            frames = self.frames and self._with_frame(step, [*own, clock.step])
            is_as_given = is_eager and own[0] is x and push[0].dtype == getattr(x, "dtype", None)
            push = push[0] if is_as_given and rules.is_local else rules.returned(push, leaves, x)
        return push, Segment(
            self.fixed, self.law, sums, clock, weight, *self[5:8], frames, self.number
        )

    def __repr__(self) -> str:
        return f"Segment({self.steps:,} steps)"

    def _with_frame(self, step: Any, leaves: list[Any]) -> list[Any]:
        assert self.frames
        steps, xp = self.fixed.frame_steps, self.fixed.rules.form.library.xp
        if self.fixed.has_room:  # other steps fall beyond the end, which is quicker than a branch
            slot = xp.argmax(xp.append(np.array(steps) == step, True))
            pairs = zip(self.frames, leaves, strict=True)
            return [
                stack.at[slot].set(xp.asarray(leaf, stack.dtype), mode="drop")
                for stack, leaf in pairs
            ]
        if step not in steps:
            return self.frames
        slot = steps.index(step)
        copies = (library_of(x).xp.asarray(library_of(x).constant(x), copy=True) for x in leaves)
        return [kept | {slot: copy} for kept, copy in zip(self.frames, copies, strict=True)]

    def _remark_on_steps(self) -> None:
        if self.fixed.rules.periods and "steps" not in self.fixed.remarks:
            self.fixed.remarks.add("steps")
            suggest(
                "this correction goes by the time, and without t= each call counts as a step of "
                "dt from the time 0; give t= if you call it within a step's stages, or if the "
                "model's clock begins elsewhere"
            )


def tally_of(segment: Segment) -> tuple[Tally, Clock]:
    library = segment.fixed.rules.form.library
    numbers, sums = library.fetched(((*segment.clock, segment.weight), segment.sums))
    *ticks, weight = (np.asarray(number).item() for number in numbers)
    clock, (total, latest, multipliers), on_host = Clock(*ticks), sums, library.on_host
    overlaps, projections, squares, sizes = (
        np.array([on_host(a), on_host(b)], float) for a, b in zip(total, latest, strict=True)
    )
    elapsed = clock.elapsed(segment.fixed.rules.timing.dt)
    weight, held = max(weight, _LEAST_WEIGHT), on_host(multipliers).astype(float)
    tally = Tally(
        clock.steps, elapsed, clock.last, weight, overlaps, projections, squares, sizes, held
    )
    return tally, clock


@functools.cache
def _tell_jax() -> None:
    sys.modules["jax"].tree_util.register_static(Fixed)


def as_pytree() -> None:
    """Let JAX carry segments, if the user has it."""
    if "jax" in sys.modules:
        _tell_jax()
