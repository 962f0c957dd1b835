"""A coarse Kolmogorov flow from exponax gets the energy spectrum of a finer run.

The coarse model has 64² points, and twice the viscosity of the fine one, as its grid needs.
It is corrected in two ways: by `correct`, and in a time loop of its own.

Usage: python kolmogorov.py [correct | online | truth]. Each takes a few minutes.
"""

import sys
from collections.abc import Callable
from typing import Any

import exponax
import jax
import numpy as np

import leastbias as lb

DT, SHELLS, DURATION = 0.04, 8, 3_000.0
# In the shells about the wavenumbers 1 to 8, as `python kolmogorov.py truth` prints them.
ENERGIES = np.array([0.02542, 0.09377, 0.06947, 0.2276, 0.02270, 0.01314, 0.003782, 0.001776])


def stepper(points: int = 64, dt: float = DT, viscosity: float = 0.01) -> Any:
    return exponax.stepper.KolmogorovFlowVorticity(
        2, 2 * np.pi, points, dt, diffusivity=viscosity, drag=-0.3, order=4
    )


def spectrum(points: int = 64) -> Callable[[Any], Any]:
    edges = np.arange(SHELLS + 1) + 0.5
    return lb.diagnostics.spectrum((points, points), edges=edges, weight=lambda k: 0.5 / k**2)


def start(seed: int, points: int = 64) -> Any:
    draw = exponax.ic.RandomTruncatedFourierSeries(2, cutoff=5, max_one=True)
    return draw(points, key=jax.random.key(seed))


def run(step: Callable[[Any], Any], x: Any, time: int, dt: float = DT) -> tuple[Any, np.ndarray]:
    """Return the last vorticity, and the spectrum after each unit of time."""
    energies = spectrum(x.shape[-1])

    def unit(x: Any, _: None) -> tuple[Any, Any]:
        x = jax.lax.fori_loop(0, round(1 / dt), lambda _, x: step(x), x)
        return x, energies(x)[0]

    x, path = jax.lax.scan(unit, x, None, time)
    return x, np.asarray(path)


def by_correct(seed: int, duration: float = DURATION) -> lb.Model:
    system = lb.DrivenSystem(
        step=stepper(),
        observables={"energy": spectrum()},
        start=start(seed),
        shape=(1, 64, 64),
        dt=DT,
        batched=False,
        backend="jax",
    )
    return lb.correct(system, {"energy": ENERGIES}, duration=duration, seed=seed)


def in_own_loop(seed: int, duration: float = DURATION) -> lb.OnlineCorrection:
    online = lb.OnlineCorrection(
        {"energy": spectrum()}, {"energy": ENERGIES}, dt=DT, duration=duration
    )
    coarse = stepper()
    step, x = jax.jit(lambda x, push: coarse(x) + DT * push), run(coarse, start(seed), 50)[0]
    while not online.done:
        x = step(x, online.update(x))
    return online


if __name__ == "__main__":
    if sys.argv[1:] == ["truth"]:
        print(run(stepper(128, 0.02, 0.005), start(0, 128), 650, 0.02)[1][50:].mean(axis=0))
    else:
        print(in_own_loop(1).check() if sys.argv[1:] == ["online"] else by_correct(1))
