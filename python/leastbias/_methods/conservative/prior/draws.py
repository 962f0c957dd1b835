"""A prior's draws, from any of the forms in which it can be given, and the layout of a state."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.conservative.space import normalised
from leastbias._methods.functions.layout import Layout
from leastbias._methods.functions.noise import BLOCK, Noise
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError

FEWEST_SAMPLES = 256
BATCHES = 64  # their spread gives the errors, even where neighbouring samples are correlated


class PriorDraws:
    """The user's sampler or samples."""

    def __init__(self, prior: Any, layout: Layout | None = None) -> None:
        """With a `layout`, a sampler's draws are in the user's shape. Samples are always rows."""
        self._layout = layout
        self.sampler = prior if callable(prior) else None
        if self.sampler is None:
            samples = checks.finite_array("prior", prior)
            if samples.ndim < 2 or samples.size < max(1, FEWEST_SAMPLES * samples.shape[-1]):
                raise InputError(
                    f"prior must be a function (rng, members), or at least {FEWEST_SAMPLES} "
                    f"samples as (sample, component), not an array of shape {samples.shape}"
                )
            self._samples = samples.reshape(-1, samples.shape[-1]).copy()

    def draw(self, noise: Noise, counter: int) -> Array:
        return noise.draw(counter, self._block)

    def _block(self, rng: np.random.Generator, rows: int) -> Array:
        if self.sampler is None:
            return self._samples[rng.integers(len(self._samples), size=rows)]
        drawn = self.sampler(rng, BLOCK)
        drawn = self._layout.flat(np.asarray(drawn)) if self._layout else drawn
        draws = checks.finite_array("what prior(rng, members) returns", drawn)
        if draws.ndim != 2 or len(draws) != BLOCK or not draws.size:
            raise InputError(
                f"prior(rng, {BLOCK}) must return ({BLOCK}, component), not {draws.shape}"
            )
        return np.ascontiguousarray(draws)

    def batches(self, components: int) -> Iterator[Array]:
        """Yield the same draws every time, in equal batches."""
        size = int(np.clip(2**15 // components, 64, BLOCK))
        if self.sampler is None:
            stride = max(1, len(self._samples) // (BATCHES * size))
            chosen = self._samples[::stride]
            yield from np.split(chosen[: len(chosen) // BATCHES * BATCHES], BATCHES)
        else:
            noise = Noise(0, 0, size)
            yield from (self.draw(noise, batch) for batch in range(BATCHES))


def read_prior(
    prior: Any, start: Any, shape: Any, spheres: int, accepts: Callable[[Layout, Array], bool]
) -> tuple[Layout, PriorDraws | Array]:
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
        return layout, PriorDraws(prior, None if layout.is_plain or not layout.shape else layout)
    if np.ndim(prior) < 2:
        return Layout(np.shape(prior)), PriorDraws(prior)  # which explains what is wrong
    # Axes before the last count samples, as in a run, unless the functions cannot take that.
    layout = Layout(shape or np.shape(prior)[-1:], np.iscomplexobj(prior))
    if shape is None and np.ndim(prior) > 2 and not accepts(layout, _rows(layout, prior)[:5]):
        layout = Layout.of(prior)
    return layout, PriorDraws(_rows(layout, prior))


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
