"""Tables 1 and 2: observed means, their multipliers, and the corrected model's means."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from leastbias.reproduction import blocks, equilibrium, paper
from leastbias.reproduction.report import Cell, Section, Table
from leastbias.reproduction.scales import Scale
from leastbias.reproduction.stage import Results
from leastbias.reproduction.verdicts import Check, Claim, agrees, between

stages = equilibrium.stages

SYMBOLS = list(paper.SYMBOLS.values())
MEANS = [f"⟨{symbol}⟩" for symbol in SYMBOLS]
NEAR_THE_PAPER = {"H": 0.06, "J2": 0.35}
# A miss that would matter: about a tenth of the spread of each observable.
RESOLUTION = [0.03, 0.4, 0.03, 6.0, 0.3]


def section(results: Results, scale: Scale) -> Section:
    fits = results["fits"]

    def observed(energy: int) -> tuple[np.ndarray, np.ndarray]:
        return blocks.average(equilibrium.full_model(results, energy)["moments"])

    def corrected(field: str) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
        moments = results["corrected"]["moments"].sel(field=field)
        return lambda energy: blocks.average(moments.sel(energy=energy))

    def multipliers(energy: int) -> tuple[xr.DataArray, xr.DataArray]:
        return fits["multiplier"].sel(energy=energy), fits["multiplier_error"].sel(energy=energy)

    def table(
        name: str, caption: str, header: list[str], ours: Callable, theirs: dict | None
    ) -> Table:
        rows = {
            f"{energy}".replace("-", "−"): [
                Cell(float(value), float(error), theirs[energy][k] if theirs else None)
                for k, (value, error) in enumerate(zip(*ours(energy), strict=True))
            ]
            for energy in paper.ENERGIES
        }
        return Table(name, caption, ["Full energy", *header], rows)

    def meets_its_observations(field: str) -> list[Check]:
        checks = []
        for energy in paper.ENERGIES:
            run, fit = results["corrected"].sel(field=field, energy=energy), fits.sel(energy=energy)
            means, errors = blocks.average_of_target(run, fit["spread"])
            # The observations are the target as they stand, so their own errors do not count.
            errors = np.hypot(errors, fit["fit_error"].to_numpy())
            misses = zip(MEANS, means - observed(energy)[0], errors, RESOLUTION, strict=True)
            checks += [
                agrees(f"{name} − observed, at energy {energy}", miss, error, resolution=size)
                for name, miss, error, size in misses
            ]
        return checks

    near_the_paper = [
        between(
            f"{MEANS[k]} − the paper's, at energy {energy}",
            observed(energy)[0][k] - paper.OBSERVED[energy][k],
            observed(energy)[1][k],
            -within,
            within,
        )
        for k, within in enumerate(NEAR_THE_PAPER.values())
        for energy in paper.ENERGIES
    ]
    quadratic_terms_matter = [
        between(
            f"multiplier of {SYMBOLS[k]} times the paper's sign, at energy {energy}",
            multipliers(energy)[0][k].item() * np.sign(paper.MULTIPLIERS[energy][k]),
            multipliers(energy)[1][k].item(),
            low=0,
        )
        for energy in paper.ENERGIES[1:]
        for k in (2, 3, 4)
    ]
    return Section(
        "Tables 1 and 2: means and multipliers",
        [
            f"The full model has 288 vortices and J = 0. At each energy it makes {scale.full}, "
            "from independent microcanonical states, and only the 8 strong vortices are observed. "
            + (
                "Runs this short add little to their first states: these are ensemble means, where "
                "the paper has the time means of one long run. The two agree if the full model is "
                "ergodic, which the adaptive experiment checks at one energy."
                if scale.full.duration < 1
                else "Unlike the paper, we hold the energy, which would otherwise drift."
            ),
            "The multipliers are fitted to our own means. The corrected model makes "
            f"{scale.paper_thermostat} with the paper's thermostat ({paper.FIELD}, "
            f"ε = {paper.EPSILON:g}, γ = {paper.GAMMA:g}), and {scale.default_thermostat} with our "
            "default (strain, ε = 0.5, γ = 1). "
            "Each run starts from a draw of the target, so this shows that a thermostat keeps the "
            "target. The adaptive runs show whether it can reach it.",
        ],
        [
            Claim(
                "The full model's ⟨H⟩ and ⟨|J|²⟩ are within 0.06 and 0.35 of Table 1.",
                near_the_paper,
                "The paper gives no errors, and calls its energies approximate. At its time step "
                "the energy of 288 vortices drifts by tenths over such a run, which may be why its "
                "⟨H⟩ tends to lie below ours. Its ⟨H²⟩ does too at positive energies, which makes "
                "its multiplier of H² larger.",
            ),
            Claim(
                "The three quadratic observables matter at all but the lowest energy.",
                quadratic_terms_matter,
            ),
            Claim(
                "The corrected model has the observed means.",
                meets_its_observations(paper.FIELD),
                "The paper's own ⟨H⟩ misses by up to 0.07. Its thermostat takes thousands of time "
                "units to change H, so one run holds few independent values of it.",
            ),
            Claim(
                "With the default thermostat it has them too.",
                meets_its_observations("strain"),
                "This takes the paper's step for its reduced model. A step of 0.02 would "
                "leave ⟨H²⟩ about 6% low at energy −2, where opposite-signed pairs are tight.",
                source="leastbias",
            ),
        ],
        [
            table(
                "table-1-full",
                "Table 1, the full model. The paper prints the last two columns swapped.",
                MEANS,
                observed,
                paper.OBSERVED,
            ),
            table(
                "table-2",
                "Table 2, the multipliers. The observables are strongly correlated, so multipliers "
                "that differ much can give nearly the same density.",
                SYMBOLS,
                multipliers,
                paper.MULTIPLIERS,
            ),
            table(
                "table-1-corrected",
                "Table 1, the corrected model with the paper's thermostat.",
                MEANS,
                corrected(paper.FIELD),
                paper.CORRECTED,
            ),
            table(
                "table-1-default",
                "The corrected model with the default thermostat.",
                MEANS,
                corrected("strain"),
                None,
            ),
        ],
        equilibrium.infeasible(fits, "energy", "a full energy of {}"),
    )
