"""pyqg-jax's step with MKL and Numba, for the truths: on a CPU it is twice as fast.

It takes every coefficient from the model, and `require_same` compares it with the model's own step.
Two real fields share each complex transform, as its real and its imaginary part.
"""

from typing import Any

import mkl_fft
import numba
import numpy as np

_WEIGHTS = np.array([[12, 0, 0], [18, -6, 0], [23, -16, 5]]) / 12  # Adams–Bashforth's first steps
_ROUNDING = 1e-4  # of the change in a few steps, in single precision
_NEGLIGIBLE = 1e-8  # of the filter. What it lets through would be subnormal, and so very slow.
_PADDING = 8  # keeps the rows from competing for the same lines of the cache


class Twin:
    def __init__(self, ocean: Any, qh: np.ndarray) -> None:
        self._ocean, size = ocean, ocean.nx
        self.qh, self._steps = np.array(qh, np.complex64), 0
        self._rates = [np.zeros_like(self.qh) for _ in range(3)]
        self._work = np.zeros((3, size, size + _PADDING), np.complex64)
        self._planes = list(self._work[..., :size])
        self._k, self._l, self._filter, self._flow, self._slope = (
            np.array(values, np.float32)
            for values in (ocean.kk, ocean.ll, ocean.filtr, ocean.Ubg, ocean.Qy)
        )
        self._filter[self._filter < _NEGLIGIBLE] = 0
        self._drag = np.array([0, ocean.rek], np.float32)

    def step(self) -> np.ndarray:
        """Take a step, and return dq/dt at its start."""
        self._rates.insert(0, rates := self._rates.pop())
        _velocities(self.qh, self._ocean.inversion, self._k, self._l, self._work, rates)
        for plane in self._planes:
            mkl_fft.ifft2(plane, out=plane)
        _fluxes(self._work.view(np.float32).reshape(3, -1), self._flow)
        for plane in self._planes[:2]:
            mkl_fft.fft2(plane, out=plane)
        _rates(self._work, self._k, self._l, self._slope, self._drag, rates)
        weights = np.float32(self._ocean.stepper.dt * _WEIGHTS[min(self._steps, 2)])
        qh, new, old, older = (values.view(np.float32) for values in (self.qh, *self._rates))
        _advance(qh, new, old, older, weights, self._filter)
        self._steps += 1
        return rates


def require_same(ocean: Any, qh: np.ndarray, steps: int = 8) -> None:
    twin = Twin(ocean, qh)
    state = ocean.stepper.initialize_stepper_state(ocean.start(0, years=0).state.update(qh=qh))
    for _ in range(steps):
        twin.step()
        state = ocean.step(state, 0)
    gap = np.linalg.norm(twin.qh - state.state.qh) / np.linalg.norm(twin.qh - qh)
    if not gap < _ROUNDING:
        raise RuntimeError(f"the twin differs from pyqg-jax by {gap:.2g} of the change")


@numba.njit(fastmath=True)
def _velocities(qh: Any, inversion: Any, k: Any, el: Any, work: Any, psi: Any) -> None:
    """Write ψ, and all the modes of each layer's u + iv and of q₁ + iq₂."""
    size = len(el)
    for j in range(size):
        mirror = (size - j) % size
        for layer in range(2):
            for i in range(len(k)):
                a, b = inversion[layer, 0, j, i], inversion[layer, 1, j, i]
                upper, lower = qh[0, j, i], qh[1, j, i]
                real, imag = a * upper.real + b * lower.real, a * upper.imag + b * lower.imag
                psi[layer, j, i] = complex(real, imag)
                kr, ki, lr, li = k[i] * real, k[i] * imag, el[j] * real, el[j] * imag
                work[layer, j, i] = complex(li - kr, -lr - ki)
                work[layer, mirror, size - i] = complex(li + kr, lr - ki)
        for i in range(len(k)):
            upper, lower = qh[0, j, i], qh[1, j, i]
            work[2, j, i] = complex(upper.real - lower.imag, upper.imag + lower.real)
            work[2, mirror, size - i] = complex(upper.real + lower.imag, lower.real - upper.imag)
    work[:, :, size] = 0


@numba.njit(fastmath=True)
def _fluxes(grid: Any, flow: Any) -> None:
    upper, lower, q = grid[0], grid[1], grid[2]
    for n in range(len(q) // 2):
        upper[2 * n] = (upper[2 * n] + flow[0]) * q[2 * n]
        upper[2 * n + 1] *= q[2 * n]
        lower[2 * n] = (lower[2 * n] + flow[1]) * q[2 * n + 1]
        lower[2 * n + 1] *= q[2 * n + 1]


@numba.njit(fastmath=True)
def _rates(fluxes: Any, k: Any, el: Any, slope: Any, drag: Any, psi: Any) -> None:
    """Turn ψ into dq/dt."""
    size, half = len(el), np.float32(0.5)
    fluxes[:, :, size] = fluxes[:, :, 0]
    for layer in range(2):
        for j in range(size):
            for i in range(len(k)):
                own, other = fluxes[layer, j, i], fluxes[layer, (size - j) % size, size - i]
                stream, friction = psi[layer, j, i], drag[layer] * (k[i] * k[i] + el[j] * el[j])
                real = k[i] * (own.real + other.real) + el[j] * (own.imag + other.imag)
                imag = k[i] * (own.imag - other.imag) + el[j] * (other.real - own.real)
                real = half * real + k[i] * slope[layer] * stream.real
                imag = half * imag + k[i] * slope[layer] * stream.imag
                psi[layer, j, i] = complex(
                    imag + friction * stream.real, friction * stream.imag - real
                )


@numba.njit(fastmath=True)
def _advance(qh: Any, new: Any, old: Any, older: Any, weights: Any, filtered: Any) -> None:
    a, b, c = weights[0], weights[1], weights[2]
    for layer in range(2):
        for j in range(qh.shape[1]):
            for i in range(qh.shape[2] // 2):
                for n in (2 * i, 2 * i + 1):
                    change = a * new[layer, j, n] + b * old[layer, j, n] + c * older[layer, j, n]
                    qh[layer, j, n] = filtered[j, i] * (qh[layer, j, n] + change)
