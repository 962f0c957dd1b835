"""Runs of the full model, and the longest step at which they keep their statistics.

    python benchmarks/full_model.py --cache DIR

Means and separations are compared with microcanonical Monte Carlo, which has no time step, and
autocorrelations with the shortest step. Each cell is a distance, with the one that noise alone
would give in brackets. Runs are kept in the cache, so a stopped benchmark carries on. It takes
about half an hour of one core.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import leastbias as lb
from leastbias import _core
from leastbias._methods.learning import statistics
from leastbias._methods.vortices.learning.summary import CORRELATIONS, summarise
from leastbias._methods.vortices.microcanonical import energy_window
from leastbias._support.seeds import child_seed
from leastbias._support.threads import thread_count


class Case(NamedTuple):
    strong: int
    weak: int
    weak_circulation: float
    energy: float

    def small(self) -> lb.PointVortices:
        return lb.PointVortices(np.repeat([1, -1], self.strong // 2))

    def full(self) -> lb.PointVortices:
        weak = self.weak_circulation * np.tile([1, -1], self.weak // 2)
        return lb.PointVortices([*self.small().circulations, *weak])


CASES = {f"H{energy}": Case(8, 280, 0.2, energy) for energy in (-2, 0, 2)} | {
    "other": Case(6, 114, 0.3, 1),
    "many": Case(32, 256, 0.2, 2),
}
MEMBERS, DURATION, INTERVAL = 64, 64, 0.5  # of one batch
SAFE_STEP = 0.05
BATCHES_BY_STEP = {0.0125: 3, SAFE_STEP: 15, 0.1: 4, 0.25: 4}
CHAINS, SWEEPS, BURN_IN, WINDOW = 64, 1500, 30, 0.05
LAGS = 49


def stored(path: Path, make: Callable[[], xr.Dataset]) -> xr.Dataset:
    if not path.exists():
        lb.save(make(), path)
    return xr.load_dataset(path)


def reference(name: str, batches: Iterable[int], cache: Path, dt: float = SAFE_STEP) -> xr.Dataset:
    """Return the strong vortices' paths in some batches of members."""
    case = CASES[name]

    def batch(number: int) -> xr.Dataset:
        seed = child_seed(0, name, str(dt), number)
        return lb.simulate(
            case.full(),
            case.full().microcanonical(MEMBERS, energy=case.energy, seed=seed),
            duration=DURATION,
            dt=dt,
            save_every=INTERVAL,
            hold_energy=True,
            keep=range(case.strong),
        )

    parts = [stored(cache / f"{name}_{dt}_{k:02}.nc", partial(batch, k)) for k in batches]
    return xr.concat([part[["position"]] for part in parts], "member")


def equilibrium(case: Case) -> xr.Dataset:
    """Sample the strong vortices with no dynamics, by turning pairs within a window on H."""
    full, threads = case.full(), thread_count(None)
    states = full.microcanonical(CHAINS, energy=case.energy, seed=1)
    window = energy_window(case.energy, WINDOW)
    frames = []
    for sweep in range(BURN_IN + SWEEPS):
        walk = _core.Walk(window, _core.Move.turn, [], 2, sweep, 0)
        states = _core.metropolis(full.core, walk, states, 1, threads).reshape(states.shape)
        frames.append(states[:, : case.strong].copy())
    positions = np.stack(frames[BURN_IN:], 1)
    return xr.Dataset({"position": (("member", "time", "vortex", "axis"), positions)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True)
    cache, rng = parser.parse_args().cache, np.random.default_rng(0)
    cache.mkdir(parents=True, exist_ok=True)
    columns = ["mean H", "mean J2", *statistics.SEPARATIONS, *CORRELATIONS]
    print(f"| Case | Step | {' | '.join(columns)} |")
    for name in ("H-2", "H2"):
        runs = {dt: reference(name, range(n), cache, dt) for dt, n in BATCHES_BY_STEP.items()}
        runs[0] = stored(cache / f"{name}_equilibrium.nc", partial(equilibrium, CASES[name]))
        summaries = {
            dt: summarise(CASES[name].small(), run["position"].to_numpy(), LAGS)
            for dt, run in runs.items()
        }
        for dt in BATCHES_BY_STEP:
            cells = []
            for column in columns:
                truth = min(BATCHES_BY_STEP) if column in CORRELATIONS else 0
                one, other = summaries[dt][column], summaries[truth][column]
                gap = statistics.distance(column, one.estimate - other.estimate)
                noise = statistics.noise(column, one.errors(rng) + other.errors(rng))
                cells.append("" if dt == truth else f"{gap:.3f} ({noise:.3f})")
            print(f"| {name} | {dt} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
