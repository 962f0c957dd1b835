"""Means along an axis, and over bins of values."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from leastbias._support import checks
from leastbias._support.arrays import (
    Constant,
    is_complex,
    namespace,
    product,
)
from leastbias.diagnostics._diagnostic import Diagnostic, edges_of, ranges
from leastbias.diagnostics._numbers import masked, shares, split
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
            0 or a masked one, and may hold anything. The mean of a row of land is NaN. By default
            they are those of the `OnlineCorrection` that is given this observable.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable. It keeps the other axes, so a section has an entry for each of its points.

    Raises:
        InputError: the axis is not negative, the power is not a positive whole number, or a
            weight is negative.
    """
    axis, power = checks.count("axis", axis, least=-32, most=-1), checks.count("power", power)
    return _ZonalMean(axis, power, weights, field)


def histogram(
    edges: ArrayLike,
    *,
    axes: int = 1,
    width: float | None = None,
    weights: ArrayLike | None = None,
    field: str | None = None,
) -> Diagnostic:
    """Return an observable: the share of a field's values in each bin, with soft edges.

    A hard edge would have no gradient. Take the observed means with this same function. Masked
    entries, and NaN in a DataArray, are left out.

    Args:
        edges: those of the bins, which the result's `.labels` name.
        axes: how many of the field's last axes to count over.
        width: that of each edge, as in tanh(distance / width); by default half the narrowest bin.
        weights: the cells' sizes, as for `zonal_mean`. A bin then has its share of their total.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable.

    Raises:
        InputError: the edges do not rise, or a weight is negative.
    """
    rising = edges_of(edges)
    width = checks.positive("width", np.diff(rising).min() / 2 if width is None else width)
    return _Histogram(rising, checks.count("axes", axes), width, weights, field)


class _Cells:
    """Their sizes, as shares in the means over some axes."""

    def __init__(self, sizes: np.ndarray, axes: tuple[int, ...]) -> None:
        self.shape = sizes.shape
        self.sizes = sizes = sizes.reshape((1,) * (-min(axes) - sizes.ndim) + sizes.shape)
        self.shares, self.wet = Constant(shares(sizes, axes)), Constant(sizes > 0)
        self.has_land = not sizes.all()

    def require_fit(self, shape: tuple[int, ...]) -> None:
        last = zip(self.shape[::-1], shape[::-1], strict=False)
        if len(self.shape) > len(shape) or any(own not in (1, size) for own, size in last):
            raise InputError(
                f"the weights have the shape {self.shape}, which does not fit the last axes of a "
                f"field of the shape {tuple(shape)}"
            )

    def at_sea(self, array: Any) -> Any:
        return namespace(array).where(self.wet.like(array), array, 0) if self.has_land else array


class _Mean(Diagnostic):
    """A mean over some axes, of the values that are present and not on land."""

    def __init__(self, over: tuple[int, ...], weights: Any, field: str | None) -> None:
        super().__init__(field, -min(over))
        self._over, self._has_own_weights = over, weights is not None
        self._weigh(None if weights is None else checks.cell_sizes("weights", weights))

    def on_cells(self, sizes_of: Callable[[str | None], Any]) -> Diagnostic:
        if (sizes := sizes_of(self._field)) is None or sizes.ndim < self._fewest_axes:
            return self
        if self._cells:
            self._cells.require_fit(sizes.shape)
            sizes = self._cells.sizes * (sizes > 0)
        other = copy.copy(self)
        other._weigh(sizes)
        return other

    def share_of(self, chosen_in: Callable[[str | None], Any]) -> Any:
        chosen, cells = chosen_in(self._field), self._cells
        if not (cells or chosen.any()):
            return 0.0
        sizes = np.broadcast_to(cells.sizes if cells else 1.0, chosen.shape)
        is_known = self._has_own_weights or (cells and cells.has_land)
        # Sums in one order, so that the share of all the cells is exactly 1.
        part, whole = (np.where(m, sizes, 0).sum(self._over) for m in (chosen, chosen | True))
        return np.where(whole > 0, 0 if is_known else part / (whole + (whole == 0)), np.nan)

    def _weigh(self, sizes: np.ndarray | None) -> None:
        self._cells = None if sizes is None else _Cells(sizes, self._over)
        has_sea = self._cells.sizes.any(self._over) if self._cells else np.True_
        self._has_sea = None if has_sea.all() else Constant(has_sea)

    def _shared(self, array: Any) -> tuple[Any, Any, Any]:
        """Return the values, their shares unless all are 1, and the means to mask, if any."""
        (array, sizes), cells = split(array), self._cells
        if cells:
            cells.require_fit(array.shape)
            array = cells.at_sea(array)
        if sizes is None:
            return array, cells and cells.shares.like(array), None
        sizes = sizes * cells.sizes if cells else sizes
        return array, shares(sizes, self._over).astype(array.dtype), ~sizes.any(self._over)

    def _marked(self, means: Any, empty: Any, entries: tuple[Any, ...] = ()) -> Any:
        """Mask the means of no values, or make them NaN. They may have an axis of `entries`."""
        if empty is not None:
            return masked(means, np.asarray(empty)[(..., *entries)])
        if self._has_sea is None:
            return means
        return namespace(means).where(self._has_sea.like(means)[(..., *entries)], means, math.nan)

    def _weighted(self, gradient: Any, share: Any) -> Any:
        gradient = gradient if share is None else gradient * share
        # The weight of a row of land may be NaN.
        return self._cells.at_sea(gradient) if self._cells else gradient


