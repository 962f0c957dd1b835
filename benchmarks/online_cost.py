"""What `OnlineCorrection.update` adds to a step of pyqg-jax, and how its cost grows.

Steps with and without it alternate in blocks, through all phases of a fit, so that both see the
same machine. The first block of each phase, which compiles, is left out.
"""

import json
import runpy
import time
import tracemalloc
from pathlib import Path
from typing import Any

import jax
import numpy as np

import leastbias as lb

OCEAN = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "ocean.py"))
jax.config.update("jax_enable_x64", True)  # pyqg-jax inverts in double precision
BLOCKS = 100
COMPILING = [0, 8]  # the blocks in which the watch and the tuning begin


def overhead(points: int, steps: int, *, is_stock: bool) -> tuple[float, float]:
    """Return the seconds of a plain step, and the share that `update` adds."""
    ocean = OCEAN["Ocean"]("eddies", points, OCEAN["DT"] * 48 / points)
    if is_stock:  # without the example's quicker inversion
        ocean._apply_a_ph = super(type(ocean), ocean)._apply_a_ph
    coarse = OCEAN["Ocean"]().start(seed=1).state.qh
    modes = np.zeros((2, points, points // 2 + 1), np.complex64)
    modes[:, np.r_[:24, -24:0], :25] = coarse * (points / 48) ** 2
    state = ocean.start(seed=1, years=0)
    state = state.update(state=state.state.update(qh=jax.numpy.asarray(modes)))
    dt, nothing = ocean.stepper.dt, 0 * state.state.qh
    online = lb.OnlineCorrection(
        ocean.observables(),
        json.loads((OCEAN["OBSERVED"] / "ocean_eddies.json").read_text())["means"],
        dt=dt,
        duration=steps * dt,
        backend="jax",
    )

    def timed(state: Any, push: Any) -> tuple[Any, float]:
        began = time.perf_counter()
        for _ in range(steps // BLOCKS):
            state = ocean.step(state, push(state.state.qh))
        return jax.block_until_ready(state), time.perf_counter() - began

    seconds = np.zeros((BLOCKS, 2))
    for block in range(BLOCKS):
        _, seconds[block, 0] = timed(state, lambda _: nothing)
        state, seconds[block, 1] = timed(state, online.update)
    plain, corrected = np.delete(seconds, COMPILING, axis=0).mean(axis=0)
    return plain / (steps // BLOCKS), corrected / plain - 1


def cost(means: int, width: int, steps: int) -> tuple[float, float, float]:
    """Return the seconds of an update, and the bytes held midway and at the end, for a noisy,
    damped field whose zonal means are observed."""
    rng, x, seconds, held = np.random.default_rng(1), np.zeros((means, width)), [], []
    noise = rng.normal(size=(37, means, width))
    tracemalloc.start()
    online = lb.OnlineCorrection(
        {"X": lb.diagnostics.zonal_mean()},
        {"X": np.full(means, 0.3)},
        dt=0.25,
        duration=steps / 4,
        backend="jax",
    )
    for step in range(steps):
        began = time.perf_counter()
        push = np.asarray(online.update(x))
        seconds.append(time.perf_counter() - began)
        x = 0.75 * x + 0.25 * push + rng.choice([-0.66, 0.66]) * noise[rng.integers(len(noise))]
        if step in (steps // 4, steps - 1):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return float(np.mean(seconds[steps // 4 :])), held[0], held[1]


def main() -> None:
    print("| Ocean | Step | Added by update |")
    for points, steps in (48, 20_000), (128, 8_000):
        for name, is_stock in ("pyqg-jax", True), ("the example", False):
            seconds, share = overhead(points, steps, is_stock=is_stock)
            print(f"| {name}, {points}² | {seconds * 1e3:.2f} ms | {share:.0%} |", flush=True)
    print("| Components | Means | Update | Memory after a quarter of the run | At its end |")
    cost(1_000, 2, 100)  # what JAX itself loads is not counted
    for means, width in (1_000, 100), (1_000, 1_000), (10_000, 10):
        seconds, early, late = cost(means, width, 2_000)
        figures = f"{seconds * 1e3:.2f} ms | {early / 1e6:.0f} MB | {late / 1e6:.0f} MB"
        print(f"| {means * width:,} | {means:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
