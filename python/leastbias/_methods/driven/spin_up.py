"""Runs a model until it has forgotten its start, and measures the scales that it then has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from leastbias._methods.driven.form import NUDGE
from leastbias._methods.driven.motion import Motion
from leastbias._methods.functions import calculus, scales
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError, InputError

_FIRST_STEPS, _MOST_STEPS = 128, 2**16
_SHORTEST = 30.0  # times of the flow
# Spreads, by which the members' spread and their mean may still move in a stretch. The mean of a
# few moves more by chance.
_CHANGE, _DRIFT = 0.1, 0.3
_FEWEST_STATES = 64  # for a spread. A few members give them from the end of their paths.
# A component rests once its speed is this share of its greatest, and it has this share of its way
# left to go.
_SLOWED, _LEFT = 1e-4, 1e-2
_FASTEST_AT_REST = 2.0  # the flow's rate, over that of its slowest decay
_CYCLE_STRIDE = 37  # steps between the samples of a cycle; a prime, so as not to fall in step
# Of a fit's duration: what a spin-up usually gets, and what it may have if it has not settled.
USUAL_SHARE, _LARGEST_SHARE = 0.15, 0.5
_LENIENCE = 3.0  # by which the few members that are left at the end of the usual share may be off
_STEPS_FOR_A_START = 200  # of the usual share, for each member that the spin-up begins with
_FEWEST_STARTS, _FEWEST_MEMBERS, _FEWEST_STEPS = 8, 2, 16
_SOME_STATES = 16  # for a speed


@dataclass(frozen=True)
class Uncorrected:
    """What a model does when it is left alone."""

    states: Array  # (member, column)
    spread: Array  # 0 for a column that does not move
    rate: float  # by how many spreads the flow moves a typical component in unit time
    is_at_rest: bool
    steps: int  # of the spin-up

    def nearby(self) -> Array:
        """Return the states, each moved by about its spread."""
        return self.states + self.spread * np.random.default_rng(0).standard_normal(
            self.states.shape
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        centre = self.states.mean(axis=0)
        return (
            np.minimum(self.states.min(axis=0), centre - 3 * self.spread) - self.spread,
            np.maximum(self.states.max(axis=0), centre + 3 * self.spread) + self.spread,
        )


@dataclass
class Runs:
    """Runs the uncorrected model, and counts the model time, summed over the members."""

    run: Callable[[Array, int], Array]
    motion: Motion
    duration: float  # of the fit, or ∞
    spent: float

    @property
    def is_bounded(self) -> bool:
        return self.duration < np.inf

    @property
    def starts(self) -> float:
        """How many members are worth starting."""
        return max(self._steps_left(USUAL_SHARE) / _STEPS_FOR_A_START, _FEWEST_STARTS)

    def has_had_its_share(self, done: int) -> bool:
        """Say whether most of the next stretch would lie beyond it."""
        return self._steps_left(USUAL_SHARE) < _FEWEST_MEMBERS * done / 2

    def advance(self, rows: Array, steps: int) -> Array:
        if len(rows) * steps > self._steps_left(1):
            raise self._too_short()
        self.spent += len(rows) * steps * self.motion.dt
        return self.run(rows, steps)

    def velocity(self, rows: Array) -> Array:
        self.spent += len(rows) * self.motion.time_of_a_call
        return self.motion.velocity(rows)

    def stretch(self, members: int, done: int) -> tuple[int, int]:
        """Return the members and steps of the next stretch, which leaves time for later ones."""
        steps, left = max(done, _FIRST_STEPS), self._steps_left(USUAL_SHARE)
        if not self.is_bounded:
            return members, steps
        steps = done or int(np.clip(left / 2 / _FEWEST_STARTS, _FEWEST_STEPS, _FIRST_STEPS))
        # Powers of two, since JAX compiles anew for each number of members.
        members = min(members, 2 ** int(math.log2(max(left / 2 / steps, _FEWEST_MEMBERS))))
        affordable = int(self._steps_left(_LARGEST_SHARE) / members)
        if affordable < steps / 2:
            raise self._too_short()
        return members, min(steps, affordable)

    def along(self, rows: Array, steps: int) -> Array:
        """Return states from a stretch of the members' paths, the latest first."""
        count = min(-(-_FEWEST_STATES // len(rows)), steps) if self.is_bounded else 1
        frames = [rows]
        for k in range(count):
            frames.append(revived(self.advance(frames[-1], (steps + k) // count)))
        return np.concatenate(frames[:0:-1])

    def _too_short(self) -> InputError:
        return InputError(
            f"the duration is too short to spin the model up, which may take half of it: the model "
            f"had not settled after {self.spent:.3g} units of time. Give "
            f"{max(2 * self.duration, 5 * self.spent):.2g} or more, or a start nearer to the "
            "states that it visits"
        )

    def _steps_left(self, share: float) -> float:
        return (share * self.duration - self.spent) / self.motion.dt


def spin_up(runs: Runs, start: Array, moves: np.ndarray, rounding: float) -> Uncorrected:
    """Run in stretches that double, until the spread and speed of the columns that move are steady.

    Within a duration the stretches have ever fewer members, whose paths stand in for the others.
    """
    dt, members = runs.motion.dt, len(start)
    states, done, fastest = start, 0, _by_column(runs.velocity(start))
    since: dict[bool, int] = {}  # the steps in which it about settled, with members apart or not
    while done < _MOST_STEPS:
        (members, steps), before = runs.stretch(members, done), states
        states = runs.along(states[:members], steps)
        done += steps
        velocity, elapsed = runs.velocity(states[: max(members, _SOME_STATES)]), done * dt
        speed, way = _by_column(velocity), _by_column(states[:members] - start[:members])
        fastest = np.fmax(fastest, speed)
        slowed = (speed <= _SLOWED * fastest) & (speed * elapsed <= _LEFT * way)
        live = moves & ~slowed & (speed * dt > 4 * rounding * _by_column(states))
        if not live.any():
            rest = np.resize(states[:members], start.shape)
            return _at_rest(runs, start, rest, moves, fastest / np.maximum(speed, 1e-300), done)
        # Each column counts in its own spread, so that its unit does not matter.
        unit = np.hypot(states.std(axis=0), before.std(axis=0))[live] + 1e-12 * (speed * dt)[live]
        unsteadiness = _unsteadiness(states[:, live] / unit, before[:, live] / unit)
        # Members that still move as one have not yet forgotten a common start.
        scatter = calculus.rms(velocity[:members].std(axis=0)[live] / unit)
        apart = scatter > 0.5 * calculus.rms(speed[live] / unit)
        is_steady = apart and unsteadiness < 1
        if not (is_steady or (runs.is_bounded and unsteadiness < _LENIENCE)):
            since.clear()
            continue
        rate = _rate(runs, states, live, steps)
        if is_steady and rate * elapsed > _SHORTEST:
            break
        if runs.is_bounded and rate * elapsed > _SHORTEST / 2:
            since.setdefault(apart, done)
            if runs.has_had_its_share(done):
                break
    else:
        if not (apart or runs.is_bounded):  # a cycle, whose phases differ only in time
            frames = [states[:4]]
            for _ in range(len(states) // 4 - 1):
                frames.append(runs.advance(frames[-1], _CYCLE_STRIDE))
            states = np.concatenate(frames)
        rate = _rate(runs, states, live, steps)
    if runs.is_bounded:  # by member, so that the halves which pooling compares are independent
        states = np.concatenate([states[k::members] for k in range(members)])
    elif len(states) < _FEWEST_STATES:
        frames, count = [states], _FEWEST_STATES // len(states)
        for _ in range(count - 1):
            frames.append(revived(runs.advance(frames[-1], done // count // 2)))
        states = np.concatenate(frames[::-1])
        rate = _rate(runs, states, live, steps)
    start = np.resize(start, states.shape)
    # A component that has died away, as a fine scale of a fluid does, is not to be woken.
    settled = np.abs(states.mean(axis=0)) > _LEFT * _by_column(states - start)
    spread = np.where(~live & settled, _stand_in(start, states), states.std(axis=0))
    return Uncorrected(states, spread * moves, rate, False, max(since.values(), default=done))


def _unsteadiness(states: Array, before: Array) -> float:
    """Return how far the spread or the mean has moved, over what a settled model's may."""
    now, then = (calculus.rms(x.std(axis=0)) for x in (states, before))
    moved = calculus.rms(states.mean(axis=0) - before.mean(axis=0))
    drift = max(_DRIFT, 2.5 / len(states) ** 0.5)
    return max(abs(now - then) / _CHANGE, moved / drift) / now if now else np.inf


def _by_column(rows: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.sqrt(np.mean(rows**2, axis=0))


def _rate(runs: Runs, states: Array, live: np.ndarray, most: int) -> float:
    if not runs.motion.is_random:
        return scales.rates(runs.velocity, states, live)[0]
    # A random path has no speed, so take the time in which it moves by one spread.
    spread = states.std(axis=0)[live] + 1e-300
    if runs.is_bounded:  # any slower, and the spin-up could not end yet
        states, most = states[:_SOME_STATES], math.ceil(4 * most / _SHORTEST)
    moved, steps = states, 0
    while steps < most:
        more = max(1, steps // 2)
        moved, steps = revived(runs.advance(moved, more)), steps + more
        if calculus.rms((moved - states)[:, live] / spread) >= 1:
            break
    return 1 / (steps * runs.motion.dt)


def _stand_in(start: Array, rest: Array) -> Array:
    """A component at rest has no spread of its own, so that of the start stands in."""
    spread = np.maximum(start.std(axis=0), rest.std(axis=0))
    # A start from one state has only the nudges that part its copies.
    travelled = np.abs(rest - start).mean(axis=0)
    size = np.abs(rest).mean(axis=0)
    is_nudged = spread < 2 * NUDGE * np.maximum(np.abs(start).mean(axis=0), size)
    # One that also starts where it rests has nothing but its size.
    return np.where(
        is_nudged | (spread <= 0.01 * travelled),
        np.maximum(np.maximum(travelled, spread), is_nudged * 0.1 * size),
        spread,
    )


def _at_rest(
    runs: Runs, start: Array, rest: Array, moves: np.ndarray, slowing: Array, steps: int
) -> Uncorrected:
    found = Uncorrected(rest, _stand_in(start, rest) * moves, 0.0, True, steps)
    rate = scales.rates(runs.velocity, found.nearby(), moves)[0]
    # It is the slowest decay that a fit has to wait for, however fast the others are.
    decays = np.log(slowing[moves & (slowing >= 1 / _SLOWED)]) / (steps * runs.motion.dt)
    return replace(found, rate=float(min(rate, _FASTEST_AT_REST * decays.min(initial=np.inf))))


def revived(states: Array) -> Array:
    """Return the states with copies of sound members in place of those that have blown up."""
    sound = np.isfinite(states).all(axis=1)
    if sound.mean() < 0.5:
        raise ConvergenceError(
            f"{1 - sound.mean():.0%} of the members of the uncorrected model blew up; try a "
            "smaller dt, or a start nearer to the states that it visits"
        )
    states = states.copy()
    states[~sound] = states[sound][: (~sound).sum()]
    return states
