"""Draws of a prior that is given by its multipliers and one state, with no sampler."""

from collections.abc import Callable

import numpy as np

from leastbias._methods.conservative.fields import Fields, Rotations, Shifts
from leastbias._methods.conservative.samplers import diagnosis
from leastbias._methods.conservative.samplers.hmc import Hmc, Tuning
from leastbias._methods.conservative.samplers.wells import free_widths
from leastbias._methods.conservative.space import Space
from leastbias._methods.functions.backends import Backend
from leastbias._methods.functions.noise import BLOCK, Noise
from leastbias._methods.models.verdict import Caveat
from leastbias._observables.potential import Potential, Slopes
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar
from leastbias._support.threads import thread_count
from leastbias.errors import InputError

_MOST_ROUNDS, _SWEEPS, _CALM_ROUNDS = 24, 4, 2
_MEMORIES = 4  # each leaves a quarter of what the start got wrong
_BULK_GROWTH = 0.2  # in the logarithm. Free diffusion would give 0.35.


def scattered(potential: Callable[[Array], Array], start: Array) -> Array:
    """Return states about `start` (component,), as wide as each component is free to move."""
    with np.errstate(all="ignore"):
        if not np.isfinite(potential(start[None])[0]):
            raise InputError("the prior has no density at the starting state; start elsewhere")
        widths = free_widths(potential, start, 9)
    return start + widths * Noise(0, 0, BLOCK).kicks(0, len(start)) / 2


def settled(
    space: Space, prior: Potential, states: Array, backend: Backend
) -> tuple[Array, Caveat | None]:
    """Return draws of exp(−prior) from every well that is found, and any doubt about them."""
    fields = Rotations(space) if space.spheres else Shifts(space)
    sampler, flat = Hmc(fields, prior, None, backend), Potential(prior.vocabulary, {})
    threads, origin = thread_count(None), states.mean(axis=0)
    states, tuning = _calmed(sampler, fields, prior, states, threads)
    tuning = sampler.with_hops(tuning, flat, states, threads)
    walk = diagnosis.walker(sampler, flat, tuning, threads)
    memory, name = diagnosis.forgetting(space, diagnosis.far_apart(tuning, states), walk)
    if tuning.hops or memory > _SWEEPS * _CALM_ROUNDS:
        sweeps = max(_MEMORIES * memory, _SWEEPS * _CALM_ROUNDS) + 1  # odd, so its noise is new
        states = _without_drift(fields, prior, walk(states, sweeps), origin)
    return states, diagnosis.disagreement(name) if name else None


@np.errstate(all="ignore")  # under a density with no finite integral, the chains overflow
def _calmed(
    sampler: Hmc, fields: Fields, prior: Potential, states: Array, threads: int
) -> tuple[Array, Tuning]:
    """Walk until the chains stop spreading. They learn the density's shape from one another."""
    flat, origin, calm, bulks = Potential(prior.vocabulary, {}), states.mean(axis=0), 0, []
    with progress_bar("Drawing from the prior", _MOST_ROUNDS, None) as report:
        for count in range(_MOST_ROUNDS):
            tuning = sampler.tuned(sampler.shaped(states), flat, states, threads)
            moved = sampler.walk(
                states, flat, tuning, _SWEEPS, Noise(count, 0, len(states)), threads
            )
            moved = _without_drift(fields, prior, moved, origin)
            before, after = (prior.value(fields.space.values(x)) for x in (states, moved))
            growth = np.abs(np.log(moved.std(axis=0) / states.std(axis=0))).mean()
            falling = abs((after - before).mean()) > 3 * (after - before).std() / np.sqrt(
                len(after)
            )
            calm, states = 0 if falling or growth > 0.04 else calm + 1, moved
            bulks.append(np.log(np.ptp(np.quantile(states, [0.25, 0.75], axis=0), axis=0)))
            report(1)
            if calm == _CALM_ROUNDS:
                return states, tuning
    # In a heavy tail the spread never comes to rest, although the bulk does.
    if np.abs(bulks[-1] - bulks[_MOST_ROUNDS // 2]).max() < _BULK_GROWTH:
        return states, tuning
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
