"""The states that a driven system visits when it is left alone, and the scales that they set."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leastbias._methods.functions import calculus, scales
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias.errors import ConvergenceError

_FIRST_STEPS, _MOST_STEPS = 128, 2**16
_SHORTEST = 30.0  # times of the flow
# The default noise, as a share of the flow's rate. A flow that comes to rest has no other spread.
_GENTLE, _REVIVING = 0.03, 1.0


@dataclass(frozen=True)
class Climate:
    states: Array  # (member, component)
    spread: Array
    rate: float
    epsilon: float
    steps: int  # of the spin-up

    @property
    def bounds(self) -> tuple[Array, Array]:
        centre = self.states.mean(axis=0)
        return (
            np.minimum(self.states.min(axis=0), centre - 3 * self.spread) - self.spread,
            np.maximum(self.states.max(axis=0), centre + 3 * self.spread) + self.spread,
        )


def spin_up(
    advance: Callable[[Array, int], Array], velocity: calculus.Function, start: Array, dt: float
) -> Climate:
    """Run in stretches that double, until the states' spread and speed stop changing."""
    states, done, fastest = start, 0, calculus.rms(velocity(start))
    with progress_bar("Spinning up", _MOST_STEPS, None) as report:
        while done < _MOST_STEPS:
            steps, before = max(done, _FIRST_STEPS), states
            states = revived(advance(states, steps), "the uncorrected model")
            done += steps
            report(steps)
            speed = calculus.rms(velocity(states))
            fastest = max(fastest, speed)
            if speed <= 1e-4 * fastest:
                return _at_rest(velocity, start, states, done)
            rate = scales.rates(velocity, states)[0]
            moved = calculus.rms(states.mean(axis=0) - before.mean(axis=0))
            now, then = (calculus.rms(x.std(axis=0)) for x in (states, before))
            # Members that still move as one have not yet forgotten a common start.
            apart = calculus.rms(velocity(states).std(axis=0)) > 0.5 * speed
            if (
                apart
                and abs(now - then) < 0.1 * now
                and moved < 0.3 * now
                and rate * done * dt > _SHORTEST
            ):
                break
    if not apart:  # a cycle, whose phases differ only in time
        frames = [states[:4]]
        for _ in range(len(states) // 4 - 1):
            frames.append(advance(frames[-1], 37))
        states = np.concatenate(frames)
        rate = scales.rates(velocity, states)[0]
    spread = states.std(axis=0)
    return Climate(states, np.maximum(spread, 1e-12 * spread.max()), rate, _GENTLE * rate, done)


def _at_rest(velocity: calculus.Function, start: Array, rest: Array, steps: int) -> Climate:
    """A flow that comes to rest has no spread of its own, so that of the start stands in."""
    spread = np.maximum(start.std(axis=0), rest.std(axis=0))
    # A start from one state has only the nudges that part its copies.
    travelled = np.abs(rest - start).mean(axis=0)
    spread = np.where(spread > 0.01 * travelled, spread, travelled)
    states = rest + spread * np.random.default_rng(0).standard_normal(rest.shape)
    rate = scales.rates(velocity, states)[0]
    return Climate(rest, spread, rate, _REVIVING * rate, steps)


def revived(states: Array, who: str) -> Array:
    """Return the states with copies of sound members in place of those that have blown up."""
    sound = np.isfinite(states).reshape(len(states), -1).all(axis=1)
    if sound.mean() < 0.5:
        raise ConvergenceError(
            f"{1 - sound.mean():.0%} of the members of {who} blew up; try a smaller dt"
        )
    states = states.copy()
    states[~sound] = states[sound][: (~sound).sum()]
    return states
