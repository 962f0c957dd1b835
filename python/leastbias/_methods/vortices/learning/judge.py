"""How near a learned model and the paper's come to members that the fit did not see."""

from collections.abc import Mapping

import numpy as np

from leastbias._methods.learning.statistics import Statistic, report_of
from leastbias._methods.models.model import Model
from leastbias._methods.models.report import Report
from leastbias._methods.vortices.learning import speed
from leastbias._methods.vortices.learning.motion import Trials
from leastbias._methods.vortices.learning.summary import EDGES, summarise
from leastbias._support.seeds import child_seed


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
            speed_up[label] = full_cost / speed.model_cost(model, starts)

    axes = {
        "lag": trials.interval * np.arange(trials.lags),
        "separation": (EDGES[1:] + EDGES[:-1]) / 2,
    }
    return report_of(found, fitted, unseen, axes, speed_up, np.random.default_rng(seed))
