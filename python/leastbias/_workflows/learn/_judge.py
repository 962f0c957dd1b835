"""How near a learned model and the paper's come to members that the fit did not see."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._support.seeds import child_seed
from leastbias._workflows.learn import _speed
from leastbias._workflows.learn._motion import Trials
from leastbias._workflows.learn._summary import (
    CORRELATIONS,
    EDGES,
    MEANS,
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

    rng = np.random.default_rng(seed)
    rows, curves = {}, {}
    for name, statistic in unseen.items():
        own_errors = statistic.errors(rng)
        errors = own_errors + found["learned"][name].errors(rng)
        estimates = {label: found[label][name].estimate for label in models}
        if (
            name in MEANS.values()
        ):  # a model copies these, with their noise, from the fitted members
            errors += fitted[name].errors(rng)
        else:
            lines = [statistic.estimate, *estimates.values(), own_errors.std(axis=0)]
            along = "lag" if name in CORRELATIONS else "separation"
            curves[name.replace(" ", "_")] = (("source", along), np.array(lines))
        rows[name] = {
            label: float(distance(name, estimate - statistic.estimate))
            for label, estimate in estimates.items()
        } | {"noise_floor": noise(name, errors)}
    coords = {
        "source": ["reference", *models, "standard_error"],
        "lag": trials.interval * np.arange(trials.lags),
        "separation": (EDGES[1:] + EDGES[:-1]) / 2,
    }
    return Report(
        pd.DataFrame(rows).T.rename_axis("statistic"),
        xr.Dataset(curves, coords),
        speed_up,
        len(fitted[CORRELATIONS[0]].values),
        len(unseen[CORRELATIONS[0]].values),
    )
