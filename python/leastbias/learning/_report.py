"""How near a learned model and the paper's come to members that the fit did not see."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from leastbias import _checks
from leastbias.learning import _speed
from leastbias.learning._motion import Trials
from leastbias.learning._summary import (
    CORRELATIONS,
    EDGES,
    MEANS,
    Statistic,
    distance,
    noise,
    summarise,
)
from leastbias.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `learn` leaves in `model.report`. Print it, or draw it with `plots.learning`.

    Attributes:
        table: a row for each statistic. `learned` and `paper` are those models' distances from the
            held-out members, and `noise_floor` is the distance that sampling alone would give.
        curves: the separations over (source, separation) and the autocorrelations over (source,
            lag). The sources are reference, learned, paper, and the reference's standard_error.
        speed_up: of each model over the one that made the reference, for a unit of simulated time.
            It is empty if the reference does not record its model.
        fitted_members, held_out_members: how the reference was divided.
    """

    table: pd.DataFrame
    curves: xr.Dataset
    speed_up: dict[str, float]
    fitted_members: int
    held_out_members: int

    def caption(self) -> str:
        """Return what the table's numbers are, and the speed-up."""
        speeds = ", ".join(f"{name} {ratio:,.0f}" for name, ratio in self.speed_up.items())
        return (
            f"Distances from {self.held_out_members} held-out members, after a fit on "
            f"{self.fitted_members}.\nSpeed-up over the full model: "
            f"{speeds or 'unknown, as the reference does not record that model'}."
        )

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).to_string(float_format="{:.3f}".format)
        return f"{table}\n{self.caption()}"


def judge(
    models: Mapping[str, Model],
    fitted: Mapping[str, Statistic],
    unseen: Mapping[str, Statistic],
    trials: Trials,
    full_cost: float | None,
) -> Report:
    """Run the models "learned" and "paper" afresh, and compare them with the unseen members."""
    seed = _checks.child_seed(models["learned"].seed, "report")
    found, speed_up = {}, {}
    for label, model in models.items():
        starts = trials.starts(model, _checks.child_seed(seed, label))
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
