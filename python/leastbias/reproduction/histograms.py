"""Histograms of H, |J| and the separations of the strong vortices, in every model."""

from dataclasses import asdict

import numpy as np
import xarray as xr

import leastbias as lb
from leastbias.reproduction import blocks, drawing, equilibrium, paper
from leastbias.reproduction.equilibrium import STRONG
from leastbias.reproduction.report import Cell, Picture, Section, Table
from leastbias.reproduction.scales import Runs, Scale, sampling_seconds
from leastbias.reproduction.stage import Results, Stage
from leastbias.reproduction.verdicts import Check, Claim, between

ENERGIES = [-2, 0, 2]
INTEGRALS, SEPARATIONS = ["H", "|J|"], ["like", "opposite"]
TITLES = {
    "H": "H",
    "|J|": "|J|",
    "like": "like-signed separation",
    "opposite": "opposite-signed separation",
}
# The total variation distance up to which two histograms count as alike.
ALIKE = {"H": 0.1, "|J|": 0.1, "like": 0.025, "opposite": 0.025}


def run_reduced_model(*, energy: int, means: dict, runs: dict, seed: int) -> xr.Dataset:
    """Return the statistics of the strong vortices alone, at the observed ⟨H⟩ and ⟨|J|²⟩."""
    sizes, (h, j2) = Runs(**runs), means[str(energy)]
    start = STRONG.microcanonical(
        sizes.members, energy=h, momentum=(0, 0, np.sqrt(j2)), seed=seed, progress=False
    )
    run = lb.simulate(STRONG, start, progress=False, **sizes.options())
    # One member with a tight pair can outweigh all the rest, and the error then says so.
    variances = run["H"].var("time")
    spread = np.sqrt(variances.mean())
    return blocks.summarise(run).assign(
        energy_spread=spread,
        energy_spread_error=variances.std() / np.sqrt(sizes.members) / (2 * spread),
        momentum_change=abs(run["J"] - run["J"].isel(time=0)).max(),
    )


def sample_the_density(*, energy: int, multipliers: dict, samples: int, seed: int) -> xr.Dataset:
    if (fitted := multipliers[str(energy)]) is None:
        return blocks.missing()
    return blocks.summarise(
        lb.metropolis(STRONG, fitted, samples=samples, seed=seed, progress=False)
    )


def _observed_means(results: Results) -> dict[str, dict]:
    observed = {e: equilibrium.observations(equilibrium.full_model(results, e)) for e in ENERGIES}
    return {"means": {str(e): values["means"][:2] for e, values in observed.items()}}


def stages(scale: Scale) -> list[Stage]:
    return [
        *equilibrium.stages(scale),
        Stage(
            "reduced",
            run_reduced_model,
            {"energy": ENERGIES},
            {"runs": asdict(scale.reduced)},
            scale.reduced.seconds(),
            _observed_means,
        ),
        Stage(
            "metropolis",
            sample_the_density,
            {"energy": ENERGIES},
            {"samples": scale.metropolis_samples},
            sampling_seconds(2 * scale.metropolis_samples),
            equilibrium.fitted_multipliers,
        ),
    ]


def _shares(results: Results) -> dict[str, xr.DataArray]:
    corrected = results["corrected"]["shares"]
    return {
        "full": results["full"]["shares"].squeeze("vortices"),
        "reduced": results["reduced"]["shares"],
        **{field: corrected.sel(field=field) for field in (paper.FIELD, "strain")},
        "metropolis": results["metropolis"]["shares"],
    }


def _picture(results: Results, energy: int) -> Picture:
    figure, axes = drawing.panels(2, 2, height=2.5)
    for panel, (quantity, span) in zip(axes.flat, blocks.RANGES.items(), strict=True):
        edges = np.linspace(*span, blocks.BINS + 1)
        for model, shares in _shares(results).items():
            if model == "reduced" and quantity in INTEGRALS:
                h, j2 = blocks.average(results["reduced"]["moments"].sel(energy=energy))[0][:2]
                panel.axvline(h if quantity == "H" else np.sqrt(j2), **drawing.STYLES[model])
                continue
            density = shares.sel(energy=energy, quantity=quantity) / (edges[1] - edges[0])
            centres = (edges[1:] + edges[:-1]) / 2
            # The outer bins of H hold its tails.
            shown = slice(1, -1) if quantity == "H" else slice(None)
            mean, error = blocks.average(density.isel(bin=shown))
            drawing.curve(panel, centres[shown], mean, error, **drawing.STYLES[model])
        panel.set(xlabel=TITLES[quantity], ylabel="density", xlim=span, ylim=(0, None))
    drawing.legend(figure)
    caption = f"The strong vortices at a full energy of {energy}. Bands are two standard errors."
    return Picture(f"histograms-at-{energy}".replace("--", "-minus-"), caption, figure)


