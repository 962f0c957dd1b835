"""A coarse ocean from pyqg-jax gets the eddies or the jets of a fine one, from one run.

Two quasi-geostrophic layers on 48² points stand in for 256², as in the benchmark of Perezhogin,
Zanna and Fernandez-Granda (2023). `benchmarks/closures/ocean_truth.py` made the observed means.

Usage: python ocean.py [eddies|jets] [YEARS]. It takes under a minute, and draws ocean.png.
"""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyqg_jax

import leastbias as lb

DT, YEAR = 4 * 3600.0, 360 * 86400.0
SETTINGS = {"eddies": {}, "jets": {"rek": 7e-8, "delta": 0.1, "beta": 1e-11}}
SPIN_UP, DURATION = {"eddies": 5, "jets": 15}, {"eddies": 50, "jets": 100}  # in years
EDGES = 1 + np.sqrt(2) * np.arange(12)  # of the shells, in waves across the domain
OBSERVED = Path(__file__).parent / "observations"


class Ocean(pyqg_jax.qg_model.QGModel):
    def __init__(self, case: str = "eddies", points: int = 48, dt: float = DT) -> None:
        super().__init__(nx=points, **SETTINGS[case])
        self.case, self.stepper = case, pyqg_jax.steppers.AB3Stepper(dt)
        k2, f1, f2 = np.asarray(self.wv2, float), self.F1, self.F2
        adjugate = -np.array([[k2 + f2, f1 + 0 * k2], [f2 + 0 * k2, k2 + f1]])
        self.inversion = (adjugate / np.where(k2 > 0, k2 * (k2 + f1 + f2), np.inf)).astype("f4")
        self.step = jax.jit(self._step)

    def _apply_a_ph(self, state: Any) -> Any:
        """Return ψ from q. pyqg-jax solves for it afresh in every step, at five times the cost."""
        return self.inversion[:, 0] * state.qh[0] + self.inversion[:, 1] * state.qh[1]

    def _step(self, state: Any, push: Any) -> Any:
        """pyqg-jax's own step, with a push added to the modes of dq/dt."""
        rates = self.get_updates(state.state)
        state = self.stepper.apply_updates(state, rates.update(qh=rates.qh + push))
        return state.update(state=self.postprocess_state(state.state))

    def start(self, seed: int, years: float | None = None) -> Any:
        state = self.create_initial_state(jax.random.key(seed))
        steps = round((SPIN_UP[self.case] if years is None else years) * YEAR / self.stepper.dt)
        state = self.stepper.initialize_stepper_state(state)
        return jax.lax.fori_loop(0, steps, lambda _, state: self._step(state, 0), state)

    def observables(self) -> dict[str, Any]:
        """Return spectra by shells, as functions of the modes of q."""
        spectrum = partial(lb.diagnostics.spectrum, (self.ny, self.nx), fourier=True, edges=EDGES)
        u, v, speed = (np.asarray(k) * self.inversion for k in (-self.il, self.ik, self.wv))
        if self.case == "eddies":
            return {"energy": spectrum(mixing=speed)}
        return {
            "u": spectrum(mixing=u),
            "v": spectrum(mixing=v),
            # The eddies' flux of thickness feeds the jets.
            "flux": spectrum(mixing=v[:1], against=self.inversion[:1] - self.inversion[1:]),
            # Shells cannot tell a zonal flow from waves of its size.
            "zonal": spectrum(mixing=u * np.asarray(self.k == 0), edges=np.arange(0.5, 6)),
        }


def corrected(ocean: Ocean, state: Any, years: float | None = None) -> tuple[Any, Any]:
    """Return the fitted correction, and the ocean's last state."""
    observed = json.loads((OBSERVED / f"ocean_{ocean.case}.json").read_text())["means"]
    online = lb.OnlineCorrection(
        ocean.observables(),
        observed,
        dt=DT,
        duration=(years or DURATION[ocean.case]) * YEAR,
        feedback=ocean.case == "jets",
    )

    def one(carry: Any, _: None) -> Any:
        state, segment = carry
        push, segment = segment.update(state.state.qh)
        return (ocean.step(state, push), segment), None

    @jax.jit
    def run(state: Any, segment: Any) -> Any:
        return jax.lax.scan(one, (state, segment), length=segment.steps)[0]

    while not online.done:
        state, segment = run(state, online.segment(state.state.qh))
        online.review(segment)
    return online, state


if __name__ == "__main__":
    ocean = Ocean(sys.argv[1] if sys.argv[1:] else "eddies")
    online, _ = corrected(ocean, ocean.start(seed=1), *map(float, sys.argv[2:3]))
    print(online.check())
    lb.plots.save(lb.plots.tuning(online), "ocean.png", overwrite=True)
