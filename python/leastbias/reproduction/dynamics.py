"""Autocorrelation and diffusivity: how much the thermostat disturbs the motion."""

import itertools
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

import leastbias as lb
from leastbias.reproduction import blocks, drawing, paper
from leastbias.reproduction.equilibrium import STRONG
from leastbias.reproduction.report import Cell, Picture, Section, Table
from leastbias.reproduction.scales import ENERGY_HELD_WITHIN, SWEEPS, Runs, Scale
from leastbias.reproduction.stage import Results, Stage
from leastbias.reproduction.verdicts import Check, Claim, between

MULTIPLIERS = paper.named(paper.MULTIPLIERS[0])
EPSILONS = {"1": 1.0, "√10": 10**0.5, "10": 10.0}
GAMMAS = {0.1: "-.", 1.0: "-", 10.0: "--"}  # with the paper's line styles
DIFFUSION = 0.05  # of the Langevin run, whose diffusivity is then of the others' size
SHORTEST_LAG, LONGEST_LAG = 0.01, 24.0
LAGS = [1, 2, 4, 8, 16]  # of the table and the checks
STORED_LAGS = np.unique([*np.geomspace(SHORTEST_LAG, LONGEST_LAG, 70).round(2), *LAGS, 12])


def _name(epsilon: str, gamma: float) -> str:
    return f"ε = {epsilon}, γ = {gamma:g}"


THERMOSTATS: dict[str, lb.Thermostat | lb.Langevin | None] = {
    "reduced": None,
    **{
        _name(name, gamma): lb.Thermostat(
            MULTIPLIERS, field=paper.FIELD, epsilon=value, gamma=gamma
        )
        for name, value in EPSILONS.items()
        for gamma in GAMMAS
    },
    "strain": lb.Thermostat(MULTIPLIERS),
    "langevin": lb.Langevin(MULTIPLIERS, diffusion=DIFFUSION),
}
GRID = [_name(epsilon, gamma) for epsilon in EPSILONS for gamma in GAMMAS]


def _curves(system: lb.PointVortices, start: np.ndarray, runs: Runs, **options: Any) -> xr.Dataset:
    """Return each member's curves (member, lag)."""
    run = lb.simulate(system, start, keep=range(8), progress=False, **runs.options(), **options)
    k = lb.stats.diffusivity(run, max_lag=LONGEST_LAG, by_member=True)
    k = k.sel(lag=STORED_LAGS, method="nearest").assign_coords(lag=STORED_LAGS)
    # On the unit sphere this is stats.autocorrelation, without a second transform.
    return xr.Dataset({"diffusivity": k, "autocorrelation": 1 - 3 * k * k["lag"]})


def run_full_model(*, batch: int, runs: dict, seed: int) -> xr.Dataset:
    """Place the strong vortices uniformly, and the weak ones so that H = 0 and J = 0."""
    system, sizes = lb.PointVortices(paper.circulations(paper.FULL_SIZE)), Runs(**runs)
    start = system.microcanonical(
        sizes.members, energy=0, held=range(8), sweeps=SWEEPS, seed=seed, progress=False
    )
    return _curves(system, start, sizes, hold_energy=ENERGY_HELD_WITHIN)


def run_small_model(*, model: str, batch: int, runs: dict, seed: int) -> xr.Dataset:
    """Every model starts from the same placements, which takes noise out of their differences."""
    sizes = Runs(**runs)
    start = STRONG.uniform(sizes.members, seed=batch)
    return _curves(STRONG, start, sizes, thermostat=THERMOSTATS[model], seed=seed)


def stages(scale: Scale) -> list[Stage]:
    full, small = scale.full_paths, scale.small_paths
    return [
        Stage(
            "full-paths",
            run_full_model,
            {"batch": list(range(full.batches))},
            {"runs": asdict(full)},
            full.seconds(paper.FULL_SIZE),
        ),
        Stage(
            "small-paths",
            run_small_model,
            {"model": list(THERMOSTATS), "batch": list(range(small.batches))},
            {"runs": asdict(small)},
            small.seconds(),
        ),
    ]


def _style(model: str) -> dict[str, Any]:
    if model not in GRID:
        return drawing.STYLES[model]
    row, column = divmod(GRID.index(model), len(GAMMAS))
    colour = (drawing.ORANGE, drawing.RED, drawing.PURPLE)[row]
    return {"label": model, "color": colour, "linestyle": [*GAMMAS.values()][column], "lw": 1.1}


def _pictures(curves: dict[str, xr.Dataset]) -> list[Picture]:
    def draw(axes: Any, statistic: str, models: list[str]) -> None:
        for model in models:
            mean, error = blocks.average(curves[model][statistic])
            band = error if model == "full" else 0 * error
            drawing.curve(axes, curves[model]["lag"], mean, band, **_style(model))
        axes.set(xlabel="lag τ", ylabel=statistic)

    beside = ["full", "reduced", "strain"]
    first, (row,) = drawing.panels(1, 3, height=3.6, sharey=True)
    second, grid = drawing.panels(2, 2, height=3.2)
    for left, right, epsilon in zip(row, grid.flat, EPSILONS, strict=False):
        for axes, statistic in ((left, "autocorrelation"), (right, "diffusivity")):
            draw(axes, statistic, [*beside, *(_name(epsilon, gamma) for gamma in GAMMAS)])
            axes.set(title=f"ε = {epsilon}", xlim=(0, LONGEST_LAG))
            axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        left.label_outer()
    draw(grid[1, 1], "diffusivity", [*beside, *GRID, "langevin"])
    grid[1, 1].set(xscale="log", yscale="log", title="all, on logarithmic axes")
    drawing.legend(first, 4)
    drawing.legend(second, 5)
    band = "The band about the full model is two standard errors."
    return [
        Picture(
            "autocorrelation", f"Autocorrelation of the strong vortices' positions. {band}", first
        ),
        Picture("diffusivity", f"Diffusivity of the strong vortices. {band}", second),
    ]


