"""Lining up an axis that differs from point to point."""

from collections.abc import Mapping

import numpy as np

from leastbias.errors import InputError

# Floats are one label if they differ by no more than this share of their axis's largest, which is
# what rounding explains, and also by a small share of its finest spacing.
_ROUNDING = {4: 1e-6, 8: 1e-12}  # by their size in bytes
_SHARE_OF_SPACING = 1e-3


def line_up(name: str, axes: Mapping[int, np.ndarray]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return the labels of all the points' axes, and where among them each point's lie.

    Axes that are all the same keep their order, and need no places. Others are merged and sorted.
    """
    keys = {point: (axis.dtype.str, axis.tobytes()) for point, axis in axes.items()}
    distinct = {key: axes[point] for point, key in keys.items()}
    kinds = list(distinct.values())
    if any(axis.dtype.kind == "U" for axis in kinds):
        kinds = [axis.astype(str) for axis in kinds]
    if all(np.array_equal(axis, kinds[0]) for axis in kinds[1:]):
        return kinds[0], {}
    # An empty axis has the type float, whatever it would have held.
    labels, found = np.unique(np.concatenate([a for a in kinds if a.size]), return_inverse=True)
    if labels.dtype.kind == "f":
        labels, found = _merged(labels, found, kinds)
    ends = np.cumsum([len(axis) for axis in kinds])
    places = dict(zip(distinct, np.split(found, ends[:-1]), strict=True))
    if any(len(np.unique(place)) < len(place) for place in places.values()):
        raise InputError(
            f"the results' axis {name!r} differs between points and repeats a label, so they "
            "cannot be lined up; give each entry its own label"
        )
    return labels, {point: places[key] for point, key in keys.items()}


def _merged(
    labels: np.ndarray, found: np.ndarray, axes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Make one label of neighbours such as 3 × 0.1 and 30 × 0.01."""
    noise, spacing = np.zeros(len(labels)), np.full(len(labels), np.inf)
    lengths = [len(axis) for axis in axes]
    scales = np.array([_scales(axis) for axis in axes])
    np.maximum.at(noise, found, np.repeat(scales[:, 0], lengths))
    np.minimum.at(spacing, found, np.repeat(scales[:, 1], lengths))
    allowed = np.minimum(
        np.maximum(noise[1:], noise[:-1]), _SHARE_OF_SPACING * np.minimum(spacing[1:], spacing[:-1])
    )
    starts = np.append(True, ~(np.diff(labels) <= allowed))
    group = np.cumsum(starts) - 1
    # The shortest is the one that a user would type.
    by_length = np.lexsort((np.char.str_len(labels.astype(str)), group))
    return labels[by_length[starts]], group[found]


def _scales(axis: np.ndarray) -> tuple[float, float]:
    """Return how far rounding may have moved an axis's labels, and its finest spacing."""
    values = np.unique(axis[np.isfinite(axis)]).astype(float)
    share = _ROUNDING[axis.itemsize] if axis.dtype.kind == "f" else 0
    return share * np.abs(values).max(initial=0), np.diff(values).min(initial=np.inf)
