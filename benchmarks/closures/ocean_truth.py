"""Runs the ocean on 256² points, and keeps what the coarse grid sees of it every four days.

Usage: python ocean_truth.py run eddies|jets SEED YEARS
       python ocean_truth.py summarise eddies|jets OBSERVED_SEED SCORED_SEED

A run writes a file each year, and carries on from the last.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from _paths import RUNS, SUMMARIES, save, save_means
from ocean import SPIN_UP, YEAR, Ocean
from ocean_closures import FORECAST_FRAMES
from ocean_scores import FRAME, statistics
from ocean_twin import Twin, require_same

POINTS, DT = 256, 3600.0
_STATES = 18  # that are kept for forecasts
_SPIN_UP_POINTS = 128
_SETTLING = {"eddies": 1, "jets": 3}  # years on the fine grid that are left out


def resampled(qh: np.ndarray, points: int) -> np.ndarray:
    """Return the modes on another grid, without the highest, whose sign that grid cannot tell."""
    half = min(points, qh.shape[-2]) // 2
    result = np.zeros((*qh.shape[:-2], points, points // 2 + 1), qh.dtype)
    rows = np.arange(1 - half, half)
    result[..., rows, :half] = qh[..., rows, :half] * (points / qh.shape[-2]) ** 2
    return result


def files(case: str, seed: int) -> list[Path]:
    return sorted((RUNS / f"{case}-{seed}").glob("year-*.npz"))


def _spun_up(case: str, seed: int, fine: Ocean) -> np.ndarray:
    middle = Ocean(case, _SPIN_UP_POINTS, 2 * DT)
    qh = np.asarray(middle.start(seed, years=0).state.qh).copy()
    qh[:, 0, 0] = 0  # the start leaves q a mean, which does nothing
    for ocean, years in (middle, SPIN_UP[case]), (fine, _SETTLING[case]):
        twin = Twin(ocean, resampled(qh, ocean.nx))
        for _ in range(round(years * YEAR / ocean.stepper.dt)):
            twin.step()
        qh = twin.qh
    return qh


def run(case: str, seed: int, years: int) -> None:
    fine, coarse = Ocean(case, POINTS, DT), Ocean(case)
    done = files(case, seed)
    qh = np.load(done[-1])["last"] if done else _spun_up(case, seed, fine)
    require_same(fine, qh)
    for year in range(len(done), years):
        twin, frames = Twin(fine, qh), []
        for _ in range(round(YEAR / FRAME)):
            frames.append([resampled(twin.qh, coarse.nx), resampled(twin.step(), coarse.nx)])
            for _ in range(round(FRAME / DT) - 1):
                twin.step()
        qh, seen = twin.qh, np.asarray(coarse.filtr) * np.swapaxes(frames, 0, 1)
        save(RUNS / f"{case}-{seed}" / f"year-{year:03}.npz", qh=seen[0], rates=seen[1], last=qh)
        print(f"{case} {seed}: year {year + 1} of {years}", flush=True)


def summarise(case: str, *seeds: int) -> None:
    ocean, years = (
        Ocean(case),
        {seed: [np.load(path) for path in files(case, seed)] for seed in seeds},
    )
    observed, scored = (
        [np.concatenate([year[name] for year in truth]) for name in ("qh", "rates")]
        for truth in years.values()
    )
    commands = [f"ocean_truth.py run {case} {seed} {len(truth)}" for seed, truth in years.items()]
    means = {name: jax.vmap(f)(observed[0]).mean(axis=0) for name, f in ocean.observables().items()}
    save_means(f"ocean_{case}", commands[0], means)
    states = np.fft.irfft2(scored[0][::FORECAST_FRAMES][-_STATES:])
    unit = states.std(axis=(0, 2, 3))[:, None, None]
    save(
        SUMMARIES / f"ocean_{case}.npz",
        **statistics(ocean, *scored),
        **{f"other_{name}": values for name, values in statistics(ocean, *observed).items()},
        states=np.float16(states / unit),
        unit=unit,
        commands=np.array(commands),
    )


if __name__ == "__main__":
    action: Any = {"run": run, "summarise": summarise}[sys.argv[1]]
    action(sys.argv[2], *map(int, sys.argv[3:]))