def section(results: Results, scale: Scale) -> Section:
    shares = _shares(results)

    def distance(a: str, b: str, energy: int, quantity: str) -> blocks.Distance:
        return blocks.distance(*(shares[m].sel(energy=energy, quantity=quantity) for m in (a, b)))

    def checks(
        a: str, b: str, energies: list[int], quantities: list[str], *, alike: bool = True
    ) -> list[Check]:
        return [
            between(
                f"distance in {TITLES[quantity]}, at energy {energy}",
                (found := distance(a, b, energy, quantity)).value,
                found.error,
                *((-np.inf, ALIKE[quantity]) if alike else (ALIKE[quantity], np.inf)),
                excess=found.floor,
            )
            for energy in energies
            for quantity in quantities
        ]

    reduced = results["reduced"]
    conserved = [
        *(
            between(
                f"standard deviation of H, at energy {energy}",
                reduced["energy_spread"].sel(energy=energy).item(),
                reduced["energy_spread_error"].sel(energy=energy).item(),
                high=0.01,
            )
            for energy in ENERGIES
        ),
        between("largest change in J", reduced["momentum_change"].max().item(), 0, high=1e-10),
    ]
    rows = {}
    for energy in ENERGIES:
        for model in list(shares)[1:]:
            found = [distance(model, "full", energy, quantity) for quantity in TITLES]
            rows[f"{energy}: {drawing.STYLES[model]['label']}"] = [Cell(*d[:2]) for d in found]
        rows[f"{energy}: noise alone"] = [Cell(float(f"{d.floor:.2g}"), 0) for d in found]
    return Section(
        "Histograms",
        [
            "The full and corrected models are the runs of Table 1. The reduced model is the "
            f"strong vortices alone, at the observed ⟨H⟩ and ⟨|J|²⟩, in {scale.reduced}. "
            f"Metropolis draws {scale.metropolis_samples:,} samples of the least-biased density.",
            f"The distance between two histograms of {blocks.BINS // 2} bins is their total "
            "variation: 0 if they are equal and 1 if they do not overlap. Noise raises it, so it "
            "counts as large only after what noise alone would give is taken off.",
        ],
        [
            Claim("The reduced model keeps H to about 10⁻³, and J to rounding error.", conserved),
            Claim(
                "The reduced model's separations are biased.",
                checks("reduced", "full", ENERGIES, ["like"], alike=False),
                "The paper has one run, whose starting state it does not give. Our ensemble "
                "averages over states with the observed ⟨H⟩ and ⟨|J|²⟩. Its bias stands above the "
                "noise, but not above the distance that counts as alike for the other models.",
                disputed=True,
            ),
            Claim(
                "The thermostat samples the least-biased density, as Metropolis does.",
                checks(paper.FIELD, "metropolis", ENERGIES, list(TITLES)),
            ),
            Claim(
                "That density has the full model's distributions of H and |J| at every energy.",
                checks("metropolis", "full", ENERGIES, INTEGRALS),
            ),
            Claim(
                "It has the full model's separations at negative and moderate energies.",
                checks("metropolis", "full", [-2, 0], SEPARATIONS),
            ),
            Claim(
                "At high energy its separations are biased.",
                checks("metropolis", "full", [2], ["like"], alike=False),
                "The weak vortices change how the strong ones attract each other, which no "
                "function of H and J can express. leastbias.learn fits a screening for that.",
            ),
            Claim(
                "The default thermostat samples the least-biased density too.",
                checks("strain", "metropolis", ENERGIES, list(TITLES)),
                source="leastbias",
            ),
        ],
        [
            *(_picture(results, energy) for energy in ENERGIES),
            Table(
                "histogram-distances",
                "Distances from the full model. The last row of each energy is that of Metropolis "
                "if its density were the full model's.",
                ["Full energy and model", "H", "|J|", "Like-signed", "Opposite-signed"],
                rows,
            ),
        ],
        equilibrium.infeasible(
            results["fits"].sel(energy=ENERGIES), "energy", "a full energy of {}"
        ),
    )
