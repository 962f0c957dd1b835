"""Error against time, for our three orders and for two general-purpose integrators."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import leastbias as lb

# Vortices, then the duration and the longest step. Chaos limits how long paths can be compared.
CASES = {8: (20.0, 0.4), 288: (0.25, 0.05)}
ENSEMBLE = 64


def numpy_field(circulations: np.ndarray, _: float, flat: np.ndarray) -> np.ndarray:
    x = flat.reshape(-1, 3)
    d2 = sum(np.subtract.outer(column, column) ** 2 for column in x.T) + np.eye(len(x))
    return np.cross((circulations / (2 * np.pi) / d2) @ x, x).ravel()


def dop853(
    circulations: np.ndarray, x: np.ndarray, duration: float, tolerance: float
) -> np.ndarray:
    field = partial(numpy_field, circulations)
    result = solve_ivp(field, (0, duration), x.ravel(), "DOP853", rtol=tolerance, atol=tolerance)
    return result.y[:, -1].reshape(-1, 3)


@numba.njit(fastmath=True, error_model="numpy")
def numba_field(circulations: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """x and out are (3, vortex), which lets the inner loop use vector instructions."""
    for i in range(len(circulations)):
        px = py = pz = 0.0
        for j in range(len(circulations)):
            dx, dy, dz = x[0, j] - x[0, i], x[1, j] - x[1, i], x[2, j] - x[2, i]
            weight = circulations[j] / (dx * dx + dy * dy + dz * dz + 1e-300)
            px, py, pz = px + weight * dx, py + weight * dy, pz + weight * dz
        out[0, i] = (py * x[2, i] - pz * x[1, i]) / (2 * np.pi)
        out[1, i] = (pz * x[0, i] - px * x[2, i]) / (2 * np.pi)
        out[2, i] = (px * x[1, i] - py * x[0, i]) / (2 * np.pi)


@numba.njit(fastmath=True, error_model="numpy")
def projected_rk4(
    circulations: np.ndarray, start: np.ndarray, duration: float, steps: int
) -> np.ndarray:
    x = np.ascontiguousarray(start.T)
    slope, trial, total = np.empty_like(x), np.empty_like(x), np.empty_like(x)
    dt = duration / steps
    for _ in range(steps):
        for stage, (ahead, weight) in enumerate(((0.5, 1.0), (0.5, 2.0), (1.0, 2.0), (0.0, 1.0))):
            numba_field(circulations, trial if stage else x, slope)
            for k in range(3):
                for i in range(x.shape[1]):
                    total[k, i] = (total[k, i] if stage else x[k, i]) + weight * dt / 6 * slope[
                        k, i
                    ]
                    trial[k, i] = x[k, i] + ahead * dt * slope[k, i]
        for i in range(x.shape[1]):
            scale = 1 / np.sqrt(total[0, i] ** 2 + total[1, i] ** 2 + total[2, i] ** 2)
            for k in range(3):
                x[k, i] = scale * total[k, i]
    return x.T


def splitting(
    system: lb.PointVortices, x: np.ndarray, duration: float, order: int, members: int, steps: int
) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=lb.SamplingWarning):
        run = lb.simulate(
            system,
            [x] * members,
            duration=duration,
            dt=duration / steps,
            save_every=duration,
            order=order,
            threads=1,
        )
    return run.position.values[0, -1]


def timed(call: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """Return the best time of a few calls, and the result."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def measure() -> dict[str, Any]:
    """Return, by size and method, rows of seconds, path error (rms) and energy error."""
    figures: dict[str, Any] = {}
    for vortices, (duration, longest) in CASES.items():
        system = lb.PointVortices([1, -1] * 4 + [0.2, -0.2] * (vortices // 2 - 4))
        circulations, x = system.circulations.copy(), system.microcanonical(1, energy=0, seed=1)[0]
        exact = dop853(circulations, x, duration, 3e-14)
        counts = [round(duration / longest) * 3**k for k in range(6)]
        methods: dict[str, tuple[Callable[[Any], np.ndarray], list[Any], int]] = {
            "SciPy DOP853": (
                partial(dop853, circulations, x, duration),
                [10.0**-k for k in range(3, 13, 2)],
                1,
            ),
            "Numba RK4": (partial(projected_rk4, circulations, x, duration), counts, 1),
        }
        projected_rk4(circulations, x, duration, 1)  # compiles
        for order in (2, 4, 6):
            for members in (1, ENSEMBLE) if vortices == 8 else (1,):
                label = f"order {order}" + (f", each of {members}" if members > 1 else "")
                methods[label] = (
                    partial(splitting, system, x, duration, order, members),
                    counts[: 7 - order // 2],
                    members,
                )
        rows: dict[str, list] = {label: [] for label in methods}
        figures[str(vortices)] = rows
        for label, (solve, settings, members) in methods.items():
            for setting in settings:
                seconds, end = timed(partial(solve, setting))
                end = end / np.linalg.norm(end, axis=1, keepdims=True)
                path_error = np.sqrt(((end - exact) ** 2).sum(axis=1).mean())
                rows[label].append(
                    [seconds / members, path_error, abs(system.energy(end) - system.energy(x))]
                )
    return figures


def draw(figures: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    colours = {
        "SciPy DOP853": "0.1",
        "Numba RK4": "0.55",
        "order 2": "#0072B2",
        "order 4": "#009E73",
        "order 6": "#D55E00",
    }
    for column, (vortices, methods) in zip(figure.subplots(2, 2).T, figures.items(), strict=True):
        for ax, index, name in zip(
            column, (1, 2), ("error in the path (rms)", "error in H"), strict=True
        ):
            for label, rows in methods.items():
                seconds, errors = np.array(rows).T[[0, index]]
                style = "o--" if "," in label else "o-"
                ax.loglog(
                    seconds,
                    np.maximum(errors, 1e-16),
                    style,
                    ms=3,
                    color=colours[label.split(",")[0]],
                    label=label,
                )
            ax.set(xlabel="seconds on one core", ylabel=name)
            ax.grid(alpha=0.2)
        column[0].set_title(f"{vortices} vortices, {CASES[int(vortices)][0]:g} time units")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    return figure
