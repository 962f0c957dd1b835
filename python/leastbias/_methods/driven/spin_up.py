"""Runs a model until it has forgotten its start, and measures the scales that it then has."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from leastbias._methods.driven.form import NUDGE
from leastbias._methods.driven.motion import Motion
from leastbias._methods.functions import calculus, scales
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError

_FIRST_STEPS, _MOST_STEPS = 128, 2**16
_SHORTEST = 30.0  # times of the flow
_DRIFT = (
    0.3  # spreads, by which the members' mean may still move; that of a few moves more by chance
)
_FEWEST_STATES = 64  # for a spread. A few members give them from the end of their paths.
# A component rests once its speed is this share of its greatest, and it has this share of its way
# left to go.
_SLOWED, _LEFT = 1e-4, 1e-2
_FASTEST_AT_REST = 2.0  # the flow's rate, over that of its slowest decay
_CYCLE_STRIDE = 37  # steps between the samples of a cycle; a prime, so as not to fall in step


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


def spin_up(
    advance: Callable[[Array, int], Array],
    motion: Motion,
    start: Array,
    moves: np.ndarray,
    rounding: float,
) -> Uncorrected:
    """Run in stretches that double, until the spread and speed of the columns that move are
    steady."""
    states, done, fastest = start, 0, _by_column(motion.velocity(start))
    while done < _MOST_STEPS:
        steps, before = max(done, _FIRST_STEPS), states
        states = revived(advance(states, steps))
        done += steps
        velocity, elapsed = motion.velocity(states), done * motion.dt
        speed = _by_column(velocity)
        fastest = np.fmax(fastest, speed)
        slowed = (speed <= _SLOWED * fastest) & (
            speed * elapsed <= _LEFT * _by_column(states - start)
        )
        live = moves & ~slowed & (speed * motion.dt > 4 * rounding * _by_column(states))
        if not live.any():
            return _at_rest(motion, start, states, moves, fastest / np.maximum(speed, 1e-300), done)
        # Each column counts in its own spread, so that its unit does not matter.
        unit = (
            np.hypot(states.std(axis=0), before.std(axis=0))[live]
            + 1e-12 * (speed * motion.dt)[live]
        )
        now, then = (calculus.rms(x.std(axis=0)[live] / unit) for x in (states, before))
        moved = calculus.rms((states.mean(axis=0) - before.mean(axis=0))[live] / unit)
        # Members that still move as one have not yet forgotten a common start.
        apart = calculus.rms(velocity.std(axis=0)[live] / unit) > 0.5 * calculus.rms(
            speed[live] / unit
        )
        is_steady = (
            apart
            and abs(now - then) < 0.1 * now
            and moved < max(_DRIFT, 2.5 / len(states) ** 0.5) * now
        )
        if (
            is_steady
            and (rate := _rate(advance, motion, states, live, steps)) * elapsed > _SHORTEST
        ):
            break
    else:
        if not apart:  # a cycle, whose phases differ only in time
            frames = [states[:4]]
            for _ in range(len(states) // 4 - 1):
                frames.append(advance(frames[-1], _CYCLE_STRIDE))
            states = np.concatenate(frames)
        rate = _rate(advance, motion, states, live, steps)
    if len(states) < _FEWEST_STATES:
        frames, count = [states], _FEWEST_STATES // len(states)
        for _ in range(count - 1):
            frames.append(revived(advance(frames[-1], done // count // 2)))
        states, start = np.concatenate(frames[::-1]), np.tile(start, (count, 1))
        rate = _rate(advance, motion, states, live, steps)
    # A component that has died away, as a fine scale of a fluid does, is not to be woken.
    settled = np.abs(states.mean(axis=0)) > _LEFT * _by_column(states - start)
    spread = np.where(~live & settled, _stand_in(start, states), states.std(axis=0))
    return Uncorrected(states, spread * moves, rate, False, done)


def _by_column(rows: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.sqrt(np.mean(rows**2, axis=0))


def _rate(
    advance: Callable[[Array, int], Array],
    motion: Motion,
    states: Array,
    live: np.ndarray,
    most: int,
) -> float:
    if not motion.is_random:
        return scales.rates(motion.velocity, states, live)[0]
    # A random path has no speed, so take the time in which it moves by one spread.
    moved, steps, spread = states, 0, states.std(axis=0)[live] + 1e-300
    while steps < most:
        more = max(1, steps // 2)
        moved, steps = revived(advance(moved, more)), steps + more
        if calculus.rms((moved - states)[:, live] / spread) >= 1:
            break
    return 1 / (steps * motion.dt)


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
    motion: Motion, start: Array, rest: Array, moves: np.ndarray, slowing: Array, steps: int
) -> Uncorrected:
    found = Uncorrected(rest, _stand_in(start, rest) * moves, 0.0, True, steps)
    rate = scales.rates(motion.velocity, found.nearby(), moves)[0]
    # It is the slowest decay that a fit has to wait for, however fast the others are.
    decays = np.log(slowing[moves & (slowing >= 1 / _SLOWED)]) / (steps * motion.dt)
    return replace(found, rate=float(min(rate, _FASTEST_AT_REST * decays.min(initial=np.inf))))


def revived(states: Array) -> Array:
    """Return the states with copies of sound members in place of those that have blown up."""
    sound = np.isfinite(states).all(axis=1)
    if sound.mean() < 0.5:
        raise ConvergenceError(
            f"{1 - sound.mean():.0%} of the members of the uncorrected model blew up; try a "
            f"smaller "
            "dt, or a start nearer to the states that it visits"
        )
    states = states.copy()
    states[~sound] = states[sound][: (~sound).sum()]
    return states
