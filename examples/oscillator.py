"""A harmonic oscillator, which the Nosé–Hoover thermostat cannot make Gaussian and noise can.

Usage: python oscillator.py [FOLDER]. It takes a few seconds.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import leastbias as lb

ROTATION = np.array([[0.0, -1.0], [1.0, 0.0]])


def oscillator() -> lb.System:
    """Return H = (q² + p²)/2 at temperature 1, with Nosé and Hoover's friction as its one field."""
    return lb.System(
        lambda x: x @ ROTATION,
        integrals={"H": lambda x: (x[:, 0] ** 2 + x[:, 1] ** 2) / 2},
        gradients={"H": lambda x: x},
        prior=lambda rng, members: rng.standard_normal((members, 2)),
        prior_multipliers={"H": 1},
        fields={"friction": lambda x: x * [0, 1]},
        flows={"friction": lambda x, t: np.column_stack([x[:, 0], x[:, 1] * np.exp(t)])},
        dt=0.05,
    )


def run(system: lb.System, gamma: float, members: int = 512) -> xr.Dataset:
    """Start every member at (q, p) = (1, 0). With gamma = 0 there is no noise."""
    start = np.tile([1.0, 0.0], (members, 1))
    thermostat = lb.Thermostat({}, epsilon=1, gamma=gamma)
    whole = lb.simulate(system, start, duration=200, save_every=0.5, thermostat=thermostat, seed=1)
    return whole.sel(time=slice(50, None))


def draw(runs: dict[str, xr.Dataset], path: Path) -> None:
    _, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    for index, (label, one) in enumerate(runs.items()):
        q, p = one["state"].to_numpy().T
        axes[index].plot(q[:, :4].ravel(), p[:, :4].ravel(), ".", color=f"C{index}", markersize=2)
        axes[index].set(title=label, xlabel="q", ylabel="p", xlim=(-4, 4), ylim=(-4, 4))
        axes[2].hist(
            q.ravel(), bins=60, range=(-4, 4), density=True, histtype="step", color=f"C{index}"
        )
    grid = np.linspace(-4, 4, 200)
    axes[2].plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k:", label="exact")
    axes[2].set(title="All members", xlabel="q", ylabel="density")
    axes[2].legend(frameon=False)
    lb.plots.save(axes, path, overwrite=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    system = oscillator()
    runs = {"Nosé–Hoover, γ = 0": run(system, gamma=0), "With noise, γ = 1": run(system, gamma=1)}
    for label, one in runs.items():
        print(f"{label}: {lb.observe(one, ['H', 'H^2'])}; the exact means are 1 and 2")
    draw(runs, folder / "oscillator.png")
