"""Runs of a forced ensemble, each of which is entered in a fit's journal."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.journal import Findings, Journal
from leastbias._methods.driven.side_effects import FieldWatcher
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.functions.noise import Noise
from leastbias._methods.interfaces import Carried, StepOptions
from leastbias._support.checks import Array
from leastbias._support.work import Work

SURVIVING = 0.9  # of the members, or else a run counts as a blow-up
_FRAME = 0.7  # times of the flow between two looks at the observables
_NUMBERS_AT_ONCE, _STEPS_AT_ONCE = 2**20, 2**12
_ESCAPED, _CAUGHT = 1e6, 20.0  # spreads of the state, and of an observable


class Round(NamedTuple):
    """What a run found. The covariance and what follows are of the members that ran unprobed,
    and stayed finite."""

    means: Array  # (member, observable), over time
    trends: Array  # the same over the second half, less over the first
    sound: np.ndarray  # (member,): whether it stayed finite
    covariance: Array  # of the observables at one instant
    centres: Array  # (2, column): the states' mean and median at the end
    spread: Array  # (column,): their standard deviation
    negative: Array  # (column,): the share of their values below zero
    fields: Array = np.empty(0)  # (2, field): any watcher's spreads and correlation times

    @property
    def errors(self) -> Array:
        means = self.means[self.sound]
        return means.std(axis=0, ddof=1) / np.sqrt(len(means))


class ForcedEnsemble:
    """Members that carry on from one run to the next, each in a season of its own."""

    def __init__(self, system: DrivenSystem, work: Work, journal: Journal | None = None) -> None:
        self.system, self._work, self.journal = system, work, journal or Journal()
        self._stride = max(1, round(_FRAME / system.rate / system.default_dt))
        self.interval = self._stride * system.default_dt
        self.members, self._calls = 0, 0
        self.model_time = 0.0  # summed over the members
        self.tick: Callable[[float], None] = lambda _: None  # hears of model time as it is spent

    @property
    def rows(self) -> Array:
        """The members' states, which are those of the journal's end while it is replayed."""
        return self.journal.latest["state"]

    def restart(self, members: int, rows: Array | None = None) -> None:
        """Start from these rows, or else from the system's start."""
        work = self._next_work()

        def started(_: Findings) -> tuple[Findings, Findings]:
            given = self.system._spun_up(members, work, any_season=True) if rows is None else rows
            return {}, {"state": np.resize(given, (members, self.system.layout.size))}

        self.journal.recall(started)
        self.members = members
        self.model_time += (
            (rows is None) * members * self.system.uncorrected.steps * self.system.default_dt
        )

    def resize(self, members: int) -> None:
        """Carry on with the first members, or with nudged copies of them."""
        rng = np.random.default_rng(self._next_work().seed)

        def resized(carried: Findings) -> tuple[Findings, Findings]:
            rows = np.resize(carried["state"], (members, self.system.layout.size))
            return {}, {"state": self.system._parted(rows, self.system.uncorrected.spread, rng)}

        self.journal.recall(resized)
        self.members = members

    def measure(self, function: Callable[[Array], Findings]) -> Findings:
        """Return what a function finds of the members' states."""
        return self.journal.recall(lambda carried: (function(carried["state"]), carried))

    def run(
        self,
        forcing: Forcing,
        names: list[str],
        *,
        settle: float,
        span: float,
        probes: Array | None = None,
        is_steep: bool = False,
        watcher: FieldWatcher | None = None,
    ) -> Round:
        """Run for a time `settle`, and then average some observables over `span`.

        The first members have `probes` (member, pattern) added to θ. Those that blow up are
        replaced by copies of others; if many unprobed ones do, all go back to where they were.
        """
        work, first = self._next_work(), 0 if probes is None else len(probes)
        multipliers = forcing.for_members(self.members)
        multipliers[:first] += 0 if probes is None else probes
        frames = math.ceil(settle / self.interval), 2 * math.ceil(span / self.interval / 2)

        def ran(before: Findings) -> tuple[Findings, Findings]:
            carried = {"state": before["state"]}
            if forcing.epsilon:
                carried["xi"] = (
                    before["xi"]
                    if "xi" in before
                    else Noise(work.seed, 0, self.members).kicks(0, self.system.layout.size)
                )
            sound, tally = np.ones(self.members, bool), _Tally(frames[1])
            for part, count in enumerate(frames):
                for rows in self._frames(
                    forcing, multipliers, carried, count, sound, work.part(part)
                ):
                    if part:
                        tally.add(self._observables(names, rows, sound), rows)
                        if watcher:
                            watcher(rows)
            if is_steep:
                caught = tally.caught()
                _replace(carried["state"], caught)
                sound &= ~caught
            plain = sound & (np.arange(self.members) >= first)
            has_failed = plain.sum() < SURVIVING * (self.members - first)
            found = tally.round(sound, plain if plain.sum() > 1 else ~plain, carried["state"])
            found = found._replace(fields=watcher.findings()) if watcher else found
            return found._asdict(), before if has_failed else carried

        self.model_time += self.members * sum(frames) * self.interval
        with np.errstate(all="ignore"):
            return Round(**self.journal.recall(ran))

    def _next_work(self) -> Work:
        self._calls += 1
        return self._work.part(self._calls)._replace(progress=False)

    def _observables(self, names: list[str], rows: Array, sound: np.ndarray) -> Array:
        """Return (member, frame, observable), and strike out members for which one is not
        finite."""
        integrals = self.system.integrals(rows.reshape(*rows.shape[:2], *self.system.state_shape))
        values = np.stack([integrals[name] for name in names], axis=-1)
        sound &= np.isfinite(values).all(axis=(1, 2))
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _frames(
        self,
        forcing: Forcing,
        multipliers: Array,
        carried: Carried,
        total: int,
        sound: np.ndarray,
        work: Work,
    ) -> Iterator[Array]:
        """Yield finite states (member, frame, column), and strike the others out of `sound`."""
        system, found = self.system, self.system.uncorrected
        at_once = max(
            1, min(_NUMBERS_AT_ONCE // carried["state"].size, _STEPS_AT_ONCE // self._stride)
        )
        centre = found.states.mean(axis=0)
        reach = np.where(
            forcing.scales.spread > 0, _ESCAPED * forcing.scales.spread + np.abs(centre), np.inf
        )
        for done in range(0, total, at_once):
            options, count = (
                StepOptions(system.default_dt, work.part(done).seed, forcing),
                min(at_once, total - done),
            )
            frames = system.dynamics.frames(
                options, carried, multipliers, (0, 0, count, self._stride), work.threads
            )
            rows = frames["state"]
            lost = ~(np.abs(rows - centre) < reach).all(axis=(1, 2))
            sound &= ~lost
            rows[lost] = carried["state"][:, None][lost]
            _replace(rows, lost)
            carried.update({name: values[:, -1].copy() for name, values in frames.items()})
            self.tick(self.members * count * self.interval)
            yield rows


class _Tally:
    """Sums over the frames of a run, for each member."""

    def __init__(self, frames: int) -> None:
        self._frames, self._count = frames, 0

    def add(self, values: Array, rows: Array) -> None:
        if not self._count:
            self._origin = values[:, :1]  # which keeps the products from cancelling
            members, _, size = values.shape
            self._halves, self._products = (
                np.zeros((2, members, size)),
                np.zeros((members, size, size)),
            )
            self._negative = np.zeros((members, rows.shape[2]))
        values, split = values - self._origin, max(0, self._frames // 2 - self._count)
        self._halves += values[:, :split].sum(axis=1), values[:, split:].sum(axis=1)
        self._products += values.swapaxes(1, 2) @ values
        self._negative += (rows < 0).sum(axis=1)
        self._count += values.shape[1]

    def caught(self) -> np.ndarray:
        """A member that a high power holds far out has blown up as surely as one that
        overflowed."""
        means, squares = self._moments()
        low, middle, high = np.quantile(means, [0.1, 0.5, 0.9], axis=0)
        usual = np.sqrt(np.median(squares.diagonal(0, 1, 2), axis=0).clip(0)) + high - low
        return (np.abs(means - middle) > _CAUGHT * usual + 1e-9 * np.abs(means)).any(axis=1)

    def round(self, sound: np.ndarray, plain: np.ndarray, rows: Array) -> Round:
        means, squares = self._moments()
        return Round(
            means,
            2 * (self._halves[1] - self._halves[0]) / self._count,
            sound,
            squares[plain].mean(axis=0) + np.atleast_2d(np.cov(means[plain].T)),
            np.array([rows[plain].mean(axis=0), np.median(rows[plain], axis=0)]),
            rows[plain].std(axis=0),
            self._negative[plain].mean(axis=0) / self._count,
        )

    def _moments(self) -> tuple[Array, Array]:
        """Return each member's means, and its covariances over time."""
        means = self._halves.sum(axis=0) / self._count
        return means + self._origin[:, 0], self._products / self._count - means[:, :, None] * means[
            :, None
        ]


def _replace(states: Array, lost: np.ndarray) -> None:
    if lost.any() and not lost.all():
        states[lost] = np.resize(states[~lost], states[lost].shape)
