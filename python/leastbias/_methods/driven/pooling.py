"""Spreads from a short sample are noisy, and would give a symmetric model a lopsided forcing."""

import numpy as np

from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

_SIGNIFICANT = 3.5  # standard errors
_ALIKE = 0.25  # the scatter of log-variances that is pooled in any case: 13% of a spread


def pooled_variances(first: Array, second: Array, layout: StateLayout) -> Array:
    """Return the mean of two independent estimates (column,), made equal along each axis of a
    field on which they do not differ significantly."""
    result = (first + second) / 2
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        halves = np.array([first[span], second[span]]).reshape(2, *leaf.layout.stored_shape)
        varies = np.asarray((halves > 0).all(axis=0))
        if not varies.any():
            continue
        logs, alike = np.log(np.where(varies, halves, 1)), []
        for axis in range(varies.ndim):
            own = (logs - _mean(logs, varies, (axis + 1,)))[:, varies]
            # What the two estimates share is real, and the rest is noise.
            real, noise = np.mean(own[0] * own[1]), np.mean((own[0] - own[1]) ** 2) / 2
            freedom = max(own[0].size * (1 - 1 / varies.shape[axis]), 1)
            if real <= min(
                max(_SIGNIFICANT * noise / np.sqrt(freedom), _ALIKE**2), noise + _ALIKE**2
            ):
                alike.append(axis + 1)
        result[span] = np.where(
            varies, _mean(halves, varies, tuple(alike)).mean(axis=0), halves.mean(axis=0)
        ).ravel()
    return result


def _mean(values: Array, among: np.ndarray, axes: tuple[int, ...]) -> Array:
    counts = among[None].sum(axis=axes, keepdims=True)
    return (values * among).sum(axis=axes, keepdims=True) / np.maximum(counts, 1)
