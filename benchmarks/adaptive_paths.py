"""The time that `simulate(tolerance=)` needs for a given error, beside Numba's RK4, on one core.

Each method runs at a ladder of settings, and its time at an error is interpolated between two of
them. A member's error is the root mean square over its vortices. An ensemble counts as having
reached an error once a given share of its members have. An error that rounding keeps a method from
reaching is shown as nan.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import DOP853
from work_precision import CASES, numba_field, projected_rk4

import leastbias as lb

ERRORS = (1e-4, 1e-6, 1e-8, 1e-10)
SEEDS = (601, 602, 603)  # nothing was tuned on these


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


def reference(circulations: np.ndarray, start: np.ndarray, duration: float) -> np.ndarray:
    """Return the end of a path by SciPy's DOP853, as accurately as rounding allows."""

    def field(_: float, flat: np.ndarray) -> np.ndarray:
        velocity = np.empty((3, len(circulations)))
        numba_field(circulations, flat.reshape(3, -1), velocity)
        return velocity.ravel()

    solver: Any = DOP853(field, 0, start.T.ravel(), duration, atol=3e-16)
    # SciPy's least rtol bounds a mean over all the vortices, which lets the closest pair stray.
    solver.rtol = 0
    while solver.status == "running":
        solver.step()
    return solver.y.reshape(3, -1).T


def seconds_at_errors(
    solve: Callable[[float], np.ndarray],
    setting: float,
    factor: float,
    exact: np.ndarray,
    share: float,
) -> np.ndarray:
    """Tighten the setting by a factor at a time, until the least error is passed."""
    rows: list[tuple[float, float]] = []
    while len(rows) < 16 and (not rows or rows[-1][0] > ERRORS[-1]):
        times: list[float] = []
        while len(times) < 5 and sum(times) < 0.2:
            began = time.process_time()
            ends = solve(setting)
            times.append(time.process_time() - began)
        errors = np.sqrt(((ends - exact) ** 2).sum(axis=-1).mean(axis=-1))
        rows.append((float(np.quantile(errors, share)), min(times)))
        setting *= factor
        if len(rows) > 1 and rows[-2][0] / 2 < rows[-1][0] < 1e-8:  # only rounding is left
            break
    logs = np.log(rows)[::-1]
    # An error counts as reached only once every tighter setting reaches it too.
    reached = np.maximum.accumulate(logs[:, 0])
    return np.exp(np.interp(np.log(ERRORS), reached, logs[:, 1], left=np.nan))


def main() -> None:
    print(f"| Vortices | Members | Share | Seed | {' | '.join(f'{e:g}' for e in ERRORS)} |")
    for vortices, members, shares in (8, 64, (0.5, 0.9)), (288, 1, (1,)):
        system = lb.PointVortices([1, -1] * 4 + [0.2, -0.2] * (vortices // 2 - 4))
        duration, longest = CASES[vortices]
        for seed in SEEDS:
            start = system.microcanonical(members, energy=0, seed=seed)
            exact = np.array([reference(system.circulations.copy(), x, duration) for x in start])
            rk4, adaptive = (partial(one, system, start, duration) for one in (numba_rk4, ours))
            for share in shares:
                peer = seconds_at_errors(rk4, duration / longest, 2, exact, share)
                mine = seconds_at_errors(adaptive, 1e-2, 0.15, exact, share)
                cells = (f"{a / b:.1f} ({1e3 * b:.0f} ms)" for a, b in zip(peer, mine, strict=True))
                print(
                    f"| {vortices} | {members} | {share} | {seed} | {' | '.join(cells)} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
