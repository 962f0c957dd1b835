"""Random linear models with known answers, and what `OnlineCorrection.check` says of their fits.

The long-run means of a linear model are those of the same loop without its noise.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import leastbias as lb

DT = 0.5  # of the quickest time
AMPLE = 500  # times the slowest
MISTAKES = "not added", "wrong sign", "rows reversed", "some rows only", "added 100 times too weak"


@dataclass
class LinearModel:
    """Rows of cells, each with its own unit and time. The observed means are those of the rows."""

    times: np.ndarray
    units: np.ndarray
    climate: np.ndarray  # this and the next four count in units
    start: np.ndarray
    shifts: np.ndarray
    noise: float
    swing: float
    shared: float  # the part of the noise that all cells have in common
    mixing: float  # of neighbouring rows
    period: float | None
    is_by_season: bool
    reservoir: float  # the share of a shift that it gives back
    reservoir_time: float
    is_hidden: bool  # whether the reservoir is left out of the state
    weights: np.ndarray
    mistake: str | None
    duration: float

    @classmethod
    def drawn(cls, rng, most_means=1000):
        def between(low, high, *shape):
            return np.exp(rng.uniform(np.log(low), np.log(high), shape or None))

        def chance(share):
            return rng.random() < share

        is_seasonal, is_steady = chance(0.2), chance(0.15)
        is_by_season = is_seasonal and chance(0.5)
        rows = max(1, round(between(1, most_means) / (4 if is_by_season else 1)))
        shape = rows, int(rng.choice([1, 4, 16] if rows < 100 else [1, 2]))
        times, shared = between(1, rng.choice([1.1, 3]), rows, 1), rng.choice([0, 0.3])
        weights = np.ones(shape)
        if shape[1] > 1 and chance(0.3):
            weights = between(0.3, 3, *shape) * (rng.random(shape) > 0.25)
            weights[0] = 1
        spread = 1 if is_steady else np.sqrt(shared + (1 - shared) / shape[1])
        offset = rng.choice([0, 50])
        has_reservoir = chance(0.3) and not is_by_season
        duration = times.max() * between(300, 1200)
        return cls(
            times=times,
            units=between(1e-3, 1e3) * between(1, rng.choice([1.1, 100]), rows, 1),
            climate=offset + rng.normal(size=(rows, 1)) * (offset > 0),
            start=rng.normal(size=shape) * rng.choice([1, 1, 1, 1000]),
            shifts=spread
            * between(0.2, 3)
            * (0.7 + 0.7 * rng.normal(size=(rows, 1))).clip(-1, 1.5),
            noise=0.0 if is_steady else 1.0,
            swing=between(0.3, 3) * is_seasonal,
            shared=shared,
            mixing=rng.choice([0, 0.2]),
            period=duration / rng.uniform(12, 20) if is_seasonal else None,
            is_by_season=is_by_season,
            reservoir=rng.uniform(0.2, 0.6) * has_reservoir,
            reservoir_time=between(1, 10 * duration) if has_reservoir else 1.0,
            is_hidden=chance(0.5),
            weights=weights,
            mistake=rng.choice(MISTAKES) if chance(0.2) else None,
            duration=duration,
        )

    @property
    def is_ample(self):
        slowest = max(self.times.max(), self.reservoir_time) / (1 - self.reservoir)
        return self.duration >= AMPLE * slowest

    def state(self, x, deep):
        surface = np.where(self.weights > 0, (self.climate + x) * self.units, np.nan)
        return {"T": surface} | ({"deep": deep} if self.reservoir and not self.is_hidden else {})

    def step(self, x, deep, t, push, rng=None):
        """Without `rng` there is no noise, and the reservoir is quick."""
        wet = self.weights > 0
        season = self.swing * np.cos(2 * np.pi * t / self.period) if self.period else 0
        around = (np.roll(x, 1, 0) + np.roll(x, -1, 0)) / 2 - x
        own = (season + self.reservoir * deep + self.mixing * around - x) / self.times
        after = x + DT * (own + self._as_added(np.nan_to_num(push) / self.units))
        if rng and self.noise:
            kicks = (1 - self.shared) ** 0.5 * rng.normal(size=x.shape)
            after += np.sqrt(2 * DT / self.times) * (kicks + self.shared**0.5 * rng.normal())
        time = self.reservoir_time if rng else 1
        return after * wet, deep + DT * (x[wet].mean() - deep) / time

    def _as_added(self, push):
        shares = {"not added": 0, "wrong sign": -1, "added 100 times too weak": 0.01}
        if self.mistake == "some rows only":
            return push * (np.arange(len(push))[:, None] >= max(1, len(push) // 3))
        return push[::-1] if self.mistake == "rows reversed" else shares.get(self.mistake, 1) * push

    def long_run(self, forcing):
        """Return the means under a frozen forcing, with NaN for a row of land."""
        settled, year = 80 * self.times.max(), self.period or DT
        steps = round(year / DT) * (8 if self.period else 1)
        x, deep, total, weight = 0 * self.start, np.zeros(1), 0, 0
        push = forcing(self.state(x, deep), 0.0)
        for k in range(-round(settled / DT), steps):
            if self.is_by_season:
                push = forcing(self.state(x, deep), k * DT % year)
            if k >= 0:  # a taper, since a year is no whole number of steps
                own = np.sin(np.pi * (k + 0.5) / steps) ** 2 * self._windows(k * DT)
                total, weight = total + own * (x * self.weights).sum(1, keepdims=True), weight + own
            x, deep = self.step(x, deep, k * DT, push)
        sizes = self.weights.sum(1, keepdims=True)
        return (self.climate + total / weight / np.where(sizes > 0, sizes, np.nan)) * self.units

    def _windows(self, t):
        if not self.is_by_season:
            return 1.0
        distance = np.abs((4 * t / self.period - np.arange(4) + 2) % 4 - 2)
        return np.cos(np.pi / 2 * distance.clip(0, 1)) ** 2


class Case(NamedTuple):
    model: LinearModel
    online: lb.OnlineCorrection
    misses: np.ndarray  # the true ones


def fitted(seed, most_means=1000):
    rng = np.random.default_rng(seed)
    model = LinearModel.drawn(rng, most_means)
    observable = lb.diagnostics.zonal_mean(field="T")
    targets = model.long_run(lambda x, t: 0.0) + model.shifts * model.units
    if model.is_by_season:
        observable = lb.diagnostics.seasonal(observable, model.period)
    online = lb.OnlineCorrection(
        {"T": observable},
        {"T": targets if model.is_by_season else targets[:, 0]},
        dt=DT,
        duration=model.duration,
        period=model.period,
        weights={"T": model.weights} if np.ptp(model.weights) else None,
        seed=seed,
    )
    x, deep, t = model.start * (model.weights > 0), np.zeros(1), 0.0
    with warnings.catch_warnings(action="ignore"):
        while not online.done:
            x, deep = model.step(x, deep, t, online.update(model.state(x, deep), t)["T"], rng)
            t += DT
    misses = model.long_run(lambda x, t: online.forcing(x, t)["T"]) - targets
    return Case(model, online, misses[np.isfinite(targets)])


class Tally(NamedTuple):
    """A fit is wrong if a true miss exceeds the one that `check` allows. It is sound if it is not
    wrong, its duration is ample, and its loop has no mistake."""

    approved: int
    wrong: int
    wrong_approved: int
    sound: int
    sound_approved: int


def tally(seeds, most_means=1000):
    counts = []
    for seed in seeds:
        model, online, misses = fitted(seed, most_means)
        with warnings.catch_warnings(action="ignore"):
            table = online.check()
        passes, is_wrong = bool(table.verdict), (np.abs(misses) > table["allowed"]).any()
        is_sound = model.is_ample and not (model.mistake or is_wrong)
        counts.append([passes, is_wrong, passes and is_wrong, is_sound, passes and is_sound])
    return Tally(*np.sum(counts, axis=0).tolist())
