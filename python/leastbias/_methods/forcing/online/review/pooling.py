"""Spreads from a short sample are noisy, and would give a symmetric model a lopsided forcing."""

import numpy as np

from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

_SIGNIFICANT = 3.5  # standard errors
_ALIKE = 0.25  # the scatter of log-variances that is pooled in any case: 13% of a spread


def pooled_spreads(first: Array, second: Array, layout: StateLayout) -> Array:
    """Return the root mean square of two independent estimates (column,), made equal along each
    axis of a field on which they do not differ significantly."""
    result = np.hypot(first, second) * 0.5**0.5
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        *halves, spread = (
            v[span].reshape(leaf.layout.stored_shape) for v in (first, second, result)
        )
        varies = np.asarray((halves[0] > 0) & (halves[1] > 0))
        if not varies.any():
            continue
        axes = (axis for axis, size in enumerate(varies.shape) if size > 1)
        alike = tuple(axis for axis in axes if _is_alike(halves, varies, axis))
        if alike:
            largest = spread.max(axis=alike, keepdims=True, where=varies, initial=0)
            shares = spread / np.where(largest > 0, largest, np.inf)
            np.copyto(spread, largest * np.sqrt(_mean(shares**2, varies, alike)), where=varies)
    return result


def _is_alike(halves: list[Array], varies: np.ndarray, axis: int) -> bool:
    own = [np.log(half, out=np.zeros_like(half), where=varies) for half in halves]
    for logs in own:  # of the variances, about their mean along the axis
        logs -= _mean(logs, varies, (axis,))
        logs *= varies
        logs *= 2
    count = np.count_nonzero(varies)
    # What the two estimates share is real, and the rest is noise.
    real = (own[0] * own[1]).sum(dtype=float) / count
    noise = ((own[0] - own[1]) ** 2).sum(dtype=float) / count / 2
    freedom = max(count * (1 - 1 / varies.shape[axis]), 1)
    return real <= min(max(_SIGNIFICANT * noise / np.sqrt(freedom), _ALIKE**2), noise + _ALIKE**2)


def _mean(values: Array, among: np.ndarray, axes: tuple[int, ...]) -> Array:
    counts = np.maximum(among.sum(axis=axes, keepdims=True), 1)
    return values.sum(axis=axes, keepdims=True, where=among, dtype=float) / counts
