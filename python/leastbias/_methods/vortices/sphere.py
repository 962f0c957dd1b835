"""Checks of points on the unit sphere."""

from typing import Any

import numpy as np

from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError

_TYPED = 1e-3  # how far off the sphere rounded, typed numbers may be
_ROUNDING = 1e-13
_SAME_PLACE = 1e-14
_SKEW_DIRECTION = np.array([0.3713906763541037, 0.5570860145311556, 0.7428734927082074])


def on_sphere(name: str, values: Any, count: int | None) -> Array:
    """Return points (..., count, 3) of unit length. Those that have it already keep their bits."""
    if {"vortex", "axis"} <= set(getattr(values, "dims", ())):
        values = values.transpose(..., "vortex", "axis")
    points = checks.finite_array(name, values)
    wanted = (3,) if count is None else (count, 3)
    if points.shape[-len(wanted) :] != wanted:
        raise InputError(
            f"{name} must have the shape (..., {', '.join(map(str, wanted))}), with x, y and z "
            f"last, not {points.shape}"
        )
    lengths = np.sqrt(np.einsum("...k,...k->...", points, points))
    misses = np.abs(lengths - 1)
    if misses.max(initial=0) > _TYPED:
        index = np.unravel_index(misses.argmax(), misses.shape)
        raise InputError(
            f"{name} must lie on the unit sphere, but entry {[int(i) for i in index]} has length "
            f"{lengths[index]:.6g}; divide each point by its length"
        )
    if misses.max(initial=0) > _ROUNDING:
        points = points / np.where(misses > _ROUNDING, lengths, 1)[..., None]
    return points


def require_apart(positions: Array, circulations: Array) -> None:
    """Raise if two vortices of a member coincide. Two tracers may."""
    members = positions.reshape(-1, len(circulations), 3)
    # Points that coincide are neighbours when sorted along any direction.
    heights = members @ _SKEW_DIRECTION
    suspects = (np.diff(np.sort(heights, axis=1), axis=1) < _SAME_PLACE).any(axis=1)
    for member in np.flatnonzero(suspects):
        order = np.argsort(heights[member])
        gaps = np.abs(np.diff(members[member, order], axis=0)).max(axis=1)
        acting = circulations[order] != 0
        for k in np.flatnonzero((gaps < _SAME_PLACE) & (acting[1:] | acting[:-1])):
            first, second = sorted(order[k : k + 2])
            where = f" of member {member}" if len(members) > 1 else ""
            raise InputError(
                f"vortices {first} and {second}{where} coincide, where the flow is singular; "
                "move them apart or give a core_radius"
            )