class _ZonalMean(_Mean):
    def __init__(self, axis: int, power: int, weights: Any, field: str | None) -> None:
        super().__init__((axis,), weights, field)
        self._axis, self._power = axis, power
        self._spread = (..., None, *[slice(None)] * (-1 - axis))  # puts the axis back

    def _values(self, array: Any) -> Any:
        array, share, empty = self._shared(array)
        terms = array if self._power == 1 else array**self._power
        return self._marked((terms if share is None else terms * share).mean(self._axis), empty)

    def _gradient(self, array: Any, weights: Any) -> Any:
        array, share, _ = self._shared(array)
        slopes = array ** (self._power - 1)
        gradient = weights[self._spread] * (self._power / array.shape[self._axis]) * slopes
        return self._weighted(gradient, share)


class _Histogram(_Mean):
    _dim = "bin"

    def __init__(
        self, edges: np.ndarray, axes: int, width: float, weights: Any, field: str | None
    ) -> None:
        super().__init__(tuple(range(-axes, 0)), weights, field)
        self._edges, self._width, self.labels = Constant(edges), width, ranges(edges)
        self._axes = axes

    def _values(self, array: Any) -> Any:
        array, share, empty = self._shared(array)
        steps, axes = self._steps(array)
        if share is not None:
            share = namespace(array).broadcast_to(share, array.shape)
            steps = steps * share.reshape((*steps.shape[:-1], 1))
        above = steps.mean(axes) / 2
        return self._marked(above[..., :-1] - above[..., 1:], empty, (None,))

    def _gradient(self, array: Any, weights: Any) -> Any:
        array, share, _ = self._shared(array)
        steps, axes = self._steps(array)
        inner = weights[..., 1:] - weights[..., :-1]
        by_edge = namespace(weights).concat([weights[..., :1], inner, -weights[..., -1:]], axis=-1)
        slopes = product(1 - steps**2, by_edge[(..., *[None] * (len(axes) - 1), slice(None), None)])
        slopes = slopes / (2 * self._width * math.prod(array.shape[-self._axes :]))
        return self._weighted(slopes.reshape(array.shape), share)

    def _steps(self, array: Any) -> tuple[Any, tuple[int, ...]]:
        """Return (..., edge), from −1 below an edge to 1 above it, and the axes of the values."""
        if is_complex(array):
            raise InputError("a histogram takes real values; give it one part, or the modulus")
        axes = tuple(range(-self._axes - 1, -1))
        shape = array.shape
        if not is_sharded(array):  # one axis is quicker, but to join them would gather the shards
            shape, axes = (*shape[: -self._axes], -1), (-2,)
        values = array.reshape((*shape, 1))
        return namespace(values).tanh((values - self._edges.like(values)) / self._width), axes
