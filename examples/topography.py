"""Barotropic flow over topography, on a periodic square, corrected by its energy and enstrophy.

A state holds the complex Fourier amplitudes ζ of the vorticity, for half of the wavevectors k with
|k|² ≤ 5. The flow carries q = ζ + h along, where h is the topography. It keeps the energy
E = Σ |ζ|²/k² and the enstrophy Z = Σ |q|². The prior exp(−Z) knows nothing of E, and has far too
much of it. The least-biased density has a mean flow along the contours of h.
"""

import numpy as np

import leastbias as lb

K = np.array(
    [(i, j) for i in range(3) for j in range(-2, 3) if (i, j) > (0, 0) and i * i + j * j <= 5]
)
K2 = (K**2).sum(axis=1)
HILLS = np.where(K2 == 1, 1.5, 0) + np.where(K2 == 2, 1j, 0)
# Seven points a side hold every product of two modes without aliasing.
WAVES = np.exp(1j * K @ (2 * np.pi / 7 * np.indices((7, 7)).reshape(2, -1)))


def tendency(vorticity: np.ndarray) -> np.ndarray:
    psi_x, psi_y, q_x, q_y = (
        2 * ((1j * k * field) @ WAVES).real
        for field in (-vorticity / K2, vorticity + HILLS)
        for k in K.T
    )
    return (psi_y * q_x - psi_x * q_y) @ WAVES.conj().T / 49


def flow() -> lb.System:
    return lb.System(
        tendency,
        integrals={
            "E": lambda z: (abs(z) ** 2 / K2).sum(axis=1),
            "Z": lambda z: (abs(z + HILLS) ** 2).sum(axis=1),
        },
        # The gradient with respect to a complex number is ∂/∂real + i ∂/∂imag.
        gradients={"E": lambda z: 2 * z / K2, "Z": lambda z: 2 * (z + HILLS)},
        prior=lambda rng, n: rng.normal(0, 0.5**0.5, (n, len(K), 2)) @ [1, 1j] - HILLS,
        prior_multipliers={"Z": 1},
    )


def exact(alpha: float, beta: float) -> tuple[np.ndarray, dict[str, float]]:
    """Return the mean vorticity, and the means of E and Z, under exp(−αZ − βE)."""
    precision = alpha + beta / K2
    mean = -alpha * HILLS / precision
    energy = ((abs(mean) ** 2 + 1 / precision) / K2).sum()
    return mean, {"E": energy, "Z": (abs(mean + HILLS) ** 2 + 1 / precision).sum()}


if __name__ == "__main__":
    system, (mean, observed) = flow(), exact(1.5, 3)
    model = lb.correct(system, observed, seed=1)
    run = model.simulate(duration=10, seed=2)
    print(model, model.check(run), sep="\n\n")
    print(np.column_stack([system.unpack(run.state).mean(axis=(0, 1)), mean]).round(2))
