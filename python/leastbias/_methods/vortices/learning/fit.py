"""From the paths of a few vortices among many to a model of those few."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from leastbias._methods.learning.reference import Request
from leastbias._methods.learning.statistics import Statistic, observed_means
from leastbias._methods.models.model import Model
from leastbias._methods.vortices.learning import speed
from leastbias._methods.vortices.learning.densities import Densities
from leastbias._methods.vortices.learning.judge import judge
from leastbias._methods.vortices.learning.kept_paths import read_kept, trial_step
from leastbias._methods.vortices.learning.motion import FIELDS, Trials, fit_motion
from leastbias._methods.vortices.learning.screening import fit_screening, screened
from leastbias._methods.vortices.learning.summary import CORRELATIONS, summarise
from leastbias._methods.vortices.system import PointVortices
from leastbias._observables.means import Observations
from leastbias._support import checks
from leastbias._support.progress import progress_bar
from leastbias._support.work import Work
from leastbias.errors import InputError, warn

_MAX_DEGREE = 32
_FEWEST_VORTICES = 3  # with two, H is a function of J
_USUAL_MEMBERS, _FEWEST_USUAL = 256, 32
_SAMPLES_FOR_A_MEMBER = 256
_ENOUGH_VALUES, _CONFIDENCE = 50, 0.95  # independent ones, of H and of J2
_BARELY_MOVED, _MOSTLY_FORGOTTEN = 0.7, 0.5  # position autocorrelations


def learn_vortices(
    system: PointVortices,
    request: Request,
    vortices: Any,
    degree: Any,
    field: str | None,
    work: Work,
) -> Model:
    """Fit the screening, the multipliers and the thermostat, and report on the result."""
    seed, threads, progress = work
    if (active := np.count_nonzero(system.circulations)) < _FEWEST_VORTICES:
        raise InputError(
            f"learn needs at least {_FEWEST_VORTICES} vortices with a circulation, not {active}"
        )
    degree = checks.count("degree", degree, least=0, most=_MAX_DEGREE)
    field = checks.choice("field", FIELDS[0] if field is None else field, FIELDS)
    usual = int(np.clip(_USUAL_MEMBERS * (12 / len(system)) ** 2, _FEWEST_USUAL, _USUAL_MEMBERS))
    members = request.trial_members(usual)
    plain = screened(system, np.zeros(0))
    paths, unseen_paths, lags = request.divided(
        partial(read_kept, system=plain, vortices=vortices), plain.rate
    )
    trials = Trials(plain, paths.interval, lags, members, threads)
    fitted, unseen = (summarise(plain, part.positions, lags) for part in (paths, unseen_paths))
    observed = observed_means(fitted)
    _warn_if_weak(fitted, observed, trials)

    densities = Densities(observed, _SAMPLES_FOR_A_MEMBER * members, seed, threads)
    dt = trial_step(plain, paths.interval)
    with progress_bar("Fitting the screening and the multipliers", 3, progress) as advance:
        screening, drift_errors = fit_screening(plain, paths, degree, threads)
        advance(1)
        learned = densities.balanced(plain, screening, paths.positions)
        advance(1)
        paper = dataclasses.replace(
            densities.corrected(plain),
            thermostat_options={"field": "double_bracket", "gamma": 0.1 * plain.rate},
            dt=dt / 2,  # its field is far stronger
        )
    draws = densities.draws(learned)
    motion = fit_motion(
        dataclasses.replace(learned, dt=dt),
        draws.reshape(-1, *plain.state_shape),
        fitted,
        trials,
        progress,
        field,
    )
    learned = dataclasses.replace(
        densities.corrected(screened(plain, motion.screening)),
        thermostat_options=motion.thermostat_options,
        dt=dt,
    )
    if degree:
        motion.parameters.loc["a1", "standard_error"] = drift_errors[0]
    models = {"learned": learned, "paper": paper}
    report = judge(models, fitted, unseen, trials, speed.reference_cost(request.reference))
    return dataclasses.replace(
        learned, report=dataclasses.replace(report, parameters=motion.parameters)
    )


def _warn_if_weak(summary: Mapping[str, Statistic], observed: Observations, trials: Trials) -> None:
    position = summary[CORRELATIONS[0]].estimate
    if position[1] < _BARELY_MOVED:
        warn(
            f"the reference's frames are too far apart to show the screening: in "
            f"{trials.interval:g} time units the position autocorrelation falls to "
            f"{position[1]:.2f}; save more often"
        )
    if position.min() > _MOSTLY_FORGOTTEN:
        warn(
            "the reference is too short to fit the thermostat: the position autocorrelation is "
            f"still {position[-1]:.2f} at the longest lag, "
            f"{trials.interval * (trials.lags - 1):g}; give longer members or raise max_lag"
        )
    values, name = min(
        ((observed[f"{k}^2"] - observed[k] ** 2) / max(observed.errors[k] ** 2, 1e-300), k)
        for k in ("H", "J2")
    )
    # The spread of a few members is often small by chance, so take a lower bound.
    freedom = len(summary[CORRELATIONS[0]].values) - 1
    values *= float(chdtri(freedom, _CONFIDENCE)) / freedom
    if values < _ENOUGH_VALUES:
        warn(
            f"the reference is too short to support the fit: it may hold only {values:.0f} "
            f"independent values of {name}, and {_ENOUGH_VALUES} are needed; give "
            f"{math.ceil(_ENOUGH_VALUES / max(values, 1))} times the members or the time"
        )
