"""Averages over all shifts of a lag, by FFT. Paths are (member, component, time)."""

import numpy as np
from scipy import fft

from leastbias._support.checks import Array


def mean_products(paths: Array, lags: int) -> Array:
    """Return ⟨y(t)·y(t + k)⟩ for k below `lags`, as (member, lag)."""
    frames = paths.shape[-1]
    padded = fft.next_fast_len(frames + lags - 1, real=True)  # so that no product wraps round
    spectrum = fft.rfft(paths, padded)
    power = sum(np.einsum("mcf,mcf->mf", part, part) for part in (spectrum.real, spectrum.imag))
    return fft.irfft(power, padded)[:, :lags] / (frames - np.arange(lags))


def mean_square_displacements(paths: Array, lags: int) -> Array:
    """Return ⟨|y(t + k) − y(t)|²⟩ for k below `lags`, as (member, lag)."""
    frames = paths.shape[-1]
    # Centring changes no displacement, and keeps the digits of a path that has hardly moved.
    paths = paths - paths.mean(axis=-1, keepdims=True)
    products = mean_products(paths, lags)
    squares = np.einsum("mct,mct->mt", paths, paths)
    unpaired = np.cumsum((squares + squares[:, ::-1])[:, : lags - 1], axis=-1)
    ends = (2 * frames * products[:, :1] - unpaired) / (frames - np.arange(1, lags))
    return np.pad(np.maximum(ends - 2 * products[:, 1:], 0), ((0, 0), (1, 0)))
