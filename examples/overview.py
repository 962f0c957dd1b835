"""True, uncorrected and corrected statistics of point vortices, side by side.

Usage: python overview.py [FOLDER]. It takes a minute or two, most of it for the full model.
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import leastbias as lb

STYLES: list[dict[str, Any]] = [
    {"color": "0.72", "linewidth": 6},
    {"color": "#D55E00", "linewidth": 1.8, "linestyle": "--"},
    {"color": "#0072B2", "linewidth": 1.8},
]


def vortex_runs() -> dict[str, xr.Dataset]:
    strong = lb.PointVortices([1] * 4 + [-1] * 4)
    full = lb.PointVortices([*strong.circulations, *[0.2, -0.2] * 140])
    timing: dict[str, Any] = {"duration": 64, "save_every": 0.5}
    start = full.microcanonical(192, energy=2, seed=1)
    truth = lb.simulate(full, start, dt=0.05, hold_energy=True, keep=range(8), **timing)
    model = lb.learn(strong, truth, seed=2)
    alone = lb.simulate(strong, strong.uniform(1024, seed=3), hold_energy=True, **timing)
    return {
        "true: 8 among 288": truth,
        "uncorrected: 8 alone": alone,
        "corrected: 8 alone": model.simulate(members=1024, seed=4, **timing),
    }


def draw(runs: dict[str, xr.Dataset]) -> np.ndarray:
    left, right = axes = plt.subplots(1, 2, figsize=(12, 2.6), layout="constrained")[1]
    edges = np.linspace(0, 2, 26)
    for (label, run), style in zip(runs.items(), STYLES, strict=True):
        density = np.histogram(lb.stats.separations(run).like, edges, density=True)[0]
        left.plot((edges[1:] + edges[:-1]) / 2, density, **style)
        curve = lb.stats.autocorrelation(run, max_lag=16)
        right.plot(curve["lag"], curve, label=label, **style)
    left.set(xlabel="distance between vortices of one sign", ylabel="density", ylim=(0, None))
    right.set(xlabel="time lag", ylabel="autocorrelation")
    right.legend(frameon=False)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


if __name__ == "__main__":
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "overview.png"
    lb.plots.save(draw(vortex_runs()), picture, overwrite=True)
