"""The thermostat and the screening, from trial runs that are set against the reference."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from leastbias._methods.learning.statistics import (
    SEPARATIONS,
    Statistic,
    compared_lags,
    noise_scales,
    warn_if_unsettled,
)
from leastbias._methods.models.model import Model
from leastbias._methods.models.report import parameter_table
from leastbias._methods.optimiser import least_squares
from leastbias._methods.vortices.learning.family import Family
from leastbias._methods.vortices.learning.summary import CORRELATIONS, correlations
from leastbias._methods.vortices.system import PointVortices
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import child_seed

FIELDS = ("bath", "two_scale")  # the first is the default
_SCALES = ("strain", "fine")
_FREE_TERMS = 3  # but for a₁, which the drift gives sharply and these statistics hardly feel
# How far a term is expected to be out: as a share of the logarithm's own term of its degree, or
# else of its value.
_FREE_SHARE, _TAIL_SHARE = 0.25, 0.5
_ENSEMBLES = 4  # of trials, which make up a run for the report
# Rates are in units of max|Γ|. A slow strain fits best, and a search from a fast one can miss it.
_FIRST_EPSILON, _FIRST_GAMMA = (0.25, 0.36), (0.12, 3.0)
_LARGEST_EPSILON, _LARGEST_GAMMA = 2.0, 10.0  # the time step resolves no more


@dataclass(frozen=True)
class Trials:
    """How models are run for comparison with a reference."""

    plain: PointVortices
    interval: float
    lags: int
    members: int
    threads: int

    def run(self, model: Model, states: Array, seed: int) -> Array:
        """Return positions (member, time, vortex, 3) over three times the longest lag."""
        run = model.simulate(
            states,
            duration=3 * (self.lags - 1) * self.interval,
            save_every=self.interval,
            seed=seed,
            threads=self.threads,
            progress=False,
        )
        return run["position"].to_numpy()

    def starts(self, model: Model, seed: int) -> Array:
        """Return draws of the model's density, enough for a run that is judged."""
        members = _ENSEMBLES * self.members
        return model.sample(members, seed=seed, threads=self.threads, progress=False)


class Parameters:
    """The search's coordinates: ln ε and ln γ, and then changes of the screening."""

    def __init__(self, screening: Array, unit: float, field: str) -> None:
        self._screening, self._unit, self._field = screening, unit, field
        degrees = np.arange(1, len(screening) + 1)
        in_logarithm = (2 * degrees + 1) / (4 * np.pi * degrees * (degrees + 1))
        directions = list(np.diag(_FREE_SHARE * in_logarithm)[1:_FREE_TERMS])
        if len(screening) > _FREE_TERMS:  # the others are small, and keep their proportions
            directions.append(_TAIL_SHARE * screening * (degrees > _FREE_TERMS))
        self._directions = np.reshape(directions, (len(directions), len(screening)))
        free = np.zeros(len(directions))
        self.start = np.r_[np.log([_FIRST_EPSILON, _FIRST_GAMMA]).ravel(), free]
        self.upper = np.r_[np.log([_LARGEST_EPSILON, _LARGEST_GAMMA]).repeat(2), free + np.inf]

    def screening(self, point: Array) -> Array:
        return self._screening + point[4:] @ self._directions

    def thermostat(self, point: Array) -> dict[str, Any]:
        epsilon, gamma = (self._unit * np.exp(point[:4])).reshape(2, 2).tolist()
        return {"field": self._field, "epsilon": epsilon, "gamma": gamma}

    def table(self, point: Array, errors: Array) -> pd.DataFrame:
        """Return the values at a point, with their standard errors."""
        rates = self._unit * np.exp(point[:4])
        names = [f"{rate} ({scale})" for rate in ("epsilon", "gamma") for scale in _SCALES]
        names += [f"a{degree + 1}" for degree in range(len(self._screening))]
        values = np.r_[rates, self.screening(point)]
        spreads = np.r_[rates * errors[:4], errors[4:] @ np.abs(self._directions)]
        return parameter_table(names, values, spreads)


class Motion(NamedTuple):
    screening: Array
    thermostat_options: dict[str, Any]
    parameters: pd.DataFrame


def fit_motion(
    model: Model,
    draws: Array,
    reference: Mapping[str, Statistic],
    trials: Trials,
    progress: bool | None,
    field: str,
) -> Motion:
    """Match the autocorrelations and the separations, starting from a model and its draws."""
    rng = np.random.default_rng(child_seed(model.seed, "search"))
    family = Family(trials.plain, model, draws)
    parameters = Parameters(
        np.array(model.system.settings()["screening"]), trials.plain.rate, field
    )
    points: dict[str, Any] = dict.fromkeys(CORRELATIONS, compared_lags(trials.lags))
    points |= {name: slice(None) for name in SEPARATIONS if name in reference}
    # One seed gives every statistic the same resamplings, and so keeps their correlations.
    errors = {
        name: reference[name].errors(np.random.default_rng(model.seed))[:, chosen]
        for name, chosen in points.items()
    }
    scales = {name: noise_scales(errors[name]) for name in points}

    count = least_squares.trials(len(parameters.start))
    with progress_bar("Fitting the motion", count, progress) as report:

        def residuals(point: Array) -> Array:
            tried, weights = family.at(parameters.screening(point))
            tried = dataclasses.replace(tried, thermostat_options=parameters.thermostat(point))
            starts = family.starts(weights, trials.members, rng)
            positions = trials.run(tried, starts, int(rng.integers(2**62)))
            moving = correlations(trials.plain, positions, trials.lags)
            found = family.separations(weights) | {k: v.estimate for k, v in moving.items()}
            report(1)
            return np.concatenate(
                [(found[k] - reference[k].estimate)[points[k]] / scales[k] for k in points]
            )

        best = least_squares.minimise(residuals, parameters.start, parameters.upper, rng)
    warn_if_unsettled(best)
    spreads = best.standard_errors(np.hstack([errors[name] / scales[name] for name in points]))
    return Motion(
        parameters.screening(best.point),
        parameters.thermostat(best.point),
        parameters.table(best.point, spreads),
    )
