"""Measures the scales of a model that runs uncorrected, from the states that its user hands
over."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.laws import MOST_SEARCHED, laws_along
from leastbias._methods.driven.pooling import pooled_variances
from leastbias._methods.functions import calculus
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

_SPARE_FRAMES = 48
_AT_REST = 1e-3  # of a component's spread over the whole watch, below which its later one lies
_SMOOTH = 0.7  # of a step's change, by which the next one differs; white noise gives √2
_WANDERING = 0.35  # spreads to the nearest frame: a cycle has about 0.1, and Lorenz 96 has 0.6
_SPUN_UP = 1.25  # times the later rate. A larger one is not chance, but a spin-up's.
_PARTS = 6  # of the watch. The first third is left to a spin-up, and the others are compared.


@dataclass(frozen=True)
class Watched:
    spread: Array  # (column,), 0 for one that is left alone
    laws: Array
    rate: float  # by how many spreads the model moves a typical component in unit time
    is_at_rest: bool = False
    is_chaotic: bool = False  # whether its path is smooth, and yet wanders in several dimensions


@dataclass
class Watch:
    """Its parts and frames cover a horizon that doubles, so that it can end at any time."""

    clock: Array  # the last step that was seen, and the horizon
    origin: Array  # (column,), from which states are counted so that squares do not cancel
    sums: Array  # (part, power, column), from the power 0 on
    changes: Array  # (power, column): the same of the changes in one step
    moves: Array  # (part, 2, column): the count of those changes, and their squares
    bends: Array  # and of the changes of those
    frames: Array  # (frame, member, column), spread evenly up to the horizon
    last: Array  # (2, member, column): the last states, and their last change

    @classmethod
    def of(cls, rows: Array, steps: int) -> "Watch":
        size = rows.shape[1]
        frames = min(steps, _SPARE_FRAMES + size * (size <= MOST_SEARCHED))
        frames += frames % 2
        return cls(
            np.array([0, steps / 2 ** max(0, int(np.log2(steps / frames)))]),
            rows[0],
            np.zeros((_PARTS, 3, size)),
            np.zeros((3, size)),
            np.zeros((_PARTS, 2, size)),
            np.zeros((3, size)),
            np.tile(rows, (frames, 1, 1)),
            np.array([rows, 0 * rows]),
        )

    def add(self, rows: Array, step: int, streak: int) -> None:
        """Take the states at a step, after `streak` steps in a row."""
        while step >= self.clock[1]:
            self.clock[1] *= 2
            self.sums, self.moves = (
                np.concatenate([parts[::2] + parts[1::2], 0 * parts[::2]])
                for parts in (self.sums, self.moves)
            )
            half = len(self.frames) // 2
            self.frames[:half], self.frames[half:] = (
                self.frames[1::2].copy(),
                self.frames[-1].copy(),
            )
        self.clock[0], share = step, step / self.clock[1]
        change = rows - self.last[0]
        if streak:
            self.changes += (powers := _powers(change))
            self.moves[int(share * _PARTS)] += powers[::2]
        self.bends += _powers(change - self.last[1]) * (streak > 1)
        self.sums[int(share * _PARTS)] += _powers(rows - self.origin)
        # Frames that no look falls on repeat the last, and so add no false direction.
        self.frames[int(share * len(self.frames)) :] = rows
        self.last = np.array([rows, change])

    def later_frames(self) -> Array:
        count = int(self.clock[0] / self.clock[1] * len(self.frames)) + 1
        return self.frames[count // 3 : count]

    def result(
        self, layout: StateLayout, forced: np.ndarray, dt: float, *, is_whole: bool
    ) -> Watched:
        parts = self.sums[self.sums[:, 0, 0] > 0]
        halves = [half.sum(axis=0) for half in np.array_split(parts[len(parts) // 3 :], 2)]
        both = halves[0] + halves[1]
        whole, later = _variance(parts.sum(axis=0)), _variance(both)
        sizes = np.abs(self.frames).mean(axis=(0, 1))
        rests = later <= (_AT_REST**2 * whole) + (100 * layout.rounding * sizes) ** 2
        change = np.sqrt(self.changes[2] / np.maximum(self.changes[0], 1))
        is_clock = (change > 0) & (
            np.sqrt(_variance(self.changes)) <= 100 * layout.rounding * sizes
        )
        live = forced & ~rests & ~is_clock
        if not live.any():
            # Nothing tells a constant from a state that starts at rest, unless others have moved.
            moves = forced & ~is_clock & ((whole > 0) | ~(whole * forced * ~is_clock).any())
            spread = np.maximum(np.ptp(self.frames, axis=(0, 1)), 0.1 * sizes)
            spread = np.where(spread > 0, spread, spread.max() or 1) * moves
            return Watched(spread, laws_along(self.frames, layout, moves, is_rich=False), 0.0, True)
        first, second = (_variance(half, both) * live for half in halves)
        spread = np.sqrt(pooled_variances(first, second, layout))
        rate = calculus.rms(change[live] / spread[live]) / dt
        count, squares = self.moves[len(parts) // 3 :].sum(axis=0)[:, live]
        settled = calculus.rms(np.sqrt(squares / np.maximum(count, 1)) / spread[live]) / dt
        bend = np.sqrt(self.bends[2] / np.maximum(self.bends[0], 1))
        is_smooth = calculus.rms(bend[live] / spread[live]) < _SMOOTH * rate * dt
        laws = laws_along(self.frames, layout, live, is_rich=is_whole)
        path = self.later_frames()[:, 0][:, live] / spread[live]
        rate = min(rate, _SPUN_UP * settled or np.inf)
        return Watched(spread, laws, rate, is_chaotic=bool(is_smooth) and _wanders(path))


def _wanders(path: Array) -> bool:
    """Say whether the states of a path, counted in spreads, lie far from one another."""
    path = path[:: -(-len(path) // _SPARE_FRAMES)]
    distances = np.array([np.linalg.norm(path - state, axis=1) for state in path])
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return bool(_WANDERING < np.median(nearest) / np.sqrt(path.shape[1]) < np.inf)


def _powers(rows: Array) -> Array:
    return np.array([np.ones(rows.shape[1]), rows.mean(axis=0), (rows * rows).mean(axis=0)])


def _variance(sums: Array, about: Array | None = None) -> Array:
    """Return the mean square about the mean of some other sums, by default of these."""
    about = sums if about is None else about
    count, centre = np.maximum(sums[0], 1), about[1] / np.maximum(about[0], 1)
    return ((sums[2] - 2 * centre * sums[1]) / count + centre**2).clip(0)
