"""`correct` for a system with no density: fit the forcing, and confirm it on a fresh run."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._methods.driven.ensemble import Ensemble
from leastbias._methods.driven.response import Point
from leastbias._methods.driven.search import ForcingSearch
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.models.model import Model, Survey
from leastbias._methods.thermostats import Drive
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import child_seed
from leastbias._support.tables import Printed
from leastbias._support.work import Work
from leastbias.errors import InfeasibleError, InputError, warn

_USUAL_ROUNDS, _ATTEMPTS = 24, 3
_TIME_OF_A_SAMPLE = 4.0  # in times of the flow
_FRESH_MEMBERS = 256


@dataclass(frozen=True, repr=False)
class ForcingFit(Printed):
    """What `correct` leaves in `model.fit` for a `DrivenSystem`.

    Attributes:
        means, errors: those of a fresh run that the fit did not see, with their standard errors.
        forcing_size, noise_size: mean lengths over that of the model's own dx/dt, with each
            component counted in its own standard deviations.
        rounds: of the search.
        model_time: all the time that the search and the fresh run simulated, summed over members.
    """

    observed: Observations
    means: dict[str, float]
    errors: dict[str, float]
    forcing_size: float
    noise_size: float
    rounds: int
    model_time: float

    @property
    def sizes(self) -> str:
        forcing, noise = self.forcing_size, self.noise_size
        return f"The forcing is {forcing:.1%} of the flow, and the noise {noise:.1%}."

    def _summary(self) -> tuple[Mapping[str, Any], str]:
        columns = {
            "observed": self.observed,
            "fresh run": self.means,
            "standard error": self.errors,
        }
        return {"observable": list(self.means)} | {k: v.values() for k, v in columns.items()}, (
            f"{self.sizes} The fit took {self.rounds} rounds and {self.model_time:.3g} units of "
            "time."
        )


def fit_forcing(
    system: DrivenSystem,
    observed: Observations,
    noise: Mapping[str, Any],
    *,
    start: Mapping[str, float] | None = None,
    samples: int,
    work: Work,
) -> Model:
    """Return the model. `noise` has any options of the drive that are not left to the defaults."""
    for name in observed.keys() - set(system.vocabulary.integrals):
        raise InputError(
            f"{name!r} is a formula, which a DrivenSystem does not take; add it to observables="
        )
    seed, threads, progress = work
    patterns = dict.fromkeys(system.pattern_names(list(observed)), 0.0)
    drive = system.thermostat(patterns | dict(start or {}), **noise)
    states, rounds, spent = None, 0, 0.0
    with progress_bar("Fitting the forcing", _USUAL_ROUNDS, progress) as report:
        gentle = (
            [] if start or list(patterns) != list(observed) else system.low_powers(list(patterns))
        )
        if 0 < len(gentle) < len(observed):
            # High powers lead the search astray until the low ones are met.
            some = Observations({name: observed[name] for name in gentle}, observed.errors)
            few = system.thermostat(dict.fromkeys(gentle, 0.0), **noise)
            first = ForcingSearch(
                system, some, few, seed=child_seed(seed, "first"), threads=threads
            )
            with contextlib.suppress(InfeasibleError):  # the others may yet help
                first.solve(0, report)
                drive = system.thermostat(patterns | first.drive.multipliers, **noise)
                states = first.ensemble.carried["state"]
            rounds, spent = first.rounds, first.ensemble.model_time
        time = samples * _TIME_OF_A_SAMPLE / system.rate
        for attempt in range(_ATTEMPTS):
            search = ForcingSearch(
                system,
                observed,
                drive,
                states=states,
                may_raise_noise="epsilon" not in noise,
                seed=child_seed(seed, "again", attempt) if attempt else seed,
                threads=threads,
            )
            try:
                fitted = search.solve(time, report)
                break
            except InfeasibleError:
                # Means that were within reach once have been lost by bad luck, as in rare bursts.
                if not search.has_been_near or attempt == _ATTEMPTS - 1:
                    raise
                rounds, spent = rounds + search.rounds, spent + search.ensemble.model_time
    fresh = Ensemble(
        system,
        list(observed),
        system.draw_start(_FRESH_MEMBERS, child_seed(seed, "fresh")),
        child_seed(seed, "confirm"),
        threads,
    )
    means, errors, spreads = _confirm(observed, search, fitted, fresh, time / 5)

    def named(values: Array) -> dict[str, float]:
        return dict(zip(observed, values.tolist(), strict=True))

    drive, pool = search.drive, fresh.carried["state"]
    sizes = _sizes(system, drive, pool)
    spent += search.ensemble.model_time + fresh.model_time
    fit = ForcingFit(observed, named(means), named(errors), *sizes, rounds + search.rounds, spent)
    aims = [
        mean if name in observed.errors else observed[name]
        for name, mean in named(fitted.means).items()
    ]
    survey = Survey(
        drive.multipliers,
        named(spreads),
        named(np.hypot(fitted.errors, fitted.means - aims)),
        pool,
        math.ceil(search.span / system.default_dt),
        named(np.array(aims)),
        fit.sizes,
    )
    return Model(
        system,
        observed,
        drive.multipliers,
        seed,
        {},
        fit,
        drive.options,
        system.default_dt,
        None,
        survey,
    )


def _confirm(
    observed: Observations, search: ForcingSearch, fitted: Point, fresh: Ensemble, time: float
) -> tuple[Array, Array, Array]:
    """Return the means, errors and spreads of a fresh run, which must have the observed means."""
    strengths, span = np.tile(search.strengths, (_FRESH_MEMBERS, 1)), search.span
    found = fresh.run(
        search.drive, strengths, settle=2 * span, span=max(span, time / _FRESH_MEMBERS)
    )
    sound = np.flatnonzero(found.sound)
    if len(sound) < 0.9 * _FRESH_MEMBERS:
        raise InfeasibleError(
            "the forcing that gives these means makes the model blow up from a fresh start; try a "
            "smaller dt, or observe fewer high powers"
        )
    means, errors = (
        found.means[sound].mean(axis=0),
        found.means[sound].std(axis=0, ddof=1) / np.sqrt(len(sound)),
    )
    spreads, targets = (
        np.sqrt(found.covariance(sound).diagonal()),
        np.array(list(observed.values())),
    )
    sigma = np.array([observed.errors.get(name, 0.0) for name in observed])
    allowed = (
        sigma + 4.5 * np.hypot(errors, fitted.errors) + 0.02 * spreads + 1e-9 * np.abs(targets)
    )
    if (np.abs(means - targets) > allowed).any():
        detail = describe_misses(list(observed), means, targets, (means - targets) / allowed)
        raise InfeasibleError(
            f"the fit met the means, but a fresh run did not: the nearest had {detail}. The forced "
            "model may have several regimes, or very slow ones; try a larger epsilon"
        )
    if len(sound) < _FRESH_MEMBERS:
        warn(
            f"{_FRESH_MEMBERS - len(sound)} of {_FRESH_MEMBERS} members blew up in the fresh run, "
            "and so may some in yours; try a smaller dt"
        )
    return means, errors, spreads


def _sizes(system: DrivenSystem, drive: Drive, states: Array) -> tuple[float, float]:
    """Return the sizes of the forcing and of the noise, beside the flow's."""
    # A root mean square over the states would rest on whichever one is in a burst.
    forcing, flow = (
        float(np.sqrt(np.mean((rates.reshape(len(states), -1) / drive.spread) ** 2, axis=1)).mean())
        for rates in (system.forcing(drive, states), system.velocity(states))
    )
    return forcing / max(flow, 1e-300), np.array(drive.epsilon).item() / max(flow, 1e-300)
