"""Runs an ensemble under the controller of `online/`, in stretches that the journal keeps."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._methods.driven.fitting.journal import Findings
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.online.controller import REVIEW, Controller
from leastbias._methods.driven.online.pushes import Pushes
from leastbias._methods.driven.online.record import Schedule
from leastbias._methods.driven.online.seasons import Year
from leastbias._methods.driven.online.tuning import Tuning
from leastbias._methods.driven.online.watch import Watched
from leastbias._methods.functions import calculus
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.work import Work

_LIMIT = 1.0  # of the uncorrected tendency. A user's own run is dearer to lose, and gets half.
_OWN = "tuning_"  # sets the controller's arrays apart from the ensemble's, in the journal


class Stretch(NamedTuple):
    is_finite: bool
    misses: Array  # (member, observable), over time
    squares: Array  # (observable,): their mean square at one instant
    multipliers: Array  # at its end
    gains: Array  # of any feedback
    is_at_limit: bool


class Tuned(NamedTuple):
    """What the controller ends with."""

    multipliers: Array
    memories: Array
    averaged: Array  # the share of the run that gave θ
    has_effect: np.ndarray
    is_backward: np.ndarray
    is_at_limit: bool


class Steering:
    def __init__(self, ensemble: ForcedEnsemble, observed: Observations, *, feedback: bool) -> None:
        system = ensemble.system
        self._ensemble, self._observed, self._has_feedback = ensemble, observed, feedback
        self._targets = np.array(list(observed.values()))
        self._pushes = Pushes(
            system.layout, system.backend, system.dynamics.push, observed, system.default_dt
        )

    def stretches(self, forcing: Forcing, start: Controller, frames: int) -> Iterator[Stretch]:
        """Tune the θ of a forcing for so many of the ensemble's frames."""
        ensemble = self._ensemble
        year = Year.of(None, ensemble.system.patterns.seasonal.values(), ensemble.interval)
        schedule = self._schedule = Schedule(
            frames, ensemble.interval, watching=0, frozen=0, year=year
        )
        start.period = schedule.period / ensemble.members  # in which some member meets each season
        for bin in range(0, schedule.bins, REVIEW):
            first, last = (schedule.first_step(min(k, schedule.bins)) for k in (bin, bin + REVIEW))
            run = partial(
                self._stretch, forcing, None if bin else start, last, ensemble.next_work()
            )
            ensemble.model_time += ensemble.members * (last - first) * ensemble.interval
            with np.errstate(all="ignore"):
                found = ensemble.journal.recall(run)
            yield Stretch(
                bool(found["is_finite"]),
                found["misses"],
                found["squares"],
                found["multipliers"],
                found["gains"],
                bool(found["is_at_limit"]),
            )

    def tuned(self) -> Tuned:
        """Freeze θ, after the last stretch."""

        def frozen(carried: Findings) -> tuple[Findings, Findings]:
            tuning = self._tuning(0, carried)
            assert tuning.controller and tuning.coupling
            tuning.freeze()
            bins = tuning.controller.averaged(self._schedule)
            found = {
                "multipliers": tuning.multipliers,
                "memories": tuning.controller.memories,
                "averaged": np.array(1 - bins.start / bins.stop),
                "has_effect": tuning.coupling.has_effect(),
                "is_backward": tuning.controller.boosts <= 0,
                "is_at_limit": np.array(tuning.record.is_at_limit(bins)),
            }
            return found, {k: v for k, v in carried.items() if not k.startswith(_OWN)}

        found = self._ensemble.journal.recall(frozen)
        return Tuned(
            is_at_limit=bool(found["is_at_limit"]), **{k: found[k] for k in Tuned._fields[:-1]}
        )

    def with_feedback(self, forcing: Forcing, gains: Array) -> Forcing:
        if not gains.size:
            return forcing
        return forcing.changed(feedback={"targets": dict(self._observed), "gains": gains.tolist()})

    def _tuning(self, seed: int, carried: Findings | None) -> Tuning:
        tuning = Tuning(
            self._observed,
            len(self._pushes.patterns),
            self._schedule,
            limit=_LIMIT,
            feedback=self._has_feedback,
            dither=False,
            seed=seed,
        )
        if carried:  # copies, since Ctrl-C must leave the journal's own as they are
            own = {k.removeprefix(_OWN): v.copy() for k, v in carried.items() if k.startswith(_OWN)}
            tuning.restore(own)
        return tuning

    def _begin(self, tuning: Tuning, forcing: Forcing, start: Controller, rows: Array) -> None:
        system, spread = self._ensemble.system, forcing.scales.spread
        speeds = system.dynamics.motion.velocity(rows)[:, spread > 0] / spread[spread > 0]
        found = Watched(
            spread, np.array(forcing.laws), calculus.rms(speeds), system.uncorrected.is_at_rest
        )
        quickest = np.full(len(self._targets), self._ensemble.interval / 2)
        states = system.uncorrected.states
        tuning.begin(self._pushes, found, start, states, quickest, forcing.scales.bounds)

    def _stretch(
        self, forcing: Forcing, start: Controller | None, last: int, work: Work, before: Findings
    ) -> tuple[Findings, Findings]:
        ensemble, pushes = self._ensemble, self._pushes
        tuning = self._tuning(work.seed, None if start else before)
        carried = ensemble.carried(before, forcing, work)
        sound = np.ones(ensemble.members, bool)
        sums = np.zeros((2, ensemble.members, len(self._targets)))
        looks = 0
        first = self._schedule.bin_of(tuning.step)
        with pushes.precision():
            if start:
                self._begin(tuning, forcing, start, carried["state"])
            while tuning.step < last and sound.all():
                rows = carried["state"]
                misses = tuning.look(pushes, pushes.layout.natural(rows), rows[:, -1])
                sound &= np.isfinite(misses).all(axis=1)
                sums += misses, misses**2
                if not looks:  # the gains change at a stretch's first look alone
                    forcing = self.with_feedback(forcing, tuning.gains)
                looks += 1
                multipliers = np.tile(tuning.multipliers, (len(rows), 1))
                ensemble.advance(
                    forcing, multipliers, carried, tuning.skip_to_look(), sound, work.part(looks)
                )
        found = {
            "is_finite": sound.all(),
            "misses": sums[0] / looks,
            "multipliers": tuning.multipliers,
            "gains": tuning.gains,
            "is_at_limit": sound.all()
            and tuning.record.is_at_limit(slice(first, self._schedule.bin_of(last))),
            "squares": sums[1].mean(axis=0) / looks,
        }
        return found, carried | {_OWN + k: v for k, v in tuning.state().items()}
