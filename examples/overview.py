"""True, uncorrected and corrected statistics side by side, for vortices and for Lorenz 96.

Usage: python overview.py [FOLDER]. It takes about three minutes, most of it for the full models.
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import leastbias as lb
import lorenz96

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


def histogram(ax: Any, values: Any, edges: np.ndarray, **style: Any) -> None:
    density = np.histogram(values, edges)[0] / (values.size * np.diff(edges))
    ax.plot((edges[1:] + edges[:-1]) / 2, density, **style)


def draw(vortices: dict[str, xr.Dataset], lorenz: dict[str, xr.Dataset]) -> np.ndarray:
    axes = plt.subplots(2, 2, figsize=(9.5, 5.2), layout="constrained")[1]
    for (label, run), style in zip(vortices.items(), STYLES, strict=True):
        histogram(axes[0, 0], lb.stats.separations(run).like, np.linspace(0, 2, 26), **style)
        curve = lb.stats.autocorrelation(run, max_lag=16)
        axes[0, 1].plot(curve["lag"], curve, label=label, **style)
    labels = ["true: 8 among 264", "uncorrected: 8 alone", "corrected: 8 alone"]
    for label, run, style in zip(labels, lorenz.values(), STYLES, strict=True):
        histogram(axes[1, 0], run["state"], np.arange(-16.0, 24.0), **style)
        curve = lb.stats.autocorrelation(run[["state"]] - run["state"].mean(), max_lag=2)
        axes[1, 1].plot(curve["lag"], curve, label=label, **style)
    quantities = ["distance between vortices of one sign", "value of a slow variable"]
    titles = ["Point vortices on a sphere", "Lorenz 96"]
    for (left, right), quantity, title in zip(axes, quantities, titles, strict=True):
        left.set_title(title, loc="left", fontweight="bold")
        left.set(xlabel=quantity, ylabel="probability density", ylim=(0, None))
        right.set(xlabel="time lag", ylabel="autocorrelation")
        right.legend(frameon=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


if __name__ == "__main__":
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "overview.png"
    lb.plots.save(draw(vortex_runs(), lorenz96.three_runs()), picture, overwrite=True)
