"""From the paths of a few vortices among many to a model of those few."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from leastbias._observables.means import Observations
from leastbias._support import checks
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias._systems.interfaces import DynamicalSystem, require_system
from leastbias._systems.vortices.system import require_vortices
from leastbias._workflows.learn import _paths, _speed
from leastbias._workflows.learn._density import Densities
from leastbias._workflows.learn._judge import judge
from leastbias._workflows.learn._motion import FIELDS, Trials, fit_motion
from leastbias._workflows.learn._rates import learn_rates
from leastbias._workflows.learn._screening import fit_screening, screened
from leastbias._workflows.learn._summary import (
    CORRELATIONS,
    Statistic,
    observed_means,
    summarise,
)
from leastbias._workflows.model import Model
from leastbias.errors import InputError, warn

DEFAULT_DEGREE = 8
DEFAULT_HELD_OUT = 0.25

_MAX_DEGREE = 32
_FEWEST_VORTICES = 3  # with two, H is a function of J
_USUAL_MEMBERS, _FEWEST_MEMBERS = 256, 16
_SAMPLES_FOR_A_MEMBER = 256
_ENOUGH_VALUES, _CONFIDENCE = 50, 0.95  # independent ones, of H and of J2
_BARELY_MOVED, _MOSTLY_FORGOTTEN = 0.7, 0.5  # position autocorrelations


def learn(
    system: DynamicalSystem,
    reference: xr.Dataset,
    *,
    vortices: Any = None,
    components: Any = None,
    observables: Sequence[str] | None = None,
    held_out: float | xr.Dataset = DEFAULT_HELD_OUT,
    degree: int = DEFAULT_DEGREE,
    field: str | None = None,
    max_lag: float | None = None,
    members: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit a small model that has a reference's means, and moves as it does.

    Vortices get a screening, multipliers and a thermostat. A `System` or a `DrivenSystem` gets the
    reference's means, and the ε and γ that best match its autocorrelations.

    Args:
        system: at least three kept vortices, whose core radius stays and whose screening is
            replaced; or a system of your own.
        reference: a run in equilibrium. The fit reads its positions, or its state, alone.
        vortices: those of the reference that the system stands for, by their numbers in the whole
            system. By default, those with the system's circulations.
        components: those of the reference's state that a system of your own stands for.
        observables: for such a system, the means to meet; by default its usual ones.
        held_out: the share of the members, the last ones, that is kept back for the report; or
            another run.
        degree: the number of Legendre terms, from 0 to 32.
        field: the vortices' thermostat. The default, "bath", stands for weak vortices that were
            left out. "two_scale" suits vortices that are stirred from outside.
        max_lag: how far autocorrelations are matched; by default 24/max|Γ|, or half a member.
        members: the size of each trial run, to which the time taken is about proportional; by
            default 256, or fewer above 12 vortices.
        seed: the seed of the random numbers; by default a fresh one.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        A `Model`, whose `.report` compares it with members that the fit did not see.

    Raises:
        InputError: the reference is too short, is unevenly spaced, or does not match the system.
        ConvergenceError: the screening did not settle, because the frames are too far apart.
        InfeasibleError: no density or forcing has the reference's means.
    """
    system, seed, threads = require_system(system), seed_or_fresh(seed), thread_count(threads)
    if system.state_variable == "state":
        if vortices is not None:
            raise InputError(
                "vortices= is for point vortices; a system of your own takes components="
            )
        if field is not None:
            raise InputError(
                "field= is for point vortices; a system of your own has its own fields"
            )
        chosen = components, observables, held_out, max_lag, members
        return learn_rates(
            system, reference, *chosen, seed=seed, threads=threads, progress=progress
        )
    if components is not None or observables is not None:
        raise InputError("components= and observables= are for a System or a DrivenSystem")
    system = require_vortices("learn", system)
    if (active := np.count_nonzero(system.circulations)) < _FEWEST_VORTICES:
        raise InputError(
            f"learn needs at least {_FEWEST_VORTICES} vortices with a circulation, not {active}"
        )
    degree = checks.count("degree", degree, least=0, most=_MAX_DEGREE)
    field = checks.choice("field", FIELDS[0] if field is None else field, FIELDS)
    usual = int(
        np.clip(_USUAL_MEMBERS * (12 / len(system)) ** 2, 2 * _FEWEST_MEMBERS, _USUAL_MEMBERS)
    )
    members = checks.count("members", usual if members is None else members, least=_FEWEST_MEMBERS)
    plain = screened(system, np.zeros(0))
    read = partial(_paths.read, system=plain, vortices=vortices)
    paths, unseen_paths = _paths.divide(
        read("the reference", reference), held_out, read, plain.rate
    )
    lags = _paths.count_lags(
        max_lag, plain.rate, paths.interval, min(paths.duration, unseen_paths.duration)
    )
    trials = Trials(plain, paths.interval, lags, members, threads)
    fitted, unseen = (summarise(plain, part.positions, lags) for part in (paths, unseen_paths))
    observed = observed_means(fitted)
    _warn_if_weak(fitted, observed, trials)

    densities = Densities(observed, _SAMPLES_FOR_A_MEMBER * members, seed, threads)
    dt = _paths.time_step(plain, paths.interval)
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
    report = judge(models, fitted, unseen, trials, _speed.reference_cost(reference))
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
