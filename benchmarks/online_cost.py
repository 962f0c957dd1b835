"""What an online fit of pyqg-jax costs, in a scan and in a loop of Python.

Runs with and without it alternate, so that both see the same machine.
"""

import json
import runpy
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from leastbias import OnlineCorrection

OCEAN = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "ocean.py"))
BLOCKS = 100
COMPILING = [0, 7, 8]  # the blocks in which the warm-up and the tuning begin


def whole_fit(seed: int) -> tuple[float, float]:
    """Return the seconds of a bare scan and of the example's fit, each with its compilation."""
    ocean = OCEAN["Ocean"]()
    start = jax.block_until_ready(ocean.start(seed))
    steps = round(OCEAN["DURATION"]["eddies"] * OCEAN["YEAR"] / OCEAN["DT"])
    began = time.perf_counter()
    jax.block_until_ready(jax.lax.scan(lambda x, _: (ocean.step(x, 0), None), start, length=steps))
    middle = time.perf_counter()
    OCEAN["corrected"](ocean, start)
    return middle - began, time.perf_counter() - middle


def overhead(points: int, steps: int, *, is_stock: bool) -> tuple[float, float]:
    """Return the seconds of a plain step, and the share that `update` adds once it is compiled."""
    ocean = OCEAN["Ocean"]("eddies", points, OCEAN["DT"] * 48 / points)
    if is_stock:  # without the example's quicker inversion
        ocean._apply_a_ph = super(type(ocean), ocean)._apply_a_ph
    coarse = OCEAN["Ocean"]().start(seed=1).state.qh
    modes = np.zeros((2, points, points // 2 + 1), np.complex64)
    modes[:, np.r_[:24, -24:0], :25] = coarse * (points / 48) ** 2
    state = ocean.start(seed=1, years=0)
    state = state.update(state=state.state.update(qh=jax.numpy.asarray(modes)))
    dt, nothing = ocean.stepper.dt, 0 * state.state.qh
    online = OnlineCorrection(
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


def main() -> None:
    print("| Bare scan | Whole fit | Ratio |")
    for seed in 1, 2, 3:
        bare, fit = whole_fit(seed)
        print(f"| {bare:.1f} s | {fit:.1f} s | {fit / bare:.2f} |", flush=True)
    print("| Ocean | Step | Added by update |")
    with jax.enable_x64():  # pyqg-jax inverts in double precision
        for points, steps in (48, 20_000), (128, 8_000):
            for name, is_stock in ("pyqg-jax", True), ("the example", False):
                seconds, share = overhead(points, steps, is_stock=is_stock)
                print(f"| {name}, {points}² | {seconds * 1e3:.2f} ms | {share:.0%} |", flush=True)


if __name__ == "__main__":
    main()
