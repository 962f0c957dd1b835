"""A coarse atmosphere from dinosaur gets the climate of a finer one, from one run.

Held and Suarez's (1994) dry atmosphere at T21 stands in for T42, both on 8 levels.
`benchmarks/closures/atmosphere_truth.py` made the observed means.

Usage: python atmosphere.py [DAYS]. It takes about six minutes, and draws atmosphere.png.
"""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    primitive_equations_states,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
)

import leastbias as lb

SPECS = primitive_equations.PrimitiveEquationsSpecs.from_si()
DAY = SPECS.nondimensionalize(1 * scales.units.day)
OBSERVED = Path(__file__).parent / "observations" / "atmosphere.json"
FORCED = "vorticity", "temperature_variation"

# A field is (level, order, degree) in real spherical harmonics, and the zonal means come first.
ORDERS, DEGREES = np.abs(spherical_harmonic.Grid.T21().modal_mesh)
BANDS = np.digitize(ORDERS[:, :1], [1, 3, 5, 7, 9, 12]) == np.arange(1, 7)  # of zonal wavenumber
ZONAL = {
    "vorticity": lambda x: x["vorticity"][:, 0, 1:19],
    "temperature": lambda x: x["temperature_variation"][:, 0, :19],
}
EDDIES = {
    "energy": lambda x: (x["vorticity"] ** 2 / np.maximum(DEGREES**2 + DEGREES, 1)).sum(-1) @ BANDS,
    "variance": lambda x: (x["temperature_variation"] ** 2).sum(-1) @ BANDS,
}


class Atmosphere:
    def __init__(self, waves: int = 21) -> None:
        self.grid, self.dt = getattr(spherical_harmonic.Grid, f"T{waves}")(), DAY / 24 * 21 / waves
        levels = sigma_coordinates.SigmaCoordinates.equidistant(8)
        coords = coordinate_systems.CoordinateSystem(self.grid, levels)
        self._at_rest, extras = primitive_equations_states.isothermal_rest_atmosphere(
            coords, SPECS, p0=1e5 * scales.units.pascal, p1=5e3 * scales.units.pascal
        )
        reference, flat = extras["ref_temperatures"], np.zeros(self.grid.modal_shape, np.float32)
        equations = time_integration.compose_equations(
            [
                primitive_equations.PrimitiveEquations(reference, flat, coords, SPECS),
                held_suarez.HeldSuarezForcing(coords, SPECS, reference),
            ]
        )
        self._step = time_integration.step_with_filters(
            time_integration.imex_rk_sil3(equations, self.dt),
            [time_integration.exponential_step_filter(self.grid, self.dt)],
        )
        self.day, self.step = jax.jit(self._day), jax.jit(self._pushed)

    def _pushed(self, state: Any, push: dict[str, Any]) -> Any:
        state = self._step(state)
        moved = {name: getattr(state, name) + self.dt * rate for name, rate in push.items()}
        return dataclasses.replace(state, **moved)

    def _day(self, state: Any) -> Any:
        return jax.lax.fori_loop(0, round(DAY / self.dt), lambda _, now: self._step(now), state)

    def start(self, seed: int, days: int = 100) -> Any:
        state = self._at_rest(jax.random.key(seed))
        for _ in range(days):
            state = self.day(state)
        return state


def forced(state: Any) -> dict[str, Any]:
    return {name: getattr(state, name) for name in FORCED}


def corrected(
    air: Atmosphere, state: Any, observables: dict[str, Any], days: float = 1000
) -> tuple[Any, Any]:
    """Return the fitted correction, and the atmosphere's last state."""
    means = json.loads(OBSERVED.read_text())["means"]
    online = lb.OnlineCorrection(
        observables,
        {name: means[name] for name in observables},
        dt=air.dt,
        duration=days * DAY,
        feedback=True,
    )
    while not online.done:
        state = air.step(state, online.update(forced(state)))
    return online, state


if __name__ == "__main__":
    air = Atmosphere()
    online, _ = corrected(air, air.start(seed=1), ZONAL | EDDIES, *map(float, sys.argv[1:]))
    print(online.check().verdict)
    lb.plots.save(lb.plots.tuning(online), "atmosphere.png", overwrite=True)
