"""ε and γ, from trial runs whose autocorrelations are set against the reference's."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import child_seed
from leastbias._systems.thermostats import FIELD_DEFAULTS
from leastbias._systems.vortices.system import PointVortices
from leastbias._workflows.learn import _search
from leastbias._workflows.learn._summary import CORRELATIONS, Statistic, correlations
from leastbias._workflows.model import Model
from leastbias.errors import warn

_FIELD = "two_scale"
_COMPARED_LAGS = 12
_POSITION_WEIGHT = 2  # where a model cannot match all three curves, this one matters most
_ENSEMBLES = 4  # of starting states, so that no one draw's luck is fitted
_LARGEST_EPSILON, _LARGEST_GAMMA = 2.0, 10.0  # in units of max|Γ|; the time step resolves no more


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
        """Return draws of the model's density, enough for several trials."""
        members = _ENSEMBLES * self.members
        return model.sample(members, seed=seed, threads=self.threads, progress=False)


def compared_lags(count: int) -> np.ndarray:
    # Square roots crowd the lags where the curves fall fastest.
    roots = np.linspace(1, np.sqrt(count - 1), _COMPARED_LAGS)
    return np.unique((roots**2).round().astype(int))


def warn_of_search() -> None:
    warn(
        "the search for epsilon and gamma was still improving when it ended, so the model may "
        "not move like the reference; see model.report"
    )


def fit_thermostat(
    model: Model, reference: Mapping[str, Statistic], trials: Trials, progress: bool | None
) -> Model:
    """Return the model with the thermostat that best matches the reference's autocorrelations."""
    rng = np.random.default_rng(child_seed(model.seed, "search"))
    starts = np.split(trials.starts(model, child_seed(model.seed, "trials")), _ENSEMBLES)
    lags = compared_lags(trials.lags)
    scales = {name: reference[name].errors(rng)[:, lags].std() for name in CORRELATIONS}
    scales[CORRELATIONS[0]] /= _POSITION_WEIGHT
    unit = trials.plain.rate
    start = np.log(FIELD_DEFAULTS[_FIELD]).ravel()
    upper = np.log([_LARGEST_EPSILON, _LARGEST_GAMMA]).repeat(2)

    def with_logarithms(point: Array) -> Model:
        epsilon, gamma = (unit * np.exp(point)).reshape(2, 2).tolist()
        options: dict[str, Any] = {"field": _FIELD, "epsilon": epsilon, "gamma": gamma}
        return dataclasses.replace(model, thermostat_options=options)

    with progress_bar("Fitting the thermostat", _search.trials(len(start)), progress) as report:

        def residuals(point: Array) -> Array:
            starts.append(starts.pop(0))
            positions = trials.run(with_logarithms(point), starts[0], int(rng.integers(2**62)))
            found = correlations(trials.plain, positions, trials.lags)
            report(1)
            return np.concatenate(
                [(found[k].estimate - reference[k].estimate)[lags] / scales[k] for k in scales]
            )

        best, settled = _search.minimise(residuals, start, upper, rng)
    if not settled:
        warn_of_search()
    return with_logarithms(best)
