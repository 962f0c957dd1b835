"""Runs of a forced ensemble, each of which is entered in a fit's journal."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from leastbias._methods.driven.fitting.journal import Findings, Journal
from leastbias._methods.driven.fitting.side_effects import FieldWatcher
from leastbias._methods.driven.fitting.tally import Round, Tally
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.functions.noise import Noise
from leastbias._methods.interfaces import Carried, StepOptions
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.work import Work

SURVIVING = 0.9  # of the members, or else a run counts as a blow-up
_FRAME = 0.7  # times of the flow between two looks at the observables
_NUMBERS_AT_ONCE, _STEPS_AT_ONCE = 2**20, 2**12
_ESCAPED = 1e6  # spreads
_POOL, _COSTLY_POOL = 256, 16  # states that a model keeps, to start its runs from


class ForcedEnsemble:
    """Members that carry on from one run to the next, each in a season of its own."""

    def __init__(
        self,
        system: DrivenSystem,
        work: Work,
        journal: Journal | None = None,
        tick: Callable[[float], None] = lambda _: None,
        duration: float | None = None,
        observed: Observations | None = None,
    ) -> None:
        """`tick` hears of model time as it is spent."""
        self.system, self._work, self.journal = system, work, journal or Journal()
        self._stride = max(1, round(_FRAME / system.rate / system.default_dt))
        self.interval = self._stride * system.default_dt
        self.members, self._calls, self._observed = 0, 0, observed or Observations({})
        self.model_time, self._duration = 0.0, duration or np.inf  # summed over the members
        self._tick, self._centre = tick, system.uncorrected.states.mean(axis=0)

    @property
    def rows(self) -> Array:
        """The members' states, which are those of the journal's end while it is replayed."""
        return self.journal.latest["state"]

    @property
    def time_left(self) -> float:
        return self._duration - self.model_time

    @property
    def time_to_restart(self) -> float:
        """For each member, from the system's start."""
        return self.system.uncorrected.steps * self.system.default_dt

    def restart(self, members: int, rows: Array | None = None) -> None:
        """Start from these rows, or else from the system's start."""
        work = self.next_work()

        def started(_: Findings) -> tuple[Findings, Findings]:
            given = self.system._spun_up(members, work, any_season=True) if rows is None else rows
            return {}, {"state": np.resize(given, (members, self.system.layout.size))}

        self.journal.recall(started)
        self.members = members
        if rows is None:
            self.model_time += members * self.time_to_restart

    def resize(self, members: int) -> None:
        """Carry on with the first members, or with nudged copies of them."""
        rng = np.random.default_rng(self.next_work().seed)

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
        batches: int = 1,
        jointly: bool = False,
    ) -> Round:
        """Run for a time `settle`, and then average some observables over `span`.

        The first members have `probes` (member, pattern) added to θ. Those that blow up are
        replaced by copies of others; if many unprobed ones do, all go back to where they were.
        Each path gives so many `batches` of means. `jointly` asks for their correlations too.
        """
        work, first = self.next_work(), 0 if probes is None else len(probes)
        multipliers = forcing.for_members(self.members)
        multipliers[:first] += 0 if probes is None else probes
        frames = (
            math.ceil(settle / self.interval),
            2 * batches * math.ceil(span / self.interval / 2 / batches),
        )

        def ran(before: Findings) -> tuple[Findings, Findings]:
            carried, sound = self.carried(before, forcing, work), np.ones(self.members, bool)
            pooled = 0 if watcher is None else _COSTLY_POOL if self.system.is_costly else _POOL
            tally = Tally(frames[1], batches, pooled=pooled, jointly=jointly)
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
            found = tally.round(
                sound, plain if plain.sum() * batches > 1 else ~plain, carried["state"]
            )
            if watcher:
                found = found._replace(fields=watcher.findings(), drift=watcher.drift())
            return found._asdict(), before if has_failed else carried

        self.model_time += self.members * sum(frames) * self.interval
        with np.errstate(all="ignore"):
            return Round(**self.journal.recall(ran))

    def carried(self, before: Findings, forcing: Forcing, work: Work) -> Carried:
        """Return the states, with ξ if the forcing has noise."""
        if not forcing.epsilon:
            return {"state": before["state"]}
        fresh = Noise(work.seed, 0, self.members).kicks(0, self.system.layout.size)
        return {"state": before["state"], "xi": before.get("xi", fresh)}

    def advance(
        self,
        forcing: Forcing,
        multipliers: Array,
        carried: Carried,
        frames: int,
        sound: np.ndarray,
        work: Work,
    ) -> None:
        """Move `carried` on by some frames, which nothing looks at."""
        for _ in self._frames(forcing, multipliers, carried, 1, sound, work, frames):
            pass

    def next_work(self) -> Work:
        self._calls += 1
        return self._work.part(self._calls)._replace(progress=False)

    def _observables(self, names: list[str], rows: Array, sound: np.ndarray) -> Array:
        """Return (member, frame, observable), and strike out members for which one is not
        finite."""
        integrals = self.system.integrals(rows.reshape(*rows.shape[:2], *self.system.state_shape))
        series = self.system.steadied(
            self._observed, {k: integrals[k] for k in names}, rows[..., -1]
        )
        values = np.stack(list(series.values()), axis=-1)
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
        stretch: int = 1,
    ) -> Iterator[Array]:
        """Yield finite states (member, frame, column), and strike the others out of `sound`."""
        system, centre = self.system, self._centre
        at_once = max(
            1, min(_NUMBERS_AT_ONCE // carried["state"].size, _STEPS_AT_ONCE // self._stride)
        )
        reach = np.where(
            forcing.scales.spread > 0, _ESCAPED * forcing.scales.spread + np.abs(centre), np.inf
        )
        for done in range(0, total, at_once):
            options = StepOptions(system.default_dt, work.part(done).seed, forcing)
            count = min(at_once, total - done)
            frames = system.dynamics.frames(
                options, carried, multipliers, (0, 0, count, stretch * self._stride), work.threads
            )
            rows = frames["state"]
            lost = ~(np.abs(rows - centre) < reach).all(axis=(1, 2))
            sound &= ~lost
            rows[lost] = carried["state"][:, None][lost]
            _replace(rows, lost)
            carried.update({name: values[:, -1].copy() for name, values in frames.items()})
            self._tick(self.members * count * stretch * self.interval)
            yield rows


def _replace(states: Array, lost: np.ndarray) -> None:
    if lost.any() and not lost.all():
        states[lost] = np.resize(states[~lost], states[lost].shape)
