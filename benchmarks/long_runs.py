"""The CPU time of a long run of 288 vortices with the right statistics, on one core.

The strong vortices' statistics follow the energy of the large scales, which is H with a core
radius of 0.1. A method that mishandles close pairs pumps energy into those scales or out of them,
even if H itself is held. So a run counts as right if that energy, averaged over its second half,
is within 0.15 of its value in equilibrium, as a root mean square over the members. A shift of 0.15
moves the strong vortices' ⟨H⟩ by about 0.02. Each method halves its step until it is right for
each of three seeds.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from work_precision import projected_rk4

import leastbias as lb
from leastbias import _core
from leastbias.reproduction import paper

SYSTEM = lb.PointVortices(paper.circulations(288))
LARGE_SCALES = lb.PointVortices(SYSTEM.circulations, core_radius=0.1)
ENERGY, WITHIN = 2.0, 0.15
MEMBERS, DURATION, INTERVAL = 8, 100, 0.8
SEEDS = (401, 402, 403)
STEPS = 0.05 / 2.0 ** np.arange(5)

# A method takes states and a step, and returns frames (member, time, vortex, 3).
Method = Callable[[np.ndarray, float], np.ndarray]


def splitting(states: np.ndarray, dt: float, *, hold: bool) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=lb.SamplingWarning):
        run = lb.simulate(
            SYSTEM,
            states,
            duration=DURATION,
            dt=dt,
            save_every=INTERVAL,
            hold_energy=hold,
            threads=1,
        )
    return run.position.values[:, 1:]


def numba_rk4(states: np.ndarray, dt: float, *, hold: bool) -> np.ndarray:
    """With `hold`, our projection restores H every 16 steps, as it does for the splitting."""
    circulations, frames = SYSTEM.circulations.copy(), []
    for _ in range(round(DURATION / INTERVAL)):
        for _ in range(round(INTERVAL / dt / 16)):
            states = np.array([projected_rk4(circulations, x, 16 * dt, 16) for x in states])
            if hold:
                held = np.full(len(states), ENERGY)
                states = _core.restore_energy(SYSTEM.core, held, 8.6e-4, states, 1)
                states = states.reshape(-1, *SYSTEM.state_shape)
        frames.append(states)
    return np.stack(frames, 1)


def trial(method: Method, dt: float, seed: int, settled: float) -> tuple[float, float]:
    """Return the shift of the large scales' energy, and the seconds of a member's time unit."""
    states = SYSTEM.microcanonical(MEMBERS, energy=ENERGY, seed=seed)
    began = time.process_time()
    frames = method(states, dt)
    seconds = (time.process_time() - began) / (MEMBERS * DURATION)
    if not np.isfinite(frames).all():
        return np.inf, seconds
    late = LARGE_SCALES.energy(frames[:, frames.shape[1] // 2 :]).mean(axis=1)
    return float(np.sqrt(np.mean((late - settled) ** 2))), seconds


def main() -> None:
    settled = LARGE_SCALES.energy(SYSTEM.microcanonical(128, energy=ENERGY, seed=400)).mean()
    methods: dict[str, Method] = {
        "Splitting, hold_energy": partial(splitting, hold=True),
        "Splitting": partial(splitting, hold=False),
        "Numba RK4, our projection": partial(numba_rk4, hold=True),
        "Numba RK4": partial(numba_rk4, hold=False),
    }
    projected_rk4(SYSTEM.circulations.copy(), SYSTEM.uniform(1, seed=0)[0], 0.01, 1)
    print("| Method | Step | Worst shift | ms for a member's time unit |")
    for name, method in methods.items():
        for dt in STEPS:
            results = []
            for seed in SEEDS:
                results.append(trial(method, dt, seed, settled))
                if results[-1][0] > WITHIN:
                    break
            shifts, seconds = np.transpose(results)
            print(
                f"| {name} | {dt:g} | {shifts.max():.2f} | {1e3 * seconds.min():.1f} |", flush=True
            )
            if shifts.max() <= WITHIN:
                break


if __name__ == "__main__":
    main()
