"""How near the learned model comes to the full one, and how fast thermostats reach their target.

    python benchmarks/learned_model.py --cache DIR [--batches 16] [CASE ...]

It prints the tables of docs/learning.md and docs/thermostat-settings.md. References and results are
kept in the cache, so a stopped run carries on; delete a case's JSON file to fit it again. The
references take over an hour of CPU time, and the rest ten minutes.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import leastbias as lb
from leastbias import _core
from leastbias._support import checks
from leastbias._support.seeds import child_seed
from leastbias._support.threads import thread_count
from leastbias._systems.vortices.microcanonical import energy_window
from leastbias._workflows.learn import _summary
from leastbias._workflows.learn._density import Densities
from leastbias.reproduction.paper import MULTIPLIERS, OBSERVABLES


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
    "other": Case(6, 114, 0.3, 1)
}
DIMENSIONS = ("member", "time", "vortex", "axis")
MEMBERS, DURATION = 16, 64  # of one batch of a reference
CHAINS, SWEEPS, BURN_IN, WINDOW = 64, 1500, 30, 0.05
FAST = {"field": "two_scale", "epsilon": 1, "gamma": 4}
# Slower settings are tried on the hardest row alone.
RELAXATIONS: list[tuple[int, dict[str, Any]]] = [
    *((energy, FAST) for energy in MULTIPLIERS),
    *((2, {"field": field}) for field in ("two_scale", "strain", "double_bracket")),
    (2, {"field": "strain", "epsilon": 2, "gamma": 4}),
]


def stored(path: Path, make: Callable[[], xr.Dataset]) -> xr.Dataset:
    if not path.exists():
        lb.save(make(), path)
    return xr.load_dataset(path)


def remembered(path: Path, make: Callable[[], dict]) -> dict:
    if not path.exists():
        path.write_text(json.dumps(make(), indent=1))
    return json.loads(path.read_text())


def reference(name: str, batches: range, cache: Path) -> xr.Dataset:
    case = CASES[name]

    def batch(number: int) -> xr.Dataset:
        seed = child_seed(0, name, number)
        starts = case.full().microcanonical(MEMBERS, energy=case.energy, seed=seed)
        return lb.simulate(
            case.full(),
            starts,
            duration=DURATION,
            seed=seed,
            dt=0.01,
            save_every=0.5,
            hold_energy=True,
            keep=range(case.strong),
        )

    parts = [stored(cache / f"{name}_{k:02}.nc", partial(batch, k)) for k in batches]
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
    return xr.Dataset({"position": (DIMENSIONS, np.stack(frames[BURN_IN:], 1))})


def equilibrium_of(name: str, cache: Path) -> np.ndarray:
    sample = stored(cache / f"{name}_equilibrium.nc", partial(equilibrium, CASES[name]))
    return sample["position"].to_numpy()


def separations(model: lb.Model, sample: np.ndarray, label: str) -> dict:
    """Return the rows of a model, and of the paper's with its means, against equilibrium chains."""
    plain = lb.PointVortices(model.system.settings()["circulations"])
    models = {"learned": model, "paper": Densities(model.observed, 2**16, 1).corrected(plain)}
    found = {}
    for key, one in models.items():
        run = lb.metropolis(one.system, one.multipliers, samples=2**16, members=512, seed=2)
        found[key] = _summary.separations(plain, run["position"].to_numpy())
    rng, rows = np.random.default_rng(3), {}
    for kind, full in _summary.separations(plain, sample).items():
        errors = full.errors(rng) + found["learned"][kind].errors(rng)
        rows[f"{kind}, {label}"] = {
            key: float(_summary.distance(kind, found[key][kind].estimate - full.estimate))
            for key in models
        } | {"noise_floor": _summary.noise(kind, errors)}
    return rows


def sharpened(name: str, screening: list[float], cache: Path) -> dict:
    """Refit the density on half of the equilibrium chains, whose means are far less noisy."""
    plain = CASES[name].small()
    fitted, unseen = np.split(equilibrium_of(name, cache), 2)
    run = xr.Dataset({"position": (DIMENSIONS, fitted)})
    densities = Densities(lb.observe(run, system=plain), 2**16, 1)
    model = densities.balanced(plain, np.array(screening), fitted)
    return separations(model, unseen, "with Monte Carlo's means")


def learned(name: str, batches: int, cache: Path) -> dict:
    """Fit on half of the batches, and judge on the others and on the equilibrium sample."""
    case, half = CASES[name], batches // 2
    fitted, unseen = (reference(name, k, cache) for k in (range(half), range(half, batches)))
    began = time.process_time(), time.perf_counter()
    model = lb.learn(case.small(), fitted, held_out=unseen, seed=1)
    cpu, wall = time.process_time() - began[0], time.perf_counter() - began[1]
    lb.plots.save(lb.plots.learning(model), cache / f"{name}.png", overwrite=True)

    assert model.report is not None
    rows = model.report.table.to_dict("index")
    rows |= separations(model, equilibrium_of(name, cache), "against Monte Carlo")
    return {
        "rows": rows,
        "members on each side": model.report.fitted_members,
        "screening": np.round(model.system.settings()["screening"], 4).tolist(),
        "thermostat": model.thermostat_options,
        "speed-up": model.report.speed_up,
        "seconds of CPU and of wall clock": [round(cpu), round(wall)],
    }


def relaxation(energy: int, options: dict[str, Any]) -> dict:
    """Return ⟨H⟩ over the times 400 to 500 from the uniform prior, less the target's."""
    system, multipliers = (
        CASES["H0"].small(),
        dict(zip(OBSERVABLES, MULTIPLIERS[energy], strict=True)),
    )
    target = lb.observe(lb.metropolis(system, multipliers, samples=2**17, seed=1), ["H"])
    thermostat, starts = lb.Thermostat(multipliers, **options), system.uniform(1024, seed=2)
    run = lb.simulate(
        system, starts, duration=500, dt=0.04, save_every=2, thermostat=thermostat, seed=3
    )
    late = run["H"].sel(time=slice(400, None)).mean("time").to_numpy()
    error = np.hypot(late.std(ddof=1) / np.sqrt(len(late)), target.errors["H"])
    return {"miss": late.mean() - target["H"], "error": error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every = [*CASES, "relaxation"]
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(every)} (default: all)")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--batches", type=int, default=16, help=f"of {MEMBERS} members each")
    arguments = parser.parse_args()
    cache, batches = arguments.cache, arguments.batches
    cache.mkdir(parents=True, exist_ok=True)
    for name in [checks.choice("case", name, every) for name in arguments.cases or every]:
        print(f"\n{name}")
        if name == "relaxation":
            for energy, options in RELAXATIONS:
                label = "_".join(map(str, [*options.values(), f"H{energy}"]))
                result = remembered(cache / f"{label}.json", partial(relaxation, energy, options))
                print(f"{label}: {result['miss']:+.3f} ± {result['error']:.3f}", flush=True)
            continue
        result = remembered(
            cache / f"{name}_of_{batches}.json", partial(learned, name, batches, cache)
        )
        sharp = partial(sharpened, name, result["screening"], cache)
        rows = result.pop("rows") | remembered(cache / f"{name}_of_{batches}_sharp.json", sharp)
        print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))
        for label, value in result.items():
            print(f"{label}: {value}", flush=True)


if __name__ == "__main__":
    main()
