"""Tells whether a thermostatted run explores its target."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from leastbias._methods.conservative.space import Space
from leastbias._support.checks import Array

_MOST_MEMBERS = 256
_MOST_STATES = 4096
_MOST_COMPONENTS = 16
_GROUPS = 16
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_HARMLESS = 0.04  # a difference in probability
_FALSE_ALARMS = 1e-4
_STUCK = 0.02  # of an integral's variance, seen by one member


class Trail:
    """The first members at evenly spaced steps, in bounded memory, however seldom a run saves."""

    def __init__(self) -> None:
        self._frames: list[Array] = []
        self._stride, self._due, self.steps = 4, 0, 0

    def offer(self, states: Array, steps: int = 1) -> None:
        """Count some steps, and perhaps keep the states (member, component) that they reached."""
        self.steps += steps
        if self.steps > self._due:
            self._frames.append(states[:_MOST_MEMBERS].copy())
            if len(self._frames) > max(4, _MOST_STATES // len(self._frames[-1])):
                self._frames, self._stride = self._frames[::2], 2 * max(self._stride, steps)
            self._due = self.steps + self._stride - 1 - (self.steps - 1) % self._stride

    def later_half(self) -> Array:
        """Return states (member, time, component)."""
        frames = self._frames[len(self._frames) // 2 :]
        members = min(map(len, frames))
        return np.stack([frame[:members] for frame in frames], axis=1)


def misplaced(
    space: Space, states: Array, relax: Callable[[Array], Array], stretches: float = np.inf
) -> str | None:
    """Return how states (member, time, component) differ from the target, if they do.

    `relax` keeps the target and draws any other density toward it, so it should change nothing.
    A sound run would hold `stretches` independent stretches in each member.
    """
    members, frames, _ = states.shape
    count = members * frames
    # Several walks from each state of a short trail keep their own noise out of the comparison.
    flat = states.reshape(count, -1).repeat(max(1, _MOST_STATES // 2 // count), axis=0)
    before, after = (_quantities(space, x) for x in (flat, relax(flat)))
    groups = members * int(np.clip(stretches, 1, -(-_GROUPS // members)))
    if groups < 2:
        return None
    allowed = -stdtrit(groups - 1, _FALSE_ALARMS / len(before) / len(_QUANTILES))
    for name, seen in before.items():
        if np.ptp(after[name]) <= 1e-7 * space.scales.get(name, 0.0):
            continue
        edges = np.quantile(after[name], _QUANTILES)
        below, due = seen[:, None] < edges, after[name][:, None] < edges
        excess = np.array([part.mean(axis=0) for part in np.array_split(1.0 * below - due, groups)])
        error = np.hypot(excess.std(axis=0, ddof=1) / np.sqrt(groups), 0.2 / np.sqrt(count))
        margin = np.abs(excess.mean(axis=0)) - np.maximum(allowed * error, _HARMLESS)
        if margin[k := margin.argmax()] > 0:
            return (
                f"in its second half {name} is below {edges[k]:.3g} for {below[:, k].mean():.0%} "
                f"of the time, where the target has about {due[:, k].mean():.0%}"
            )
    return None


def stuck(space: Space, states: Array, names: list[str]) -> str | None:
    """Return which of some integrals stays at each member's own value, if one does."""
    for name, values in space.values(states.reshape(-1, space.size), names).items():
        series = values.reshape(states.shape[:2])
        if series.var(axis=1).mean() < _STUCK * series.var():
            return f"each member stays near its own value of {name}"
    return None


def _quantities(space: Space, states: Array) -> dict[str, Array]:
    components = {f"component {k}": states[:, k] for k in range(min(space.size, _MOST_COMPONENTS))}
    return space.values(states) | components
