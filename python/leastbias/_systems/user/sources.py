"""Reads the forms in which a prior can be given, and the layout of a state from them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._systems.user.layout import Layout
from leastbias._systems.user.noise import BLOCK, Noise
from leastbias._systems.user.prior import Source
from leastbias._systems.user.space import normalised
from leastbias.errors import InputError


def read_prior(
    prior: Any, start: Any, shape: Any, spheres: int, accepts: Callable[[Layout, Array], bool]
) -> tuple[Layout, Source | Array]:
    """Return the layout, and the prior's source or else the one row from which to find it.

    `accepts(layout, rows)` says whether the user's functions can take such states.
    """
    if prior is not None and start is not None:
        raise InputError("give a prior, or else prior_multipliers and start, but not both")
    if shape is not None:
        shape = tuple(checks.count("shape", length) for length in np.atleast_1d(shape))
    if prior is None and start is None:
        if not spheres:
            raise InputError("give a prior, or else prior_multipliers and a state to start from")
        prior = partial(_uniform, shape or (spheres, 3))
    if start is not None:
        layout = Layout(shape or np.shape(start) or (1,), np.iscomplexobj(start))
        return layout, layout.checked("start", start)[0]
    if callable(prior):
        layout = Layout.of(prior(Noise(0, 0, BLOCK).stream(0), BLOCK))
        return layout, Source(prior, None if layout.is_plain or not layout.shape else layout)
    if np.ndim(prior) < 2:
        return Layout(np.shape(prior)), Source(prior)  # which explains what is wrong
    # Axes before the last count samples, as in a run, unless the functions cannot take that.
    layout = Layout(shape or np.shape(prior)[-1:], np.iscomplexobj(prior))
    if shape is None and np.ndim(prior) > 2 and not accepts(layout, _rows(layout, prior)[:5]):
        layout = Layout.of(prior)
    return layout, Source(_rows(layout, prior))


def _rows(layout: Layout, samples: Any) -> Array:
    if layout.is_plain:
        return checks.finite_array("prior", samples).reshape(-1, layout.size)
    if np.shape(samples)[-len(layout.shape) :] != layout.shape:
        raise InputError(f"prior has the shape {np.shape(samples)}, but a state has {layout.shape}")
    return layout.checked("prior", np.reshape(np.asarray(samples), (-1, *layout.shape)))


def _uniform(shape: tuple[int, ...], rng: np.random.Generator, members: int) -> Array:
    return normalised(rng.standard_normal((members, int(np.prod(shape))))).reshape(members, *shape)


def on_spheres(what: str, rows: Array, spheres: int) -> Array:
    """Return rows that must be `spheres` unit vectors, made exactly so."""
    if rows.shape[1] != 3 * spheres:
        raise InputError(
            f"spheres={spheres} needs {3 * spheres} components, but {what} has {rows.shape[1]}"
        )
    lengths = np.linalg.norm(rows.reshape(-1, 3), axis=1)
    if np.abs(lengths - 1).max() > 1e-3:
        worst = lengths[np.abs(lengths - 1).argmax()]
        raise InputError(f"{what} must be unit vectors, but one has the length {worst:.6g}")
    return normalised(rows)
