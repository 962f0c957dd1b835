"""`learn` for a user's system: the reference's means, and the ε and γ that match its motion."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.learning.reference import (
    ReferencePaths,
    Request,
    cut,
    require_reference,
    thinned,
)
from leastbias._methods.learning.statistics import (
    DISTRIBUTION,
    Statistic,
    compared_lags,
    mean_statistics,
    noise_scales,
    observed_means,
    report_of,
    warn_if_unsettled,
)
from leastbias._methods.models.model import Model
from leastbias._methods.models.report import parameter_table
from leastbias._methods.optimiser import least_squares
from leastbias._observables.means import Observations
from leastbias._support import checks, selection
from leastbias._support.checks import Array
from leastbias._support.lagged import mean_products
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import child_seed
from leastbias._support.work import Work
from leastbias.errors import InfeasibleError, InputError, collected_warnings

_INTERVAL = 0.4  # times of the flow between the frames that are compared
_EDGES = np.linspace(-4, 4, 33)  # in standard deviations of the reference
_USUAL_MEMBERS = 128  # of a trial run
_MOST_INTEGRALS = 3  # whose autocorrelations are compared


class Tuner(ABC):
    """Makes models of one system that have the observed means, under any ε and γ."""

    def __init__(self, system: Any, observed: Observations, members: int, work: Work) -> None:
        self.system, self.members, self.work = system, members, work
        # Meet the means exactly or, where their noise rules that out, within their errors.
        try:
            self.default = self.corrected(Observations(observed))
        except InfeasibleError:
            errors = {name: error for name, error in observed.errors.items() if error}
            self.default = self.corrected(Observations(observed, errors))

    @abstractmethod
    def corrected(self, observed: Observations) -> Model:
        """Return the model with the default rates."""

    @abstractmethod
    def trial(self, epsilon: float, gamma: float) -> tuple[Model, Array]:
        """Return a rough model with these rates, and states in its equilibrium."""

    @abstractmethod
    def final(self, epsilon: float, gamma: float) -> Model: ...


def learn_rates(
    system: DynamicalSystem,
    kind_of_tuner: type[Tuner],
    request: Request,
    components: Any,
    observables: Sequence[str] | None,
    work: Work,
) -> Model:
    seed, threads, progress = work
    members = request.trial_members(_USUAL_MEMBERS)
    paths, unseen_paths, lags = request.divided(
        functools.partial(_read, system, components), system.rate
    )
    names = system.vocabulary.names(
        system.usual_observables if observables is None else observables
    )
    comparison = _Comparison(system, names, paths, lags, threads)
    fitted = comparison.summary(paths.positions)
    tuner = kind_of_tuner(system, observed_means(fitted), members, work)
    default, rng = tuner.default, np.random.default_rng(child_seed(seed, "search"))
    chosen = compared_lags(lags)
    errors = {
        name: one.errors(np.random.default_rng(seed))[:, chosen]
        for name, one in fitted.items()
        if name.endswith("correlation")
    }
    scales = {name: noise_scales(draws) for name, draws in errors.items()}
    usual = default.thermostat()
    start = np.log([usual.epsilon, usual.gamma])
    with progress_bar("Fitting epsilon and gamma", least_squares.trials(2), progress) as report:

        def residuals(point: Array) -> Array:
            model, starts = tuner.trial(*np.exp(point).tolist())
            found = comparison.of_run(model, starts, int(rng.integers(2**62)))
            report(1)
            return np.concatenate(
                [(found[k].estimate - fitted[k].estimate)[chosen] / s for k, s in scales.items()]
            )

        # A time step resolves no faster rates.
        upper = np.maximum(start, np.log(np.array([0.1, 0.5]) / system.default_dt))
        best = least_squares.minimise(residuals, start, upper, rng)
    warn_if_unsettled(best)
    rates = np.exp(best.point)
    spreads = best.standard_errors(np.hstack([errors[name] / scales[name] for name in scales]))
    parameters = parameter_table(["epsilon", "gamma"], rates, rates * spreads)
    learned = tuner.final(*rates.tolist())

    found = {}
    for label, model in {"learned": learned, "default": default}.items():
        starts = model.sample(
            4 * members, seed=child_seed(seed, label), threads=threads, progress=False
        )
        found[label] = comparison.of_run(model, starts, child_seed(seed, "report"))
    axes = {
        "lag": paths.interval * np.arange(lags),
        "standardised_state": (_EDGES[1:] + _EDGES[:-1]) / 2,
    }
    unseen = comparison.summary(unseen_paths.positions)
    judged = report_of(found, fitted, unseen, axes, {}, rng)
    return dataclasses.replace(learned, report=dataclasses.replace(judged, parameters=parameters))


def _read(system: DynamicalSystem, components: Any, name: str, run: Any) -> ReferencePaths:
    require_reference(name, run)
    run = selection.require_dynamics(run)
    if components is not None:
        run = selection.select_stored(run, "component", "components", components)
    if system._is_seasonal:
        raise InputError(
            "learn compares autocorrelations, which the seasons of a model with t would swamp; "
            "use correct"
        )
    if system.state_variable in run or "leaves" not in system.settings():
        stored = selection.variable(run, system.state_variable)
    else:
        stored = xr.DataArray(
            system._states_in(run), {"time": run["time"]}, ("member", "time", "column")
        )
    if stored.shape[2:] != system.state_shape:
        raise InputError(
            f"{name} holds states of the shape {stored.shape[2:]}, and the system's are "
            f"{system.state_shape}; components= lists the stored ones that it stands for"
        )
    paths = thinned(name, stored, _INTERVAL / system.rate)
    checks.finite_array(name, paths.positions)
    return cut(paths, system.rate)


class _Comparison:
    """Takes the same statistics of the reference and of models' runs."""

    def __init__(
        self,
        system: DynamicalSystem,
        names: list[str],
        paths: ReferencePaths,
        lags: int,
        threads: int,
    ) -> None:
        self._system, self._names, self._lags, self._threads = system, names, lags, threads
        self._interval = paths.interval
        self._centre = paths.positions.mean(axis=(0, 1))
        spread = paths.positions.std(axis=(0, 1))
        self._spread = np.where(spread > 0, spread, 1)
        integrals = system.integrals(paths.positions)
        # One that the reference conserves says nothing of how fast a thermostat should change it.
        moving = (
            k
            for k, v in integrals.items()
            if k in names and v.var(axis=1).mean() > 1e-3 * v.var() > 0
        )
        self._integrals = list(moving)[:_MOST_INTEGRALS]

    def summary(self, states: Array) -> dict[str, Statistic]:
        rows = ((states - self._centre) / self._spread).reshape(*states.shape[:2], -1)
        counts = np.array([np.histogram(one.clip(*_EDGES[[0, -1]]), _EDGES)[0] for one in rows])
        integrals = self._system.integrals(states)
        series = {"state": rows} | {name: integrals[name][..., None] for name in self._integrals}
        summary = {DISTRIBUTION: Statistic(counts, counts.sum(axis=1))}
        for name, values in series.items():
            centred = (values - values.mean(axis=(0, 1))).swapaxes(1, 2)
            products = mean_products(np.ascontiguousarray(centred), self._lags)
            summary[f"{name} autocorrelation"] = Statistic(products, products[:, 0])
        return summary | mean_statistics(self._system, self._names, states)

    def of_run(self, model: Model, starts: Array, seed: int) -> dict[str, Statistic]:
        with collected_warnings():  # trials are meant to be poor at times
            run = model.simulate(
                starts,
                duration=3 * (self._lags - 1) * self._interval,
                dt=self._interval / math.ceil(self._interval / self._system.default_dt - 1e-6),
                save_every=self._interval,
                seed=seed,
                threads=self._threads,
                progress=False,
            )
        return self.summary(self._system._states_in(run))
