"""The model time that `correct` needs for a DrivenSystem, beside ensemble Kalman inversion (EKI).

Both have the same forcing patterns and noise. EKI gets a share of the model time that `correct`
used, and a prior whose forcings are about a tenth of the flow. Each result is judged by one long,
fresh run: the figure is its largest miss of a mean, in standard deviations, and the worst of three
seeds.
"""

import runpy
from pathlib import Path
from typing import Any

import numpy as np

import leastbias as lb
from leastbias._methods.driven.ensemble import Ensemble

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = (201, 202, 203)
SHAPES = ((32, 20), (128, 10))  # EKI's members and iterations
SHARES = (0.1, 1.0)


def invert(model: lb.Model, budget: float, members: int, iterations: int, seed: int) -> np.ndarray:
    """Return the mean strengths that EKI with perturbed observations finds."""
    system: Any = model.system
    rng, targets = np.random.default_rng(seed), np.array(list(model.observed.values()))
    drive, states = system.thermostat(model.multipliers), system.draw_start(members, seed)
    patterns = (
        system.forcing(drive, states, np.tile(unit, (members, 1))) for unit in np.eye(len(targets))
    )
    sizes = [np.sqrt(np.mean((one.reshape(members, -1) / drive.spread) ** 2)) for one in patterns]
    ensemble, span = (
        Ensemble(system, list(model.observed), states, seed, 2),
        budget / members / (iterations + 1),
    )
    timing = {"settle": span / 4, "span": 3 * span / 4}
    noise = np.cov(ensemble.run(drive, np.zeros((members, len(targets))), **timing).means.T)
    strengths = 0.1 * system.rate * rng.standard_normal((members, len(targets))) / sizes
    for _ in range(iterations):
        found = ensemble.run(drive, strengths, **timing)
        kept = np.resize(np.flatnonzero(found.sound), members)
        strengths, means = strengths[kept], found.means[kept]
        cross = (
            (strengths - strengths.mean(axis=0)).T @ (means - means.mean(axis=0)) / (members - 1)
        )
        misses = rng.multivariate_normal(targets, noise, members) - means
        strengths = strengths + (cross @ np.linalg.solve(np.cov(means.T) + noise, misses.T)).T
    return strengths.mean(axis=0)


def miss(model: lb.Model, strengths: Any, seed: int) -> float:
    system: Any = model.system
    ensemble = Ensemble(system, list(model.observed), system.draw_start(256, seed), seed, 2)
    drive = system.thermostat(model.multipliers, **model.thermostat_options)
    found = ensemble.run(
        drive, np.tile(strengths, (256, 1)), settle=100 / system.rate, span=800 / system.rate
    )
    spreads = np.sqrt(found.covariance(found.sound).diagonal())
    return float(
        np.max(
            np.abs(found.means[found.sound].mean(axis=0) - list(model.observed.values())) / spreads
        )
    )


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
            for method, (time, strengths) in results.items():
                rows.setdefault(method, []).append((time, miss(model, strengths, seed + 50)))
        for method, figures in rows.items():
            time, worst = np.max(figures, axis=0)
            print(f"| {name} | {method} | {time:.2g} | {worst:.3f} |", flush=True)


if __name__ == "__main__":
    main()
