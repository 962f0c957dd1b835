"""Table 3: the multipliers as the full model grows."""

import itertools
import math

import xarray as xr

from leastbias.reproduction import blocks, drawing, equilibrium, paper
from leastbias.reproduction.report import Cell, Picture, Section, Table
from leastbias.reproduction.scales import Scale, sampling_seconds
from leastbias.reproduction.stage import Results, Stage
from leastbias.reproduction.verdicts import Check, Claim, between

_STAGE_OF = {36: "small", 72: "small", 144: "small", 288: "full", 576: "largest"}
_QUADRATIC = ["H^2", "J2^2", "H*J2"]


def fit_at_size(*, vortices: int, observed: dict, samples: int, seed: int) -> xr.Dataset:
    return equilibrium.fit_multipliers(**observed[str(vortices)], samples=samples, seed=seed)


def _full_model(results: Results, vortices: int) -> xr.Dataset:
    return results[_STAGE_OF[vortices]].sel(vortices=vortices, energy=0)


def stages(scale: Scale) -> list[Stage]:
    return [
        equilibrium.full_stage("full", scale.full, [288], [0]),
        equilibrium.full_stage("small", scale.full, [36, 72, 144], [0]),
        equilibrium.full_stage("largest", scale.largest, [576], [0]),
        Stage(
            "fits-by-size",
            fit_at_size,
            {"vortices": paper.SIZES},
            {"samples": scale.fit_samples},
            2 * sampling_seconds(scale.fit_samples),
            lambda results: {
                "observed": {
                    str(n): equilibrium.observations(_full_model(results, n)) for n in paper.SIZES
                }
            },
        ),
    ]


def section(results: Results, scale: Scale) -> Section:
    fits = results["fits-by-size"].transpose("vortices", "observable")
    values, errors = fits["multiplier"].to_pandas(), fits["multiplier_error"].to_pandas()

    def falls(names: list[str]) -> list[Check]:
        return [
            between(
                f"fall in |multiplier| of {paper.SYMBOLS[name]}, from {small} to {large} vortices",
                abs(values[name][small]) - abs(values[name][large]),
                math.hypot(errors[name][small], errors[name][large]),
                low=0,
            )
            for name in names
            for small, large in itertools.pairwise(paper.SIZES)
        ]

    figure, (row,) = drawing.panels(1, 3, height=2.8)
    for axes, name in zip(row, _QUADRATIC, strict=True):
        theirs = [abs(paper.named(one)[name]) for one in paper.MULTIPLIERS_BY_SIZE.values()]
        axes.loglog(paper.SIZES, theirs, "s--", color=drawing.RED, label="paper", fillstyle="none")
        axes.errorbar(
            paper.SIZES, values[name].abs(), errors[name], fmt="o-", c=drawing.BLUE, label="ours"
        )
        axes.set_xticks(paper.SIZES, map(str, paper.SIZES))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="vortices", ylabel=f"|multiplier| of {paper.SYMBOLS[name]}")
    drawing.legend(figure)

    symbols = list(paper.SYMBOLS.values())
    multipliers = {
        str(n): list(map(Cell, values.loc[n], errors.loc[n], paper.MULTIPLIERS_BY_SIZE[n]))
        for n in paper.SIZES
    }
    means = {
        str(n): list(map(Cell, *blocks.average(_full_model(results, n)["moments"])))
        for n in paper.SIZES
    }
    return Section(
        "Table 3: the size of the full model",
        [
            f"Full models at H = 0 and J = 0 make {scale.full}; that of 576 vortices makes "
            f"{scale.largest}. With 36 vortices the weak ones cannot balance every momentum of the "
            "strong ones, as the paper notes."
        ],
        [
            Claim("The multiplier of H² falls as the full model grows.", falls(["H^2"])),
            Claim("Those of |J|⁴ and H|J|² shrink too.", falls(_QUADRATIC[1:])),
        ],
        [
            Table("table-3", "Table 3, the multipliers.", ["Vortices", *symbols], multipliers),
            Picture("sizes", "The quadratic multipliers, with one standard error.", figure),
            Table(
                "table-3-means",
                "The means that they are fitted to, which the paper does not give.",
                ["Vortices", *(f"⟨{symbol}⟩" for symbol in symbols)],
                means,
            ),
        ],
        equilibrium.infeasible(fits, "vortices", "{} vortices"),
    )
