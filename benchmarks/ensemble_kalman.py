"""The model time that `correct` needs for a DrivenSystem, beside ensemble Kalman inversion (EKI).

The peer is the ES-MDA of iterative_ensemble_smoother, with the forcing patterns and the noise that
`correct` found, and a prior whose forcings are about a tenth of the flow. Each method gets ever
more time, until three seeds all come within 0.05 standard deviations of every mean, in a long,
fresh run. The spin-up, which both share, is not counted.

Usage: python ensemble_kalman.py [lorenz96 | kuramoto_sivashinsky]
"""

import runpy
import sys
from collections.abc import Callable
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
SAMPLES = (1_000, 3_000, 10_000, 30_000, 100_000)
LENGTHS = 1.5e4 * 2.5 ** np.arange(6)  # of EKI's whole run, in times of the flow
WANTED = 0.05
PRIOR = 0.1  # of the flow, in each pattern; 0.03 and 0.06 do worse


def ensemble_of(model: lb.Model, members: int, seed: int) -> ForcedEnsemble:
    assert isinstance(model.system, lb.DrivenSystem)
    ensemble = ForcedEnsemble(model.system, Work(seed, 2, False))
    states = np.random.default_rng(seed).permutation(model.system.uncorrected.states)
    ensemble.restart(members, states)
    ensemble.resize(members)
    return ensemble


def invert(model: lb.Model, budget: float, members: int, iterations: int, seed: int) -> np.ndarray:
    """Return the mean multipliers that ES-MDA finds."""
    rng = np.random.default_rng(seed)
    names = list(model.observed)
    ensemble = ensemble_of(model, members, seed)
    unforced = model.thermostat().changed(dict.fromkeys(names, 0.0))
    pushes = (
        ensemble.system.dynamics.pushes(unforced, ensemble.rows, np.tile(unit, (members, 1)))
        for unit in np.eye(len(names))
    )
    sizes = [np.sqrt(np.mean((push / unforced.scales.spread) ** 2)) for push in pushes]
    span = budget / members / (iterations + 1)
    run = partial(ensemble.run, unforced, names, settle=span / 4, span=3 * span / 4)
    # With this inflation, each step is one of ensemble Kalman inversion under the means' own noise.
    # Its correlations are left out, since they are nearly singular and make the peer diverge.
    noise = run().means.var(axis=0) / iterations
    smoother = ESMDA(noise, np.array(list(model.observed.values())), alpha=iterations, seed=seed)
    multipliers = PRIOR * model.system.rate * rng.standard_normal((members, len(names))) / sizes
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
    if not found.sound.any():
        return np.inf
    misses = found.means[found.sound].mean(axis=0) - list(model.observed.values())
    return float(np.max(np.abs(misses) / list(model._surveyed.spreads.values())))


def climb(label: str, rungs: Any, fit: Callable[[Any, int], tuple[float, float]]) -> None:
    """Print the worst model time and miss at each rung, up to the first that is good enough."""
    for rung in rungs:
        time, worst = np.max([fit(rung, seed) for seed in SEEDS], axis=0)
        print(f"| {label} | {time:.2g} | {worst:.3f} |", flush=True)
        if worst <= WANTED:
            return


def compare(name: str) -> None:
    script = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    if name == "lorenz96":
        system, observed = script["coarse"](), {"X": 3.77, "X2": 39.9}
    else:
        system, observed = script["five_modes"]("jax"), {"energy": script["ENERGIES"]}
    models: dict[int, lb.Model] = {}

    def ours(samples: int, seed: int) -> tuple[float, float]:
        model = models[seed] = lb.correct(system, observed, samples=samples, seed=seed)
        time = model.fit.model_time - system.spin_up_time
        return time, miss(model, model.multipliers.values(), seed + 50)

    def theirs(shape: tuple[int, int], time: float, seed: int) -> tuple[float, float]:
        found = invert(models[seed], time, *shape, seed)
        return time, miss(models[seed], found.tolist(), seed + 50)

    climb(f"{name} | correct", SAMPLES, ours)
    for shape in SHAPES:
        label = f"{name} | EKI, {shape[0]} × {shape[1]}"
        climb(label, LENGTHS / system.rate, partial(theirs, shape))


def main() -> None:
    print("| Model | Method | Model time | Largest miss |")
    for name in sys.argv[1:] or ("lorenz96", "kuramoto_sivashinsky"):
        compare(name)


if __name__ == "__main__":
    main()
