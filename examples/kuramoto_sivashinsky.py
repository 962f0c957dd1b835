"""Five Fourier modes of the Kuramoto–Sivashinsky equation get the energies of the whole equation.

The equation is uₜ + uuₓ + uₓₓ + uₓₓₓₓ = 0, on a period of 2π/√0.085. A state holds the complex
amplitudes of the first five modes. Without the others, which drain them, they have up to 2.7 times
too much energy.
"""

from typing import Any

import numpy as np

import leastbias as lb

ENERGIES = np.array([0.0497, 0.347, 0.225, 0.0947, 0.0174])  # ⟨|v|²⟩ in the whole equation
MODES = np.arange(1, 6)
Q = MODES * np.sqrt(0.085)
WAVES = np.exp(2j * np.pi * np.outer(MODES, np.arange(16)) / 16)


def tendency(v: Any) -> Any:
    u = 2 * (v.real @ WAVES.real - v.imag @ WAVES.imag)
    square = ((u * u) @ WAVES.real.T - 1j * ((u * u) @ WAVES.imag.T)) / 16
    return (Q**2 - Q**4) * v - 0.5j * Q * square


def five_modes(backend: str = "numpy") -> lb.DrivenSystem:
    return lb.DrivenSystem(
        tendency,
        observables={"energy": lambda v: v.real**2 + v.imag**2},
        start=lambda rng, members: rng.normal(0, 0.2, (members, 5, 2)) @ [1, 1j],
        dt=0.2,
        backend=backend,
    )


if __name__ == "__main__":
    model = lb.correct(five_modes(), {"energy": ENERGIES}, seed=1)
    print(model, model.check(model.simulate(seed=2)), sep="\n\n")
