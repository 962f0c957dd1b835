"""Standardised samples, and their moments under the weights w exp(−λ·C)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from leastbias._support.checks import Array
from leastbias.errors import InputError

_BLOCK_ENTRIES = 24_000  # a block and its weighted copy stay in a 512 kB cache
_LEAST_BLOCK = 1024
_PROBES = 128
WIDEST = 1e100  # beyond this many typical deviations, squares come close to overflow
_NEGLIGIBLE = -650.0  # exp is many times slower where it underflows


def blocks(length: int, columns: int) -> Iterator[slice]:
    """Cut `length` samples into slices that fit in cache."""
    size = max(_BLOCK_ENTRIES // columns, _LEAST_BLOCK)
    pieces = max(round(length / size), 1)
    return (slice(length * i // pieces, length * (i + 1) // pieces) for i in range(pieces))


@dataclass(frozen=True)
class Samples:
    """Samples with normalised prior weights. Values and multipliers are standardised."""

    values: Array  # (K, N)
    log_prior: Array | None  # (N,), or None for equal weights

    @classmethod
    def weighted(cls, values: Array, log_weights: Array | None) -> Self:
        if log_weights is None:
            return cls(values, None)
        shifted = log_weights - log_weights.max()
        shifted -= np.log(np.exp(shifted).sum())
        return cls(values, shifted)

    def __len__(self) -> int:
        return self.values.shape[1]

    def rows(self, index: Any) -> Self:
        log_weights = None if self.log_prior is None else self.log_prior[index]
        return self.weighted(np.ascontiguousarray(self.values[:, index]), log_weights)

    def least_log_prior(self) -> float:
        return float(-np.log(len(self)) if self.log_prior is None else self.log_prior.min())

    def exponents(self, multipliers: Array, block: slice = slice(None)) -> Array:
        """Return log w − λ·C for a block of samples."""
        result = -multipliers @ self.values[:, block]
        result += -np.log(len(self)) if self.log_prior is None else self.log_prior[block]
        return result

    def moments(
        self, multipliers: Array, *, covariance: bool, origin: Array | None = None
    ) -> tuple[float, Array, Array | None]:
        """Return log Σ w exp(−λ·C), the (K,) means and, if asked, the (K, K) covariance."""
        size = len(multipliers)
        shift, total, first = -np.inf, 0.0, np.zeros(size)
        second = np.zeros((size, size) if covariance else ())
        for block in blocks(len(self), size):
            weights = self.exponents(multipliers, block)
            largest = weights.max()
            if largest > shift:
                factor, shift = np.exp(shift - largest), largest
                total, first, second = total * factor, first * factor, second * factor
            weights -= shift
            if weights.min() < _NEGLIGIBLE:
                np.maximum(weights, _NEGLIGIBLE, out=weights)
            np.exp(weights, out=weights)
            values = self.values[:, block]
            if origin is not None:
                values = values - origin[:, None]
            total += weights.sum()
            first += values @ weights
            if covariance:
                second += (values * weights) @ values.T
        log_total, means = float(shift + np.log(total)), first / total
        if not covariance:
            return log_total, means, None
        spread = second / total - means[:, None] * means
        if origin is not None:
            return log_total, means + origin, spread
        if (means * means > 1e3 * spread.diagonal()).any():  # the subtraction lost digits
            return self.moments(multipliers, covariance=True, origin=means)
        return log_total, means, spread


@dataclass(frozen=True)
class Units:
    """The map from each column to (column − centre) / scale. All fields are (K,)."""

    centre: Array
    scale: Array
    least: Array  # the samples' range, in the user's units
    greatest: Array
    resolution: Array  # the rounding error of the input, standardised

    def standardise(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def restore(self, values: Array) -> Array:
        return self.centre + self.scale * values


def standardise(
    columns: Sequence[np.ndarray], names: Sequence[Any], kept: np.ndarray | None = None
) -> tuple[Array, Units]:
    """Return the (K, N) standardised values of the rows `kept`, and their units.

    Centre and scale are medians over a few rows, so that outliers cost the rest no digits.
    """
    length = len(columns[0] if kept is None else kept)
    values = np.empty((len(columns), length))
    for block in blocks(length, len(columns)):
        for row, column in zip(values, columns, strict=True):
            row[block] = column[block if kept is None else kept[block]]

    least, greatest = values.min(axis=1), values.max(axis=1)
    for k in np.flatnonzero(~(np.isfinite(least) & np.isfinite(greatest))).tolist():
        bad = int(np.argmin(np.isfinite(values[k])))
        raise InputError(
            f"samples must be finite, but {names[k]} is {values[k, bad]} in row "
            f"{bad if kept is None else kept[bad]} (counting from 0); drop or mend that row"
        )

    probes = np.sort(values[:, :: length // _PROBES | 1], axis=1)
    middle = probes.shape[1] // 2
    centre = probes[:, middle]
    deviations = np.sort(np.abs(probes - centre[:, None]), axis=1)
    ties = (deviations == 0).sum(axis=1)
    scale = deviations[np.arange(len(columns)), (ties + probes.shape[1] - 1) // 2]
    reach = np.maximum(greatest - centre, centre - least)
    scale = np.where(scale > 0, scale, np.where(reach > 0, reach, np.abs(centre) + (centre == 0)))
    for k in np.flatnonzero(reach / WIDEST > scale).tolist():
        raise InputError(
            f"{names[k]} mostly varies by {scale[k]:.2g}, but one sample is {reach[k]:.2g} away, "
            "too wide a range to fit; drop that sample, or round the tiny values to zero"
        )
    for block in blocks(length, len(columns)):
        values[:, block] -= centre[:, None]
        values[:, block] /= scale[:, None]

    epsilon = np.array([np.finfo(column.dtype).eps for column in columns], dtype=np.float64)
    return values, Units(centre, scale, least, greatest, 4 * epsilon * (np.abs(centre) / scale + 1))
