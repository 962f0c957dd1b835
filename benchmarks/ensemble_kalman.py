"""The model time that `correct` needs for a DrivenSystem, beside ensemble Kalman inversion (EKI).

The peer is the ES-MDA of iterative_ensemble_smoother, with the same forcing patterns and noise. It
gets a share of the model time that `correct` used, and a prior whose forcings are about a tenth of
the flow. Each result is judged by one long, fresh run: the figure is its largest miss of a mean, in
standard deviations, and the worst of three seeds.
"""

import runpy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from iterative_ensemble_smoother import ESMDA

import leastbias as lb
from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._support.work import Work

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = (201, 202, 203)
SHAPES = ((32, 20), (128, 10))  # EKI's members and iterations
SHARES = (0.1, 1.0)


def ensemble_of(model: lb.Model, members: int, seed: int) -> ForcedEnsemble:
    assert isinstance(model.system, lb.DrivenSystem)
    ensemble = ForcedEnsemble(model.system, Work(seed, 2, False))
    ensemble.restart(members)
    return ensemble


def invert(model: lb.Model, budget: float, members: int, iterations: int, seed: int) -> np.ndarray:
    """Return the mean multipliers that ES-MDA finds."""
    rng, names, ensemble = (
        np.random.default_rng(seed),
        list(model.observed),
        ensemble_of(model, members, seed),
    )
    unforced = model.thermostat().changed(dict.fromkeys(names, 0.0))
    pushes = (
        ensemble.system.dynamics.pushes(unforced, ensemble.rows, np.tile(unit, (members, 1)))
        for unit in np.eye(len(names))
    )
    sizes = [np.sqrt(np.mean((push / unforced.scales.spread) ** 2)) for push in pushes]
    span = budget / members / (iterations + 1)
    run = partial(ensemble.run, unforced, names, settle=span / 4, span=3 * span / 4)
    # With this inflation, each step is one of ensemble Kalman inversion under the means' own noise.
    noise = np.cov(run().means.T) / iterations
    smoother = ESMDA(noise, np.array(list(model.observed.values())), alpha=iterations, seed=seed)
    multipliers = 0.1 * model.system.rate * rng.standard_normal((members, len(names))) / sizes
    for _ in range(iterations):
        found = run(probes=multipliers)
        kept = np.resize(np.flatnonzero(found.sound), members)
        smoother.prepare_assimilation(Y=found.means[kept].T, truncation=1.0)
        multipliers = smoother.assimilate_batch(X=multipliers[kept].T).T
    return multipliers.mean(axis=0)


def miss(model: lb.Model, multipliers: Any, seed: int) -> float:
    names, rate = list(model.observed), model.system.rate
    forcing = model.thermostat().changed(dict(zip(names, multipliers, strict=True)))
    found = ensemble_of(model, 256, seed).run(forcing, names, settle=100 / rate, span=800 / rate)
    misses = found.means[found.sound].mean(axis=0) - list(model.observed.values())
    return float(np.max(np.abs(misses) / np.sqrt(found.covariance.diagonal())))


def main() -> None:
    lorenz, modes = (
        runpy.run_path(str(EXAMPLES / f"{k}.py")) for k in ("lorenz96", "kuramoto_sivashinsky")
    )
    cases = {
        "Lorenz 96": (lorenz["coarse"](), {"X": 3.77, "X2": 39.9}),
        "Kuramoto–Sivashinsky": (modes["five_modes"]("jax"), {"energy": modes["ENERGIES"]}),
    }
    print("| Model | Method | Model time | Largest miss |")
    for name, (system, observed) in cases.items():
        rows: dict[str, list[tuple[float, float]]] = {}
        for seed in SEEDS:
            model = lb.correct(system, observed, samples=20_000, seed=seed)
            spent = model.fit.model_time
            results = {"correct": (spent, list(model.multipliers.values()))}
            for share in SHARES:
                for members, iterations in SHAPES:
                    found = invert(model, share * spent, members, iterations, seed)
                    results[f"EKI, {members} × {iterations}, {share:.0%}"] = (
                        share * spent,
                        found.tolist(),
                    )
            for method, (time, multipliers) in results.items():
                rows.setdefault(method, []).append((time, miss(model, multipliers, seed + 50)))
        for method, figures in rows.items():
            time, worst = np.max(figures, axis=0)
            print(f"| {name} | {method} | {time:.2g} | {worst:.3f} |", flush=True)


if __name__ == "__main__":
    main()
