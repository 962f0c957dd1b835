"""The scores of Perezhogin, Zanna and Fernandez-Granda (2023), in NumPy and without leastbias."""

from typing import Any

import numpy as np

from ocean import EDGES

FRAME = 4 * 86400.0  # between the states that are scored
_QUANTILES, _LAGS = 500, 16


def stream(ocean: Any, qh: np.ndarray) -> np.ndarray:
    return np.einsum("abyx,...byx->...ayx", ocean.inversion, qh)


def velocities(ocean: Any, qh: np.ndarray) -> np.ndarray:
    psi = stream(ocean, qh)
    return np.fft.irfft2([-np.asarray(ocean.il) * psi, np.asarray(ocean.ik) * psi])


def statistics(ocean: Any, qh: np.ndarray, rates: np.ndarray) -> dict[str, np.ndarray]:
    """Summarise the modes (time, layer, ...) of q, and of dq/dt with any closure's part."""
    psi, k2, ik = stream(ocean, qh), np.asarray(ocean.wv2), np.asarray(ocean.ik)
    (u, v), q, vorticity = velocities(ocean, qh), *np.fft.irfft2([qh * (k2 > 0), k2 * psi])
    fields = [f[:, layer] for f in (q, u, v, u * u + v * v, vorticity**2) for layer in (0, 1)]
    column = np.reshape(
        [[ocean.del1, ocean.del2], ocean.Ubg, ocean.Qy, [0, ocean.rek]], (4, 2, 1, 1)
    )
    depths, flows, slopes, drags = column

    def gain(rate: np.ndarray) -> np.ndarray:
        return -(depths * (psi.conj() * rate).real.mean(axis=0)).sum(axis=0)

    linear = -ik * (flows * qh + slopes * psi)
    energies = k2 * (np.abs(psi) ** 2).mean(axis=0)
    modes = [*energies, gain(linear), gain(rates - linear - drags * k2 * psi)]
    eddies = v[:, 0] - v[:, 0].mean(axis=0)
    products = np.array([(eddies[k:] * eddies[: len(eddies) - k]).mean() for k in range(_LAGS)])
    return {
        "quantiles": np.array([_quantiles(field) for field in fields], np.float32),
        "sizes": np.array([np.sqrt(np.mean(np.float64(field) ** 2)) for field in fields]),
        "spectra": np.array([_by_shells(ocean, values) for values in modes]),
        "autocorrelation": products / products[0],
    }


def errors(found: Any, true: Any) -> dict[str, float]:
    distances = np.abs(found["quantiles"] - true["quantiles"]).mean(axis=1) / true["sizes"]
    gaps = np.linalg.norm(found["spectra"] - true["spectra"], axis=1)
    gaps /= np.linalg.norm(true["spectra"], axis=1)
    return {
        "distributional": distances.mean(),
        "spectral": gaps.mean(),
        **dict(zip(["upper", "lower", "generation", "transfer"], gaps, strict=True)),
        "autocorrelation": np.abs(found["autocorrelation"] - true["autocorrelation"]).max(),
    }


def _quantiles(field: np.ndarray) -> list[float]:
    """Return the mean of each equal share of the values, so that the tails count in full."""
    return [part.mean() for part in np.array_split(np.sort(field, axis=None), _QUANTILES)]


def _by_shells(ocean: Any, values: np.ndarray) -> np.ndarray:
    halved = values / ocean.M**2
    halved[:, [0, -1]] /= 2
    unit = float(ocean.dk)
    shells = np.searchsorted(EDGES, np.asarray(ocean.wv) / unit + 1e-4)
    means = np.array([halved[shells == k].mean() for k in range(1, len(EDGES))])
    return means * np.pi * (EDGES[1:] + EDGES[:-1]) / unit
