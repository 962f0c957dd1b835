"""The compiled core: its kernels, threads, memory, overhead in Python, and rate of mixing."""

import json
import math
import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import leastbias as lb

BIN = Path(sys.executable).parent
MULTIPLIERS = {"H": -0.76, "J2": 0.20, "H^2": 3.38, "J2^2": 0.00997, "H*J2": -0.37}
LONG_RUN = 1.5  # seconds
REPEATS = 5
THREAD_REPEATS = 15  # two threads wait for the slower core, so they need a longer wait for quiet


def kernels(*options: str) -> dict[str, Any]:
    """Return leastbias-bench's cases by name."""
    output = subprocess.run(
        [BIN / "leastbias-bench", "--json", *options], check=True, capture_output=True
    ).stdout
    return {case["name"]: case for case in json.loads(output)["cases"]}


def holding_cost() -> float:
    """Return the time with hold_energy over the time without, for 288 vortices.

    Corrections come in bursts, so this sums 100 time units where the binary takes its best stretch.
    """
    system = lb.PointVortices([1, -1] * 4 + [0.2, -0.2] * 140)
    x, seconds = system.microcanonical(1, energy=0, seed=1), {False: 0.0, True: 0.0}
    simulate = partial(lb.simulate, system, duration=5, dt=0.005, save_every=0.5, threads=1)
    simulate(x, hold_energy=True)  # loads what the first run needs
    for _ in range(20):
        for hold in seconds:
            start = time.thread_time()
            with warnings.catch_warnings(action="ignore", category=lb.SamplingWarning):
                run = simulate(x, hold_energy=hold)
            seconds[hold] += time.thread_time() - start
        x = run.position.values[:, -1]
    return seconds[True] / seconds[False]


def seconds_for(
    vortices: int, members: int, dt: float, steps: int, threads: int, barrier: Any = None
) -> float:
    system = lb.PointVortices([1, -1] * 4 + [0.2, -0.2] * (vortices // 2 - 4))
    x, simulate = system.uniform(members, seed=1), lb.simulate
    thermostat = lb.Thermostat(MULTIPLIERS) if vortices == 8 else None
    if barrier:
        barrier.wait()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=lb.SamplingWarning):
        simulate(
            system,
            x,
            duration=dt * steps,
            dt=dt,
            save_every=dt * steps,
            thermostat=thermostat,
            threads=threads,
        )
    return time.perf_counter() - start


def long_run(case: dict[str, Any]) -> tuple[int, int, float, int]:
    """Return the vortices, members, dt and steps that keep one core at a case for LONG_RUN."""
    steps = math.ceil(1e9 * LONG_RUN / (case["step_ns"] * case["members"]))
    return case["vortices"], case["members"], case["dt"], steps


def thread_efficiency(cases: dict[str, Any]) -> dict[str, float]:
    """Return the throughput of two threads over that of two separate processes."""
    context = multiprocessing.get_context("spawn")
    ratios = {}
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        for name in ("8 strain", "288 ensemble", "4096 single"):
            work = long_run(cases[name])
            threaded, separate = [], []
            for _ in range(THREAD_REPEATS):
                barrier = manager.Barrier(2)
                pair = [pool.submit(seconds_for, *work, 1, barrier) for _ in range(2)]
                separate.append(sum(1 / future.result() for future in pair))
                threaded.append(1 / seconds_for(*work, 2))
            ratios[name] = max(threaded) / max(separate)
    return ratios


def python_overhead(cases: dict[str, Any]) -> dict[str, float]:
    """Return the time through Python over that of the binary, both for runs of a second or more."""
    ratios = {}
    for name in ("8 strain", "288 ensemble"):
        vortices, members, dt, steps = long_run(cases[name])
        python, binary = [], []
        for _ in range(REPEATS):
            python.append(1e9 * seconds_for(vortices, members, dt, steps, 1) / (members * steps))
            binary.append(
                kernels("--only", name, "--slice", "1", "--seconds", "0.1")[name]["step_ns"]
            )
        ratios[name] = min(python) / min(binary)
    return ratios


def added_megabytes(vortices: int, members: int) -> float:
    seconds_for(8, 1, 0.005, 1, 1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds_for(vortices, members, 0.005, 1, 1)
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (after - before) / (2**20 if sys.platform == "darwin" else 2**10)


def memory() -> dict[str, float]:
    """Return the megabytes that a run adds to a fresh process, by vortices × members."""
    sizes = [(288, 1024), (288, 4096), (1152, 1024)]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1
    ) as pool:
        return {f"{v} × {m}": pool.submit(added_megabytes, v, m).result() for v, m in sizes}


def start_up() -> dict[str, float]:
    commands = {
        "import leastbias": [sys.executable, "-c", "import leastbias"],
        "leastbias --help": [str(BIN / "leastbias"), "--help"],
    }
    seconds = {}
    for name, command in commands.items():
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        seconds[name] = time.perf_counter() - start
    return seconds


def independent_samples(cases: dict[str, Any]) -> dict[str, Any]:
    """Return the time between independent values of H, and its cost, for both thermostats.

    It is the duration times the variance of members' means over the variance of H. That falls short
    if the run is not much longer, which flatters the slower thermostat. It does not depend on dt,
    so both run at 0.04 and are costed at their own.
    """
    system = lb.PointVortices([1, -1] * 4)
    start = lb.metropolis(system, MULTIPLIERS, samples=1024, seed=1).position[:, 0]
    results = {}
    for field, case, dt, duration in [
        ("strain", "8 default", system.default_dt, 5_000),
        ("double_bracket", "8 double_bracket", 0.001, 20_000),
    ]:
        thermostat = lb.Thermostat(MULTIPLIERS, field=field)
        h = lb.simulate(
            system, start, duration=duration, dt=0.04, save_every=20, thermostat=thermostat, seed=2
        ).H.values
        squares = (h.mean(axis=1) - h.mean()) ** 2  # heavy-tailed, as some members linger
        interval = float(duration * squares.mean() / h.var())
        results[field] = {
            "dt": dt,
            "interval": interval,
            "relative_error": float(squares.std(ddof=1) / squares.mean() / np.sqrt(len(h))),
            "seconds": interval / dt * cases[case]["step_ns"] * 1e-9,
        }
    return results
