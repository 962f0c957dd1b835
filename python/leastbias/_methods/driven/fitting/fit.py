"""`correct` for a system with no density: the controller first, and the search if it must be."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from leastbias._methods.driven.fitting import side_effects
from leastbias._methods.driven.fitting.budget import Budget
from leastbias._methods.driven.fitting.controlled import ControlledFit
from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._methods.driven.fitting.journal import Journal
from leastbias._methods.driven.fitting.searched import SearchedFit
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.forcing.online.review.still_cells import StillCells, land_counted
from leastbias._methods.models.model import Model
from leastbias._methods.models.verdict import Caveat
from leastbias._observables.means import Observations
from leastbias._support.checks import PathLike
from leastbias._support.progress import progress_bar
from leastbias._support.work import Work
from leastbias.errors import InputError, warn


def fit_forcing(
    system: DrivenSystem,
    observed: Observations,
    given: Mapping[str, Any],
    *,
    samples: int | None,
    duration: float | None = None,
    feedback: bool = False,
    work: Work,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> Model:
    """Return the model. `given` has any options of the forcing that are not left to the fit."""
    _require_observables(system, observed)
    system = system._matched(observed)
    request = {
        "system": system.settings(),
        "dt": system.default_dt,
        "observed mean": observed,
        "sigma": observed.errors,
        "noise": given,
        "number of samples": samples,
        "duration": duration,
        "feedback": feedback,
        "cost of a step": system.is_costly,
    }
    journal = Journal(path, request, work.seed, overwrite=overwrite)
    is_noise_set, spun = "epsilon" in given, system._for_fit(journal.bound(duration), work)
    forcing = _unforced(spun, observed).changed(**given)
    still = StillCells.of(spun.laws.is_still, spun.patterns.of(list(observed)))
    if land := land_counted(still, observed):
        warn(land)
    if duration and journal.bound(duration):
        duration -= spun.spin_up_time + side_effects.time_for_sizes(spun)
    budget = Budget(spun, max(len(observed), len(forcing.multipliers)), samples, duration)
    with journal, progress_bar("Fitting the forcing", 1, work.progress) as report:
        ensemble = ForcedEnsemble(spun, work, journal, report, journal.bound(duration), observed)
        result, start = None, forcing
        # A steady state has no noise to average out, and the search finds it far more exactly.
        if feedback or not (spun.uncorrected.is_at_rest and budget.allows_search(0)):
            controlled = ControlledFit(ensemble, observed, budget, work.seed, report)
            result = controlled.result(forcing, is_noise_set=is_noise_set, feedback=feedback)
            start = controlled.reached
        if result is None:
            searched_samples = budget.searched_samples(ensemble.model_time)
            searched = SearchedFit(ensemble, observed, searched_samples, work.seed, report, forcing)
            result = searched.result(start, is_noise_set=is_noise_set)
    model = dataclasses.replace(result.model, system=system)
    if land and (survey := model._survey):
        caveat = Caveat(f"{land} {survey.caveat.text}" if survey.caveat else land, is_doubt=True)
        model = dataclasses.replace(model, _survey=dataclasses.replace(survey, caveat=caveat))
    journal.write(model._dataset() if path is not None else None)
    return _with_warnings(model, result.doubts)


def search_forcing(
    system: DrivenSystem, observed: Observations, start: Forcing | None, work: Work
) -> Model:
    """Return a model with noise from the search alone: that of `start`, or else the least."""
    _require_observables(system, observed)
    unforced = _unforced(system, observed)
    with progress_bar("Fitting the forcing", 1, work.progress) as report:
        ensemble = ForcedEnsemble(system, work, tick=report)
        fit = SearchedFit(ensemble, observed, system.default_samples, work.seed, report, unforced)
        result = fit.result(start or unforced, is_noise_set=bool(start), needs_noise=True)
    return _with_warnings(*result)


def _with_warnings(model: Model, doubts: list[str]) -> Model:
    for doubt in doubts:
        warn(doubt)
    return model


def _require_observables(system: DrivenSystem, observed: Observations) -> None:
    if formulae := observed.keys() - set(system.vocabulary.integrals):
        raise InputError(
            f"{min(formulae)!r} is a formula, which a DrivenSystem does not take; add it to "
            "observables="
        )


def _unforced(system: DrivenSystem, observed: Observations) -> Forcing:
    """Return a forcing of nothing, along the patterns for these means."""
    system.patterns.require_gradients(list(observed), system.uncorrected.states)
    names = system.patterns.names_for(list(observed))
    return system.default_drive.changed(dict.fromkeys(names, 0.0))
