"""Runs an ensemble under the online law and its review, in stretches that the journal keeps."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._methods.driven.fitting.journal import Findings
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.patterns import state_of
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.exchange import Exchange
from leastbias._methods.forcing.online.law.constraints import Pusher
from leastbias._methods.forcing.online.law.push import Moments
from leastbias._methods.forcing.online.law.rules import Rules
from leastbias._methods.forcing.online.law.segment import Tally
from leastbias._methods.forcing.online.review.controller import BLOCK, Controller
from leastbias._methods.forcing.online.review.tuning import Request, Tuning
from leastbias._methods.forcing.online.seasons import Year
from leastbias._methods.forcing.online.storage import checkpoint, format_1
from leastbias._methods.forcing.online.timetable import Timetable
from leastbias._methods.functions import calculus
from leastbias._methods.functions.libraries import library_named
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._methods.functions.tree_form import Form
from leastbias._methods.interfaces import Carried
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


class _RowRules(Rules):
    """The law on a system's rows, which hold the time, and whose laws may have any weights."""

    def __init__(self, system: DrivenSystem, observed: Observations, timetable: Timetable) -> None:
        layout = StateLayout.of_array((system.layout.size,), np.dtype(float))
        patterns = system.patterns.of(list(observed), list(system.patterns.own))
        super().__init__(
            Form(layout, [0], library_named(system.backend.name), [None]),
            Pusher(patterns, system.dynamics.constraints),
            timetable,
            [],
            dt=system.default_dt,
            is_foreign=True,
        )
        self.is_small, self.is_timed, self._layout = True, system.layout.is_timed, system.layout
        self.misses = self.compiled(lambda rows, targets: patterns.misses(state_of(rows), targets))

    def at(self, rows: Array, t: float) -> tuple[list[Any], tuple[Any, ...]]:
        return [self._layout.at_time(rows[None], t)[0]], ()


