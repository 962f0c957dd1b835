"""Beyond the paper: a learned model of the strong vortices, beside the paper's."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

import leastbias as lb
from leastbias.reproduction import drawing, equilibrium, paper
from leastbias.reproduction.histograms import ENERGIES
from leastbias.reproduction.report import Cell, Picture, Section, Table
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import Runs, Scale
from leastbias.reproduction.stage import Results, Stage
from leastbias.reproduction.verdicts import Claim, between

_CURVES = ["position autocorrelation", "H autocorrelation", "like separations"]
_STYLES = {
    "reference": drawing.STYLES["full"],
    "paper": drawing.STYLES[paper.FIELD] | {"label": "paper's model"},
    "learned": {"label": "learned model", "color": drawing.BLUE},
}
_HELD_OUT = 1 / 3
_TRIALS = 100  # about how many runs of the small model a fit and its report come to


def run_reference(*, energy: int, batch: int, runs: dict, store: RunStore, seed: int) -> xr.Dataset:
    run = equilibrium.run_full_model(paper.FULL_SIZE, energy, Runs(**runs), seed, store)
    return run[["position"]].reset_coords(drop=True).drop_attrs()


def fit(*, energy: int, paths: xr.DataArray, members: int, seed: int) -> xr.Dataset:
    """Return the curves and the distances in the report of a learned model."""
    batches = paths.sel(energy=energy, drop=True).transpose("batch", "member", ...)
    positions = batches.dims[1:], np.concatenate(batches.to_numpy())
    reference = xr.Dataset({"position": positions}, {"time": paths["time"]})
    model = lb.learn(
        equilibrium.STRONG,
        reference,
        held_out=_HELD_OUT,
        members=members,
        seed=seed,
        progress=False,
    )
    assert model.report is not None
    return model.report.curves.assign(distance=model.report.table.rename_axis(columns="column"))


def stages(scale: Scale) -> list[Stage]:
    runs = scale.reference
    return [
        Stage(
            "references",
            run_reference,
            {"energy": ENERGIES, "batch": list(range(runs.batches))},
            {"runs": asdict(runs)},
            runs.seconds(paper.FULL_SIZE),
            streams=True,
        ),
        Stage(
            "learned",
            fit,
            {"energy": ENERGIES},
            {"members": scale.trial_members},
            _TRIALS * Runs(scale.trial_members, runs.duration, runs.dt, runs.save_every).seconds(),
            lambda results: {"paths": results["references"]["position"]},
        ),
    ]


def _picture(learned: xr.Dataset) -> Picture:
    figure, axes = drawing.panels(len(ENERGIES), len(_CURVES), height=2.2, sharex="col")
    for row, energy in zip(axes, ENERGIES, strict=True):
        for panel, name in zip(row, _CURVES, strict=True):
            curves = learned[name.replace(" ", "_")].sel(energy=energy)
            (along,) = set(curves.dims) - {"source"}
            for source, style in _STYLES.items():
                error = curves.sel(source="standard_error") * (source == "reference")
                mean = curves.sel(source=source).to_numpy()
                drawing.curve(panel, curves[along], mean, error.to_numpy(), **style)
            panel.set(
                title=name if energy == ENERGIES[0] else "",
                xlabel=along if energy == ENERGIES[-1] else "",
            )
        row[0].set(ylabel=f"full energy {energy}".replace("-", "−"))
    drawing.legend(figure)
    caption = "Both models against the held-out members, whose band is two standard errors."
    return Picture("learned", caption, figure)


def section(results: Results, scale: Scale) -> Section:
    learned = results["learned"]
    tables: dict[int, Any] = {
        energy: learned["distance"].sel(energy=energy).transpose("statistic", "column").to_pandas()
        for energy in ENERGIES
    }
    nearer = [
        between(
            f"the paper's distance less ours, in the {name} at energy {energy}",
            table["paper"][name] - table["learned"][name],
            table["noise_floor"][name],
            low=0,
        )
        for energy, table in tables.items()
        for name in _CURVES[:2]
    ]
    rows = {
        f"{energy}: {name}".replace("-", "−"): [Cell(round(x, 3), 0) for x in distances]
        for energy, table in tables.items()
        for name, *distances in table[["learned", "paper", "noise_floor"]].itertuples()
        if not name.startswith("mean")
    }
    return Section(
        "A learned model",
        [
            f"At each energy the full model makes {scale.reference}, from equilibrium. "
            "leastbias.learn fits a screened interaction and a thermostat to two thirds of them, "
            "and is judged on the rest. The paper's model has the same means, no screening, and "
            f"its own thermostat with ε = {paper.EPSILON:g} and γ = {paper.GAMMA:g}."
        ],
        [
            Claim(
                "A learned model moves more like the full one than the paper's does.",
                nearer,
                source="leastbias",
            )
        ],
        [
            _picture(learned),
            Table(
                "learned-distances",
                "Distances from the held-out members: the total variation between separations, and "
                "the largest gap between autocorrelations.",
                ["Full energy and statistic", "Learned", "Paper's", "Noise alone"],
                rows,
            ),
        ],
    )