def section(results: Results, scale: Scale) -> Section:
    curves = {"full": results["full-paths"]}
    curves |= {model: results["small-paths"].sel(model=model) for model in THERMOSTATS}
    labels = {model: _style(model)["label"] for model in curves}

    def at(model: str, lag: float, statistic: str = "diffusivity") -> xr.DataArray:
        return curves[model][statistic].sel(lag=lag)

    def less(a: str, b: str, statistic: str) -> xr.Dataset:
        first, second = curves[a][statistic], curves[b][statistic]
        paired = "full" not in (a, b)
        value, error = (
            blocks.average(first - second) if paired else blocks.difference(first, second)
        )
        return xr.Dataset({"value": ("lag", value), "error": ("lag", error)}, {"lag": STORED_LAGS})

    def alike(a: str, b: str) -> list[Check]:
        gaps = less(a, b, "autocorrelation")
        return [
            between(
                f"autocorrelation at lag {lag}: {labels[a]} less {labels[b]}",
                gaps["value"].sel(lag=lag).item(),
                gaps["error"].sel(lag=lag).item(),
                low=-0.1,
                high=0.1,
            )
            for lag in LAGS
        ]

    def slope(model: str, lags: tuple[float, float], expected: float) -> Check:
        # Each member has its own slope, or one very close pair would outweigh all the rest.
        rise = np.log(at(model, lags[1]) / at(model, lags[0])) / np.log(lags[1] / lags[0])
        value, error = map(float, blocks.average(rise))
        label = f"slope from lag {lags[0]:g} to {lags[1]:g}: {labels[model]}"
        return between(label, value, error, expected - 0.25, expected + 0.25)

    def gap(a: str, b: str) -> tuple[float, float]:
        gaps = abs(less(a, b, "diffusivity").sel(lag=slice(0.25, None)))
        widest = gaps.isel(gaps["value"].argmax(...))
        return widest["value"].item(), widest["error"].item()

    def exceeds(label: str, a: tuple[float, float], b: tuple[float, float]) -> Check:
        return between(label, a[0] - b[0], np.hypot(a[1], b[1]), low=0)

    effect = {epsilon: gap(_name(epsilon, 0.1), _name(epsilon, 10)) for epsilon in EPSILONS}
    nearest = min(GRID, key=lambda model: gap(model, "full"))
    shortest, longest = (SHORTEST_LAG, 2 * SHORTEST_LAG), (LONGEST_LAG / 2, LONGEST_LAG)
    rows = {
        labels[model]: [
            Cell(*map(float, blocks.average(values)))
            for values in (*(at(model, lag, "autocorrelation") for lag in LAGS), at(model, 2))
        ]
        for model in curves
    }
    return Section(
        "Autocorrelation and diffusivity",
        [
            "As in the paper, the strong vortices start from uniform placements, the full model "
            "has H = 0 and J = 0, and the thermostats take the multipliers of the paper's Table 2. "
            f"The full model makes {scale.full_paths}, and each small one {scale.small_paths}. The "
            "paper does not give the length of its runs. The uniform start is not an equilibrium, "
            f"so the curves depend a little on that length. Langevin's κ is {DIFFUSION:g}."
        ],
        [
            Claim(
                "With ε = 1 the motion is near the reduced model's, whatever γ is.",
                [c for gamma in GAMMAS for c in alike(_name("1", gamma), "reduced")],
            ),
            Claim(
                "The larger ε is, the more the diffusivity depends on γ.",
                [
                    exceeds(f"effect of γ at ε = {b}, less that at ε = {a}", effect[b], effect[a])
                    for a, b in itertools.pairwise(EPSILONS)
                ],
                "The effect is the widest gap between γ = 0.1 and γ = 10, at lags from 0.25 on.",
            ),
            Claim(
                "Some ε and γ bring the diffusivity nearer to the full model's.",
                [
                    exceeds(
                        f"gap of the reduced model, less that of {nearest}",
                        gap("reduced", "full"),
                        gap(nearest, "full"),
                    )
                ],
                "A gap is the widest at lags from 0.25 on.",
            ),
            Claim(
                "At short lags the diffusivity is linear in the lag, where Langevin's is constant.",
                [*(slope(model, shortest, 1) for model in GRID), slope("langevin", shortest, 0)],
            ),
            Claim(
                "At long lags it falls as the inverse of the lag.",
                [slope(model, longest, -1) for model in GRID],
            ),
            Claim(
                "The default thermostat, untuned, is near the full model's autocorrelation.",
                alike("strain", "full"),
                source="leastbias",
            ),
        ],
        [
            *_pictures(curves),
            Table(
                "dynamics",
                "Autocorrelation ν and diffusivity K at some lags. The paper gives only curves.",
                ["Model", *(f"ν({lag})" for lag in LAGS), "K(2)"],
                rows,
            ),
        ],
    )
