"""Turns what a user gives an observable into floating-point numbers."""

from typing import Any

import numpy as np

from leastbias._support import checks
from leastbias._support.arrays import is_tensor
from leastbias.errors import InputError


def floats(name: str, values: Any) -> Any:
    """Return an array of real or complex floats, in single precision or more, of the same library.

    It is a masked array only if values are missing, as masked entries or as a DataArray's NaN.
    """
    if is_tensor(values):
        if not (values.is_floating_point() or values.is_complex()):
            return values.double()
        return values.float() if values.dtype.itemsize < 4 else values
    if hasattr(values, "to_masked_array"):
        values = values.to_masked_array(copy=False)
    if np.ma.is_masked(values):
        return np.ma.masked_array(floats(name, values.data), values.mask)
    if isinstance(values, np.ndarray) or not hasattr(values, "__array_namespace__"):
        checks.require_unmasked(name, values)
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from None
    if values.dtype.kind in "biu":
        return values.astype(float)
    if values.dtype.kind in "OSUMm":
        return checks.finite_array(name, values)
    return values.astype(np.float32) if values.dtype.itemsize < 4 else values


def is_masked(array: Any) -> bool:
    """Say whether a result of `floats` has missing values."""
    return not is_tensor(array) and isinstance(array, np.ma.MaskedArray)


def split(array: Any) -> tuple[Any, Any]:
    """Return the values with 0 for the missing ones, and a mask of the others, or None for all."""
    if not is_masked(array):
        return array, None
    return array.filled(0), ~array.mask


def shares(sizes: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return the factors that turn a plain mean into one weighted by sizes, which may all be 0."""
    means = sizes.mean(axis, keepdims=True)
    return sizes / np.where(means > 0, means, 1)


def masked(means: np.ndarray, empty: Any) -> Any:
    """Mask the means of no values, with NaN beneath in case the mask is dropped."""
    if not empty.any():
        return means
    empty = np.broadcast_to(empty, means.shape)
    return np.ma.masked_array(np.where(empty, np.nan, means), empty.copy())
