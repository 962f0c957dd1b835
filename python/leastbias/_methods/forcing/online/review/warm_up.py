"""Measures the scales of a model that runs uncorrected, from frames of its state.

It holds a dozen copies of a large state at most, in the state's precision. So it keeps standard
deviations, whose squares might not fit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.conserved import MOST_SEARCHED, SPARE_PROBES, laws_along
from leastbias._methods.forcing.online.review.pooling import pooled_spreads
from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

_NUMBERS_KEPT, _MOST_KEPT = 2**18, 32  # of a large state's frames
_COLUMNS_AT_ONCE = 2**16  # so that what is worked out on the way takes no copies of the state
_AT_REST = 1e-3  # of the way that a component has come, below which its falling spread lies
_ROUNDINGS = 8  # by which a constant may jitter
_EVEN = 1e-3  # of its speed, by which a clock may
_SPUN_UP = 1.25  # times the later rate. A larger one is not chance, but a spin-up's.
_SMOOTH = 0.7  # of a step's change, by which the next one differs; white noise gives √2
_WANDERING = 0.35  # spreads to the nearest frame: a cycle has about 0.1, and Lorenz 96 has 0.6


def frames_in_segment(steps: int, numbers: int) -> tuple[int, ...]:
    """Return the steps at which to keep the state. The first ones show how fast it moves."""
    count = int(np.clip(_NUMBERS_KEPT // numbers, 2, 21))
    later = (k * steps // (count - 2) for k in range(1, count - 2))
    return tuple(sorted({*range(min(3, count, steps)), *later}))


@dataclass
class WarmUp:
    """Its parts double in length, and the last two count. So it can end at any time."""

    frames: int = variable("number of frames seen")
    step: int = variable("step of the last frame")
    streak: int = variable("number of frames in a row that ended with the last")
    length: float = variable("time that it is to last")
    part_end: float = variable("time at which the later part ends")
    counts: Array = variable("number of frames", "part")
    means: Array = variable("mean", "part", "component")
    spreads: Array = variable("standard deviation", "part", "component")
    changes: Array = variable("sum of squared lengths of steps: all, and after any spin-up", "kind")
    observed_speed: Array = variable("sum of the squared changes in those steps", "observable")
    speeds: Array = variable("root mean square of their rates", "kind", "component")
    is_clock: np.ndarray = variable("whether that rate has always been the same", "component")
    bends: Array = variable("changes of that rate: their number and mean square", "kind")
    last: Array = variable("last frame", "member", "component")
    trend: Array = variable("last rate of change of a small state", "member", "small_component")
    kept: list[Array] = variable("evenly spaced frames", "frame", "member", "component")
    spacing: int = variable("frames from one of those to the next", default=1)

    @classmethod
    def of(cls, rows: Array, step: int, length: float, means: int) -> "WarmUp":
        """Its first third is left to a spin-up."""
        blank, members = np.zeros((2, rows.shape[1]), rows.dtype), len(rows)
        return cls(
            frames=0,
            step=step - 2,
            streak=0,
            length=length,
            part_end=length / 3 / 2**10,
            counts=np.zeros(2),
            changes=np.zeros(2),
            observed_speed=np.zeros(means),
            means=blank,
            spreads=blank.copy(),
            speeds=blank.copy(),
            is_clock=np.ones(rows.shape[1], bool),
            bends=np.zeros(2),
            last=rows,
            trend=np.zeros((members, rows.shape[1] if rows.shape[1] <= 2 * MOST_SEARCHED else 0)),
            kept=[],
        )

    @property
    def growth(self) -> float:
        """How many times as large the state is as it began."""
        return _length(self.last) / (_length(self.kept[0]) or 1e-300)

    def add(
        self,
        rows: Array,
        step: int,
        time: float,
        dt: float,
        rounding: float,
        observables: Callable[[Array], Array],
    ) -> None:
        """Take a frame, which comes `dt` after the step before."""
        if time >= self.part_end and self.counts[1] > 1:
            for part in self.counts, self.means, self.spreads:
                part[0], part[1] = part[1], 0
            if self.part_end < self.length / 2:  # what went before may have been a spin-up
                self.changes[1] = 0
        while time >= self.part_end:
            self.part_end *= 2
        self._add_spread(rows)
        self.streak = self.streak + 1 if step == self.step + 1 and dt > 0 else 0
        if self.streak:
            squares = ((observables(rows) - observables(self.last)) ** 2).mean(axis=0)
            self.observed_speed = squares + self.observed_speed
            self._add_speed(rows, dt, rounding)
        if self.frames % self.spacing == 0:
            self.kept = [*self.kept, rows]
        if len(self.kept) > _capacity(rows):
            self.kept, self.spacing = self.kept[::2], 2 * self.spacing
        self.frames, self.step, self.last = self.frames + 1, step, rows

    def _add_spread(self, rows: Array) -> None:
        self.counts[1] += 1
        share = 1 / float(self.counts[1])
        for some in _pieces(rows):
            mean, spread, frame = self.means[1, some], self.spreads[1, some], rows[:, some]
            spread *= math.sqrt(1 - share)
            surprise = frame.mean(axis=0)
            if len(rows) > 1:
                np.hypot(spread, _root_mean_square(frame - surprise) * math.sqrt(share), out=spread)
            surprise -= mean
            mean += share * surprise
            np.hypot(spread, surprise * math.sqrt(share * (1 - share)), out=spread)

    def _add_speed(self, rows: Array, dt: float, rounding: float) -> None:
        if self.trend.size:
            self._add_bend((rows - self.last) / dt)
        has_moved = bool(self.changes[0])
        self.changes += dt**2  # or the noise in one short step would pass for a great speed
        for some in _pieces(rows):
            speed = _root_mean_square((rows[:, some] - self.last[:, some]) / dt)
            if has_moved:
                slack = _ROUNDINGS * rounding / dt * abs(rows[:, some]).max(axis=0) + _EVEN * speed
                self.is_clock[some] &= abs(speed - self.speeds[0, some]) <= slack
            shares = (dt**2 / self.changes).tolist()
            for mean, share in zip(self.speeds[:, some], shares, strict=True):
                mean *= math.sqrt(1 - share)
                np.hypot(mean, speed * math.sqrt(share), out=mean)

    def _add_bend(self, trend: Array) -> None:
        if self.streak > 1:
            scale = np.where(self.speeds[1] > 0, self.speeds[1], np.inf)
            squares = (((trend - self.trend) / scale) ** 2).mean(axis=0)[self.speeds[1] > 0]
            self.bends += 1, np.median(squares) if squares.size else 0
        self.trend = trend.astype(float)

    def quickest(self, spreads: Array) -> Array:
        """No correlation time is much shorter than that in which an observable moves by its spread.
        One that has not moved gets infinity."""
        speeds = np.sqrt(self.observed_speed / (self.changes[0] or 1))
        return np.divide(spreads / 2, speeds, out=np.full_like(speeds, np.inf), where=speeds > 0)

    def samples(self) -> Array:
        """Return some states (sample, column) from after any spin-up, the last one last."""
        rows = np.concatenate([*self.kept[len(self.kept) // 3 + 1 :], self.last])
        count = int(np.clip(_NUMBERS_KEPT // 4 // rows.shape[1], 1, min(_MOST_KEPT, len(rows))))
        return rows[np.linspace(len(rows) - 1, 0, count).astype(int)[::-1]]

    def climate(
        self,
        layout: StateLayout,
        forced: np.ndarray,
        weights: Array | None,
        *,
        is_whole: bool,
        is_steady: bool,
    ) -> Climate:
        """A steady state gets the rate 0. This uses up the means and the spreads."""
        if self.counts[0] == 0:
            self.means[0], self.spreads[0] = self.means[1], self.spreads[1]
        apart = (self.means[1] - self.means[0]) / 2
        centre = self.means[0] + apart
        self.means, decays = np.empty(0), self.spreads[1] < self.spreads[0] / 2
        for spread in self.spreads:
            np.hypot(spread, apart, out=spread)
        del apart
        way = _root_mean_square(self.kept[0] - centre)
        least = _AT_REST * way * decays
        np.hypot(least, _ROUNDINGS * layout.rounding * centre, out=least)
        moving = forced & ~(self.is_clock & (self.speeds[0] > 0))
        live = moving & (self.spreads.max(axis=0) > least)
        del least, decays
        path = self.kept if self.kept[-1] is self.last else [*self.kept, self.last]
        if is_steady or not live.any():
            # Nothing tells a constant from a state that starts at rest, unless others have moved.
            moves = moving & ((way > 0) | ~(way * moving).any())
            spread = np.maximum(way, 0.1 * abs(centre))
            spread = np.where(spread > 0, spread, spread.max() or 1) * moves
            return Climate(spread, *laws_along(path, layout, moves, weights, may_search=False), 0.0)
        del way, centre
        self.spreads *= live
        spread = pooled_spreads(self.spreads[0], self.spreads[1], layout)
        self.spreads = np.empty(0)
        whole, settled = (_length(speed[live] / spread[live]) for speed in self.speeds)
        rate = min(whole, _SPUN_UP * settled or np.inf) / math.sqrt(np.count_nonzero(live))
        is_small = forced.sum() <= MOST_SEARCHED
        laws = laws_along(path, layout, live, weights, may_search=is_whole and bool(is_small))
        is_smooth = is_small and self.bends[1] < _SMOOTH**2 * self.bends[0]
        later = path[len(path) // 3 :]
        is_chaotic = is_smooth and _wanders(np.array([x[0, live] for x in later]) / spread[live])
        return Climate(spread, *laws, rate, bool(is_chaotic))


def _pieces(rows: Array) -> Iterator[slice]:
    return (slice(k, k + _COLUMNS_AT_ONCE) for k in range(0, rows.shape[1], _COLUMNS_AT_ONCE))


def _capacity(rows: Array) -> int:
    """A search for laws needs a frame for each component."""
    if rows.shape[1] <= MOST_SEARCHED:
        return 2 * (SPARE_PROBES + -(-rows.shape[1] // len(rows)))
    return int(np.clip(_NUMBERS_KEPT // rows.size, 1, 2 * (SPARE_PROBES + MOST_SEARCHED)))


def _wanders(path: Array) -> bool:
    """Say whether the states of a path, counted in spreads, lie far from one another."""
    path = path[:: -(-len(path) // SPARE_PROBES)]
    distances = np.array([np.linalg.norm(path - state, axis=1) for state in path])
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return bool(_WANDERING < np.median(nearest) / np.sqrt(path.shape[1]) < np.inf)


def _root_mean_square(rows: Array) -> Array:
    if len(rows) == 1:
        return abs(rows[0])
    return np.sqrt(np.einsum("ij,ij->j", rows, rows, dtype=float) / len(rows)).astype(rows.dtype)


def _length(values: Array) -> float:
    return math.sqrt(np.einsum("i,i->", values.ravel(), values.ravel(), dtype=float))