class Steering:
    def __init__(self, ensemble: ForcedEnsemble, observed: Observations, *, feedback: bool) -> None:
        self._ensemble, self._observed, self._has_feedback = ensemble, observed, feedback

    def stretches(self, forcing: Forcing, start: Controller, frames: int) -> Iterator[Stretch]:
        """Tune the θ of a forcing for so many of the ensemble's frames."""
        ensemble = self._ensemble
        year = Year.of(None, ensemble.system.patterns.seasonal.values(), ensemble.interval)
        timetable = self._timetable = Timetable(frames, ensemble.interval, year, frozen=0)
        self._rules = _RowRules(ensemble.system, self._observed, timetable)
        self._exchange, self._patterns = Exchange(self._rules), len(forcing.multipliers)
        for first in range(0, timetable.segments, BLOCK):
            stop = min(first + BLOCK, timetable.segments)
            run = partial(
                self._stretch, forcing, None if first else start, stop, ensemble.next_work()
            )
            ensemble.model_time += ensemble.members * (stop - first) * timetable.length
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
            rows = slice(tuning.progress.averaged_from, tuning.progress.frozen_from)
            found = {
                "multipliers": tuning.progress.multipliers,
                "memories": tuning.controller.correlation_times,
                "averaged": np.array(1 - rows.start / rows.stop),
                "has_effect": tuning.coupling.has_effect(),
                "is_backward": tuning.controller.signs <= 0,
                "is_at_limit": np.array(tuning.record.is_at_limit(rows)),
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
        request = Request(
            self._observed,
            self._patterns,
            not self._ensemble.system.patterns.own,
            self._timetable,
            _LIMIT,
            np.full(len(self._observed), self._has_feedback),
            False,
            seed,
            dates=self._ensemble.members,
        )
        if not carried:
            return Tuning.of(request, 0.0)
        own = {k.removeprefix(_OWN): v for k, v in carried.items() if k.startswith(_OWN)}
        return (format_1 if "counters" in own else checkpoint).tuning_from(request, own)

    def _begin(self, tuning: Tuning, forcing: Forcing, start: Controller, rows: Array) -> None:
        system, spread = self._ensemble.system, forcing.scales.spread
        speeds = system.dynamics.motion.velocity(rows)[:, spread > 0] / spread[spread > 0]
        laws = np.reshape(forcing.laws, (-1, len(spread)))
        rate = 0.0 if system.uncorrected.is_at_rest else calculus.rms(speeds)
        tuning.centre_on(start.before[0], start.before[1])
        tuning.progress.members = len(rows)
        climate = Climate(spread, laws, np.arange(len(spread)), rate)
        self._exchange.begin(tuning, climate, start, system.uncorrected.states)

    def _stretch(
        self, forcing: Forcing, start: Controller | None, stop: int, work: Work, before: Findings
    ) -> tuple[Findings, Findings]:
        """Run the segments up to a number."""
        tuning = self._tuning(work.seed, None if start else before)
        carried = self._ensemble.carried(before, forcing, work)
        if start:
            self._begin(tuning, forcing, start, carried["state"])
        sound, first = np.ones(self._ensemble.members, bool), tuning.record.count
        samples: list[Array] = []
        while sound.all() and tuning.record.count < stop:
            forcing = self.with_feedback(forcing, _feedback_of(tuning))
            with self._rules.context():
                samples += self._segment(tuning, forcing, carried, sound, work.part(len(samples)))
        found = {
            "is_finite": sound.all(),
            "misses": np.mean(samples, axis=0),
            "squares": np.mean(np.square(samples), axis=(0, 1)),
            "multipliers": tuning.progress.multipliers,
            "gains": _feedback_of(tuning),
            "is_at_limit": sound.all() and tuning.record.is_at_limit(slice(first, stop)),
        }
        return found, carried | {_OWN + k: v for k, v in checkpoint.arrays_of(tuning).items()}

    def _segment(
        self, tuning: Tuning, forcing: Forcing, carried: Carried, sound: np.ndarray, work: Work
    ) -> list[Array]:
        """Run one, and return the misses (member, observable) of its samples, less any cycle."""
        ensemble, exchange, timetable = self._ensemble, self._exchange, self._timetable
        if tuning.wants_coupling:
            rows = carried["state"][[tuning.record.count % len(sound)]]
            exchange.renew_coupling(tuning, rows, ensemble.system.default_dt)
        gains, time = tuning.gains(), tuning.progress.time
        frames = max(1, round((timetable.end_after(time) - time) / timetable.dt))
        law, sums = exchange.law(tuning, gains), Tally.empty(gains.usual, gains.multipliers).sums
        samples, steps = [], 0
        for done in range(0, frames, gains.stride):
            # The sample comes after its steps, so that the review acts on the latest state.
            weight, steps = steps, min(gains.stride, frames - done)
            multipliers = np.tile(np.asarray(sums.multipliers), (len(sound), 1))
            ensemble.advance(forcing, multipliers, carried, steps, sound, work.part(done))
            rows = carried["state"]
            dates = (rows[:, -1],) if timetable.year else ()
            sums = self._rules.sampled([rows], dates, law, sums, float(weight))[1]
            samples.append(np.array(self._rules.misses(rows, tuning.targets)))
            if timetable.year:
                samples[-1] -= (
                    timetable.year.waves(*dates)[:, 1:] @ gains.usual[1:] * tuning.progress.units
                )
        total = Moments(*map(np.asarray, sums.closed(steps)))
        sound &= all(np.isfinite(part).all() for part in total)
        if sound.all():
            tuning.close(total, frames * timetable.dt, frames)
        return samples


def _feedback_of(tuning: Tuning) -> Array:
    if not (tuning.feedback and tuning.coupling):
        return np.empty(0)
    return tuning.feedback.gain[0] if tuning.coupling.is_diagonal else tuning.feedback.gain
