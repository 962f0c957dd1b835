"""Means along an axis, and over bins of values."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from leastbias._support import checks
from leastbias._support.arrays import (
    Constant,
    is_complex,
    namespace,
    on_host,
)
from leastbias.diagnostics._diagnostic import Diagnostic, edges_of, ranges
from leastbias.diagnostics._numbers import floats, is_masked, masked, shares, split
from leastbias.diagnostics._shards import is_sharded
from leastbias.errors import InputError


def zonal_mean(
    axis: int = -1, *, power: int = 1, weights: ArrayLike | None = None, field: str | None = None
) -> Diagnostic:
    """Return an observable: the mean of a field along one axis, such as longitude.

    Masked entries, and NaN in a DataArray, are left out. The mean of none is masked.

    Args:
        axis: that axis, counted from the end, so that it holds with or without members.
        power: that of the field, such as 2 for its mean square.
        weights: the cells' sizes, which broadcast against the field's last axes. Land has the size
            0 or a masked one, and may hold anything. The mean of a row of land is NaN.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable. It keeps the other axes, so a section has an entry for each of its points.

    Raises:
        InputError: the axis is not negative, the power is not a positive whole number, or a
            weight is negative.
    """
    axis, power = checks.count("axis", axis, least=-32, most=-1), checks.count("power", power)
    if weights is None:
        return _ZonalMean(axis, power, field)
    sizes = checks.finite_array("weights", split(floats("weights", on_host(weights)))[0])
    if (sizes < 0).any() or not sizes.any():
        raise InputError("weights must be the cells' sizes: none negative, and not all 0")
    return _WeightedMean(axis, power, sizes, field)


def histogram(
    edges: ArrayLike, *, axes: int = 1, width: float | None = None, field: str | None = None
) -> Diagnostic:
    """Return an observable: the share of a field's values in each bin, with soft edges.

    A hard edge would have no gradient. Take the observed means with this same function. Masked
    entries, and NaN in a DataArray, are left out.

    Args:
        edges: those of the bins, which the result's `.labels` name.
        axes: how many of the field's last axes to count over.
        width: that of each edge, as in tanh(distance / width); by default half the narrowest bin.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable.

    Raises:
        InputError: the edges do not rise.
    """
    rising = edges_of(edges)
    width = checks.positive("width", np.diff(rising).min() / 2 if width is None else width)
    return _Histogram(rising, checks.count("axes", axes), width, field)


class _ZonalMean(Diagnostic):
    def __init__(self, axis: int, power: int, field: str | None) -> None:
        super().__init__(field, -axis)
        self._axis, self._power = axis, power
        self._spread = (..., None, *[slice(None)] * (-1 - axis))  # puts the axis back

    def _values(self, array: Any) -> Any:
        array, share, empty = self._shared(array)
        terms = array if self._power == 1 else array**self._power
        means = (terms if share is None else terms * share).mean(self._axis)
        return means if empty is None else masked(means, empty)

    def _gradient(self, array: Any, weights: Any) -> Any:
        array, share, _ = self._shared(array)
        slopes = array ** (self._power - 1)
        gradient = weights[self._spread] * (self._power / array.shape[self._axis]) * slopes
        return gradient if share is None else gradient * share

    def _shared(self, array: Any) -> tuple[Any, Any, Any]:
        """Return the values, their shares unless all are 1, and the means to mask, if any."""
        array, present = split(array)
        if present is None:
            return array, None, None
        return array, shares(present, self._axis).astype(array.dtype), ~present.any(self._axis)


class _WeightedMean(_ZonalMean):
    def __init__(self, axis: int, power: int, sizes: np.ndarray, field: str | None) -> None:
        super().__init__(axis, power, field)
        self._shape = sizes.shape
        self._sizes = sizes = sizes.reshape((1,) * (-axis - sizes.ndim) + sizes.shape)
        self._shares, self._wet = Constant(shares(sizes, axis)), Constant(sizes > 0)
        self._wet_rows = Constant(sizes.any(axis))

    def _values(self, array: Any) -> Any:
        means = super()._values(array)
        if is_masked(array):
            return means
        return namespace(array).where(self._wet_rows.like(array), means, math.nan)

    def _gradient(self, array: Any, weights: Any) -> Any:
        gradient = super()._gradient(array, weights)  # the weight of a row of land may be NaN
        return namespace(gradient).where(self._wet.like(array), gradient, 0)

    def _shared(self, array: Any) -> tuple[Any, Any, Any]:
        last = zip(self._shape[::-1], array.shape[::-1], strict=False)
        if len(self._shape) > array.ndim or any(own not in (1, size) for own, size in last):
            raise InputError(
                f"the weights have the shape {self._shape}, which does not fit the last axes of a "
                f"field of the shape {tuple(array.shape)}"
            )
        array, present = split(array)
        array = namespace(array).where(self._wet.like(array), array, 0)
        if present is None:
            return array, self._shares.like(array), None
        sizes = present * self._sizes
        return array, shares(sizes, self._axis).astype(array.dtype), ~sizes.any(self._axis)


class _Histogram(Diagnostic):
    _dim = "bin"

    def __init__(self, edges: np.ndarray, axes: int, width: float, field: str | None) -> None:
        super().__init__(field, axes)
        self._edges, self._width, self.labels = Constant(edges), width, ranges(edges)
        self._axes = axes

    def _values(self, array: Any) -> Any:
        steps, share, axes = self._steps(array)
        above = (steps if share is None else share * steps).mean(axes) / 2
        bins = above[..., :-1] - above[..., 1:]
        return bins if share is None else masked(bins, ~share.any(axes))

    def _gradient(self, array: Any, weights: Any) -> Any:
        steps, share, axes = self._steps(array)
        inner = weights[..., 1:] - weights[..., :-1]
        by_edge = namespace(weights).concat([weights[..., :1], inner, -weights[..., -1:]], axis=-1)
        slopes = (1 - steps**2) @ by_edge[(..., *[None] * (len(axes) - 1), slice(None), None)]
        slopes = slopes / (2 * self._width * math.prod(array.shape[-self._axes :]))
        return (slopes if share is None else slopes * share).reshape(array.shape)

    def _steps(self, array: Any) -> tuple[Any, Any, tuple[int, ...]]:
        """Return (..., edge), from −1 below an edge to 1 above it, the values' shares if any is
        missing, and the axes of the values."""
        if is_complex(array):
            raise InputError("a histogram takes real values; give it one part, or the modulus")
        axes = tuple(range(-self._axes - 1, -1))
        shape = array.shape
        if not is_sharded(array):  # one axis is quicker, but to join them would gather the shards
            shape, axes = (*shape[: -self._axes], -1), (-2,)
        values, present = split(array.reshape((*shape, 1)))
        steps = namespace(values).tanh((values - self._edges.like(values)) / self._width)
        return steps, None if present is None else shares(present, axes).astype(values.dtype), axes
