"""A coarse ocean from pyqg-jax gets the eddies of a fine one, from 22 numbers and one run.

Two quasi-geostrophic layers on 48² points stand in for 256². The numbers are each layer's spectrum
of kinetic energy, read from the figures of Perezhogin, Zanna and Fernandez-Granda (2023).

Usage: python ocean.py [FOLDER]. It takes about four minutes.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyqg_jax

import leastbias as lb

jax.config.update("jax_enable_x64", True)  # pyqg-jax inverts in double precision

DT, YEAR = 4 * 3600.0, 360 * 86400.0
EDGES = 1 + np.sqrt(2) * np.arange(12)  # of the shells, in waves across the domain
SPECTRA = np.array(  # in m³/s², for the upper and the lower layer
    [
        [1.02, 13.1, 58.6, 120, 118, 83.8, 56.7, 36.0, 24.4, 16.6, 11.9],
        [0.260, 1.59, 3.13, 3.77, 3.01, 2.11, 1.37, 0.799, 0.488, 0.290, 0.179],
    ]
)


class Ocean:
    def __init__(self, points: int = 48, dt: float = DT) -> None:
        self.model = pyqg_jax.qg_model.QGModel(nx=points)
        self.stepper = pyqg_jax.steppers.AB3Stepper(dt)
        self.step = jax.jit(self._step)

    def start(self, seed: int, years: float = 5) -> Any:
        state = self.model.create_initial_state(jax.random.key(seed))
        state = self.stepper.initialize_stepper_state(state)
        steps = round(years * YEAR / self.stepper.dt)
        return jax.lax.fori_loop(0, steps, lambda _, state: self._step(state, 0), state)

    def _step(self, state: Any, push: Any) -> Any:
        """pyqg-jax's own step, with a push added to the modes of dq/dt."""
        rates = self.model.get_updates(state.state)
        state = self.stepper.apply_updates(state, rates.update(qh=rates.qh + push))
        return state.update(state=self.model.postprocess_state(state.state))

    def spectra(self) -> Any:
        """Return the observable: the spectra of K²|ψ|², from the modes of q."""
        model, unit = self.model, 2 * np.pi / self.model.L
        squares, f1, f2 = np.asarray(model.wv2, float), model.F1, model.F2
        determinants = np.where(squares > 0, squares * (squares + f1 + f2), np.inf)
        inversion = -np.array([[squares + f2, f1 + 0 * squares], [f2 + 0 * squares, squares + f1]])
        # The published spectra are means over each shell's modes, times its circumference.
        shells = np.searchsorted(EDGES, np.hypot(*np.meshgrid(*[np.arange(-17, 18)] * 2)), "right")
        per_mode = np.pi * (EDGES[1:] + EDGES[:-1]) / unit / np.bincount(shells.ravel())[1:12]
        return lb.diagnostics.spectrum(
            (model.ny, model.nx),
            edges=EDGES,
            weight=lambda k: k**2 * per_mode[np.searchsorted(EDGES, k, "right") - 1],
            mixing=unit * inversion / determinants,
            fourier=True,
        )


def corrected(ocean: Ocean, state: Any, years: float = 50) -> lb.OnlineCorrection:
    online = lb.OnlineCorrection(
        {"energy": ocean.spectra()},
        {"energy": SPECTRA},
        dt=DT,
        duration=years * YEAR,
        backend="jax",
    )
    while not online.done:
        state = ocean.step(state, online.update(state.state.qh))
    return online


if __name__ == "__main__":
    ocean = Ocean()
    online = corrected(ocean, ocean.start(seed=1))
    print(online.check())
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "ocean.png"
    lb.plots.save(lb.plots.tuning(online), picture, overwrite=True)
