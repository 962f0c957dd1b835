"""The method from end to end: observe a full model, fit multipliers, run the corrected model.

The tables and the histograms share these stages.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

import leastbias as lb
from leastbias.reproduction import blocks, paper
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import ENERGY_HELD_WITHIN, SWEEPS, Runs, Scale, sampling_seconds
from leastbias.reproduction.stage import Results, Stage

STRONG = lb.PointVortices(paper.STRONG)


def run_full_model(
    vortices: int, energy: float, runs: Runs, seed: int, store: RunStore
) -> xr.Dataset:
    """Return the strong vortices' paths in a full model at this energy and J = 0."""
    system = lb.PointVortices(paper.circulations(vortices))
    start = system.microcanonical(
        runs.members, energy=energy, sweeps=SWEEPS, seed=seed, progress=False
    )
    return store.simulate(
        system, start, hold_energy=ENERGY_HELD_WITHIN, keep=range(8), seed=seed, **runs.options()
    )


def observe_full_model(
    *, vortices: int, energy: float, batch: int, runs: dict, store: RunStore, seed: int
) -> xr.Dataset:
    """Return the statistics of one batch, which differs from the others by its seed."""
    return blocks.summarise(run_full_model(vortices, energy, Runs(**runs), seed, store))


def fit_multipliers(means: list, covariance: list, samples: int, seed: int) -> xr.Dataset:
    """Return multipliers and their errors for observed means, or NaN if no density has them."""
    multipliers = errors = noise = deviations = np.full(len(means), np.nan)
    try:
        model = lb.correct(STRONG, paper.named(means), samples=samples, seed=seed, progress=False)
    except lb.InfeasibleError:
        pass
    else:
        assert model.fit is not None
        multipliers = np.array([model.multipliers[name] for name in paper.OBSERVABLES])
        prior = blocks.observables(STRONG, STRONG.uniform(samples, seed=seed))
        spread = np.cov(prior.T, aweights=softmax(-prior @ multipliers))
        # The means' slope in λ is minus their covariance, so its inverse carries errors over to λ.
        fit_covariance, inverse = spread / model.fit.effective_samples, np.linalg.inv(spread)
        errors = np.sqrt(np.diag(inverse @ (np.array(covariance) + fit_covariance) @ inverse))
        noise, deviations = np.sqrt(np.diag(fit_covariance)), np.sqrt(np.diag(spread))
    columns = {
        "multiplier": multipliers,
        "multiplier_error": errors,
        "fit_error": noise,
        "spread": deviations,
    }
    return xr.Dataset(
        {name: ("observable", values) for name, values in columns.items()},
        {"observable": paper.OBSERVABLES},
    )


def observations(full: xr.Dataset) -> dict[str, list]:
    """Return the means of a full model, and their covariance, for `fit_multipliers`."""
    rows = blocks.pooled(full["moments"])
    return {
        "means": rows.mean(axis=0).tolist(),
        "covariance": (np.cov(rows.T) / len(rows)).tolist(),
    }


def fit_at_energy(*, energy: int, observed: dict, samples: int, seed: int) -> xr.Dataset:
    return fit_multipliers(**observed[str(energy)], samples=samples, seed=seed)


def run_corrected_model(
    *, energy: int, field: str, multipliers: dict, runs: dict, store: RunStore, seed: int
) -> xr.Dataset:
    """Return the statistics of the thermostatted strong vortices, started in their target."""
    if (fitted := multipliers[str(energy)]) is None:
        return blocks.missing()
    sizes = Runs(**runs[field])
    draws = lb.metropolis(
        STRONG, fitted, samples=sizes.members, members=sizes.members, seed=seed, progress=False
    )
    run = store.simulate(
        STRONG,
        draws["position"].isel(time=0).to_numpy(),
        thermostat=lb.Thermostat(fitted, field=field),  # double_bracket has the paper's ε and γ
        seed=seed,
        **sizes.options(),
    )
    return blocks.summarise(run)


def fitted_multipliers(results: Results) -> dict[str, Any]:
    rows = results["fits"]["multiplier"].transpose("energy", "observable").to_pandas()
    return {
        "multipliers": {str(e): None if r.isna().any() else r.to_dict() for e, r in rows.iterrows()}
    }


def full_stage(name: str, runs: Runs, sizes: list[int], energies: list[int]) -> Stage:
    return Stage(
        name,
        observe_full_model,
        {"vortices": sizes, "energy": energies, "batch": list(range(runs.batches))},
        {"runs": asdict(runs)},
        lambda point: runs.seconds(point["vortices"]),
        streams=True,
        expected=("the weak vortices",),  # cannot balance the strong ones, with 36 in all
    )


def full_model(results: Results, energy: int) -> xr.Dataset:
    return results["full"].sel(vortices=paper.FULL_SIZE, energy=energy)


def stages(scale: Scale) -> list[Stage]:
    runs = {paper.FIELD: scale.paper_thermostat, "strain": scale.default_thermostat}
    return [
        full_stage("full", scale.full, [paper.FULL_SIZE], paper.ENERGIES),
        Stage(
            "fits",
            fit_at_energy,
            {"energy": paper.ENERGIES},
            {"samples": scale.fit_samples},
            sampling_seconds(scale.fit_samples),
            lambda results: {
                "observed": {str(e): observations(full_model(results, e)) for e in paper.ENERGIES}
            },
        ),
        Stage(
            "corrected",
            run_corrected_model,
            {"energy": paper.ENERGIES, "field": list(runs)},
            {"runs": {field: asdict(sizes) for field, sizes in runs.items()}},
            lambda point: runs[point["field"]].seconds(),
            fitted_multipliers,
            streams=True,
        ),
    ]


def infeasible(fits: xr.Dataset, dimension: str, wording: str) -> list[str]:
    """Return a notice for each fit that found no density. `wording` names a point, as "H = {}"."""
    return [
        f"No density of least bias has the means observed with {wording.format(label)}, so what "
        "depends on it is left out. Noisy means can call for a negative multiplier of H², whose "
        "density has no finite integral; a larger scale has less noise."
        for label in fits[dimension].to_numpy()
        if fits["multiplier"].sel({dimension: label}).isnull().any()
    ]
