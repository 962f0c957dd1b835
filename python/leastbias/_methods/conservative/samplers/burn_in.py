"""Draws of a prior that is given by its multipliers and one state, with no sampler."""

from collections.abc import Callable

import numpy as np

from leastbias._methods.conservative.fields import Fields, Rotations, Shifts
from leastbias._methods.conservative.samplers.hmc import Hmc
from leastbias._methods.conservative.space import Space
from leastbias._methods.functions.backends import Backend
from leastbias._methods.functions.noise import BLOCK, Noise
from leastbias._observables.potential import Potential, Slopes
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias._support.threads import thread_count
from leastbias.errors import InputError

_MOST_ROUNDS, _SWEEPS = 24, 4


def scattered(potential: Callable[[Array], Array], start: Array) -> Array:
    """Return states about `start` (component,), as wide as each component is free to move."""
    size = len(start)
    with np.errstate(all="ignore"):
        level = potential(start[None])[0]
        if not np.isfinite(level):
            raise InputError("the prior has no density at the starting state; start elsewhere")
        # Bisect the logarithm of the shift that changes the potential by about one.
        low, high = np.full(size, -100.0), np.full(size, 100.0)
        for _ in range(9):
            middle = (low + high) / 2
            shifts = np.diag(np.exp(middle))
            changes = np.abs(potential(np.vstack([start + shifts, start - shifts])) - level)
            free = changes.reshape(2, size).sum(axis=0) < 1
            low, high = np.where(free, middle, low), np.where(free, high, middle)
    felt = high < 100
    widths = np.where(felt, np.exp(low), np.exp(np.median(low[felt])) if felt.any() else 1.0)
    return start + widths * Noise(0, 0, BLOCK).kicks(0, size) / 2


def settled(space: Space, prior: Potential, states: Array, backend: Backend) -> Array:
    """Return draws of exp(−prior), by chains that learn its shape from one another as they go."""
    fields = Rotations(space) if space.spheres else Shifts(space)
    sampler, flat = Hmc(fields, prior, None, backend), Potential(prior.vocabulary, {})
    threads, origin, calm = thread_count(None), states.mean(axis=0), 0
    with progress_bar("Drawing from the prior", _MOST_ROUNDS, None) as report:
        for count in range(_MOST_ROUNDS):
            tuning = sampler.tuned(sampler.shaped(states), flat, states, threads)
            moved = sampler.walk(
                states, flat, tuning, _SWEEPS, Noise(count, 0, len(states)), threads
            )
            moved = _without_drift(fields, prior, moved, origin)
            before, after = (prior.value(space.values(x)) for x in (states, moved))
            growth = np.abs(np.log(moved.std(axis=0) / states.std(axis=0))).mean()
            falling = abs((after - before).mean()) > 3 * (after - before).std() / np.sqrt(
                len(after)
            )
            calm, states = 0 if falling or growth > 0.04 else calm + 1, moved
            report(1)
            if calm == 2:
                return states
    raise InputError(
        "chains from the starting state do not settle under prior_multipliers. Its density may "
        "have no finite integral: check the signs, and give periods= for angles or a periodic box"
    )


def _without_drift(fields: Fields, prior: Potential, states: Array, origin: Array) -> Array:
    """Take back moves that change nothing: whole turns, and shifts of a whole molecule."""
    space = fields.space
    if space.spheres:
        return states
    angles = space.periods > 0
    turns = np.round((states - origin) / np.where(angles, space.periods, np.inf))
    states = states - turns * space.periods
    slopes = Slopes(prior, ignored=())
    forces = fields.force(states, slopes(space.values(states), -1.0), 1.0)[:, ~angles]
    if not 0 < forces.shape[1] < len(forces) / 2:
        return states
    _, sizes, directions = np.linalg.svd(forces, full_matrices=False)
    idle = directions[sizes <= 1e-6 * sizes[0]]
    offsets = ((states - origin) / space.spread)[:, ~angles] @ idle.T
    # A width is left, so that a component that is free on its own still counts as one that varies.
    excess = offsets * (1 - 1 / np.maximum(offsets.std(axis=0), 1))
    states[:, ~angles] -= excess @ idle * space.spread[~angles]
    return states
