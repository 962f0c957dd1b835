"""The statistics by which paths are compared, kept by member so that their noise is known."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models.report import Report
from leastbias._methods.optimiser.least_squares import Minimum
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.labels import labelled
from leastbias.errors import warn

SEPARATIONS = ("like separations", "opposite separations")
DISTRIBUTION = "state distribution"

_RESAMPLINGS = 400
_COMPARED_LAGS = 12


@dataclass(frozen=True)
class Statistic:
    """A ratio of sums over members: `values` (member, point) by `weights` (member)."""

    values: Array
    weights: Array

    @property
    def estimate(self) -> Array:
        return self.values.sum(axis=0) / self.weights.sum()

    def errors(self, rng: np.random.Generator) -> Array:
        """Return likely errors of the estimate (draw, point), from the spread between members."""
        members = len(self.values)
        influence = (self.values - np.outer(self.weights, self.estimate)) / self.weights.sum()
        draws = rng.standard_normal((_RESAMPLINGS, members))
        return draws @ influence * np.sqrt(members / (members - 1))


def distance(name: str, difference: Array) -> Array:
    """Return the size of a difference (..., point): total variation, or else the largest gap."""
    sizes = np.abs(difference)
    return sizes.sum(axis=-1) / 2 if name in (*SEPARATIONS, DISTRIBUTION) else sizes.max(axis=-1)


def noise(name: str, errors: Array) -> float:
    """Return the root-mean-square size of errors (draw, point)."""
    return float(np.sqrt(np.mean(distance(name, errors) ** 2)))


def mean_statistics(
    system: DynamicalSystem, names: list[str], states: Array
) -> dict[str, Statistic]:
    by_member = system.observables(names, states).mean(axis=1)
    return {
        f"mean {name}": Statistic(by_member[:, [k]], np.ones(len(states)))
        for k, name in enumerate(names)
    }


def observed_means(summary: Mapping[str, Statistic]) -> Observations:
    """Return the means among some statistics, with their errors."""
    by_member = {k[5:]: one.values[:, 0] for k, one in summary.items() if k.startswith("mean ")}
    return Observations(
        {name: values.mean() for name, values in by_member.items()},
        {name: values.std(ddof=1) / np.sqrt(len(values)) for name, values in by_member.items()},
    )


def compared_lags(count: int) -> np.ndarray:
    # Square roots crowd the lags where the curves fall fastest.
    roots = np.linspace(1, np.sqrt(count - 1), _COMPARED_LAGS)
    return np.unique((roots**2).round().astype(int))


def noise_scales(errors: Array) -> Array:
    """Return what each point's miss is divided by, from likely errors (draw, point).

    No small model matches a curve where it is known very sharply, as at the first lag. So each
    point is also allowed the typical noise of its curve.
    """
    return np.hypot(errors.std(axis=0), errors.std()) + 1e-300


def report_of(
    found: Mapping[str, Mapping[str, Statistic]],
    fitted: Mapping[str, Statistic],
    unseen: Mapping[str, Statistic],
    axes: Mapping[str, np.ndarray],
    speed_up: dict[str, float],
    rng: np.random.Generator,
) -> Report:
    """Compare the models' statistics with the unseen members'. `axes` has lags, and then bins."""
    rows, curves = {}, {}
    for name, statistic in unseen.items():
        own_errors = statistic.errors(rng)
        errors = own_errors + found["learned"][name].errors(rng)
        estimates = {label: summary[name].estimate for label, summary in found.items()}
        if name.startswith("mean "):
            errors += fitted[name].errors(rng)  # a model copies these, with their noise
        else:
            lines = [statistic.estimate, *estimates.values(), own_errors.std(axis=0)]
            along = list(axes)[not name.endswith("autocorrelation")]
            curves[name.replace(" ", "_")] = (("source", along), np.array(lines))
        rows[name] = {
            label: float(distance(name, estimate - statistic.estimate))
            for label, estimate in estimates.items()
        } | {"noise_floor": noise(name, errors)}
    return Report(
        pd.DataFrame(rows).T.rename_axis("statistic"),
        labelled(xr.Dataset(curves, {"source": ["reference", *found, "standard_error"], **axes})),
        speed_up,
        len(fitted[name].values),
        len(unseen[name].values),
    )


def warn_if_unsettled(best: Minimum) -> None:
    if not best.settled:
        warn(
            "the search for epsilon and gamma was still improving when it ended, so the model may "
            "not move like the reference; see model.report"
        )
