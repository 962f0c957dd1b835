"""How near a learned model and the paper's come to members that the fit did not see."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._support.labels import labelled
from leastbias._support.seeds import child_seed
from leastbias._workflows.learn import _speed
from leastbias._workflows.learn._motion import Trials
from leastbias._workflows.learn._summary import (
    EDGES,
    Statistic,
    distance,
    noise,
    summarise,
)
from leastbias._workflows.model import Model
from leastbias._workflows.report import Report


def judge(
    models: Mapping[str, Model],
    fitted: Mapping[str, Statistic],
    unseen: Mapping[str, Statistic],
    trials: Trials,
    full_cost: float | None,
) -> Report:
    """Run the models "learned" and "paper" afresh, and compare them with the unseen members."""
    seed = child_seed(models["learned"].seed, "report")
    found, speed_up = {}, {}
    for label, model in models.items():
        starts = trials.starts(model, child_seed(seed, label))
        found[label] = summarise(trials.plain, trials.run(model, starts, seed), trials.lags)
        if full_cost is not None:
            speed_up[label] = full_cost / _speed.model_cost(model, starts)

    axes = {
        "lag": trials.interval * np.arange(trials.lags),
        "separation": (EDGES[1:] + EDGES[:-1]) / 2,
    }
    return report_of(found, fitted, unseen, axes, speed_up, np.random.default_rng(seed))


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
