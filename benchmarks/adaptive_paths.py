"""The time that `simulate(tolerance=)` needs for a given error, beside Numba's RK4, on one core.

Each method runs at a ladder of settings, and its time at an error is interpolated between two of
them. The error is the root mean square over the vortices, and the median over the members of an
ensemble. An error that rounding keeps a method from reaching is shown as nan.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from work_precision import CASES, dop853, projected_rk4

import leastbias as lb

ERRORS = (1e-4, 1e-6, 1e-8, 1e-10)
SEEDS = (301, 302, 303)


def ours(
    system: lb.PointVortices, start: np.ndarray, duration: float, tolerance: float
) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=lb.SamplingWarning):
        run = lb.simulate(
            system, start, duration=duration, save_every=duration, tolerance=tolerance, threads=1
        )
    return run.position.values[:, -1]


def numba_rk4(
    system: lb.PointVortices, start: np.ndarray, duration: float, steps: float
) -> np.ndarray:
    circulations = system.circulations.copy()
    return np.array([projected_rk4(circulations, x, duration, round(steps)) for x in start])


def seconds_at_errors(
    solve: Callable[[float], np.ndarray], setting: float, factor: float, exact: np.ndarray
) -> np.ndarray:
    """Tighten the setting by a factor at a time, until the least error is passed."""
    rows: list[tuple[float, float]] = []
    while len(rows) < 16 and (not rows or rows[-1][0] > ERRORS[-1]):
        times: list[float] = []
        while len(times) < 5 and sum(times) < 0.2:
            began = time.process_time()
            ends = solve(setting)
            times.append(time.process_time() - began)
        errors = np.sqrt(((ends[: len(exact)] - exact) ** 2).sum(axis=-1).mean(axis=-1))
        rows.append((float(np.median(errors)), min(times)))
        setting *= factor
        if len(rows) > 1 and rows[-2][0] / 2 < rows[-1][0] < 1e-8:  # only rounding is left
            break
    logs = np.log(rows)[::-1]
    # An error counts as reached only once every tighter setting reaches it too.
    reached = np.maximum.accumulate(logs[:, 0])
    return np.exp(np.interp(np.log(ERRORS), reached, logs[:, 1], left=np.nan))


def main() -> None:
    print(f"| Vortices | Members | Seed | {' | '.join(f'{error:g}' for error in ERRORS)} |")
    for vortices, members in (288, 1), (8, 64):
        system = lb.PointVortices([1, -1] * 4 + [0.2, -0.2] * (vortices // 2 - 4))
        duration, longest = CASES[vortices]
        for seed in SEEDS:
            start = system.microcanonical(members, energy=0, seed=seed)
            exact = np.array([dop853(system.circulations, x, duration, 3e-14) for x in start[:15]])
            peer = seconds_at_errors(
                partial(numba_rk4, system, start, duration), duration / longest, 2, exact
            )
            mine = seconds_at_errors(partial(ours, system, start, duration), 1e-2, 0.15, exact)
            cells = (f"{a / b:.1f} ({1e3 * b:.0f} ms)" for a, b in zip(peer, mine, strict=True))
            print(f"| {vortices} | {members} | {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
