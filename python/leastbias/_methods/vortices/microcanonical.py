"""States of point vortices at given H and J.

Each state is the end of its own Markov chain. Pairs turn about their own momentum, which keeps J
and volume, inside a Gaussian window on H that narrows as the chain goes on. A last, short
projection makes H exact.
"""

import itertools

import numpy as np

from leastbias import _core
from leastbias._methods.vortices import limits
from leastbias._methods.vortices.stepper import Vortices
from leastbias._support.checks import Array
from leastbias._support.chunks import ChunkSize
from leastbias._support.progress import progress_bar
from leastbias.errors import InfeasibleError, InputError, warn

DEFAULT_SWEEPS = 120

_WIDEST, _NARROWEST = 0.25, 0.01  # the window, in units of the system's energy scale
_ENERGY_WITHIN, _MOMENTUM_WITHIN = 1e-10, 2e-15
_FEWEST_TURNS = 4_000  # small systems are cheap, and mix more slowly by the sweep
# A small system runs this many chains however few are asked for, so that they can be judged.
_CHAINS_JUDGED, _SMALL = 96, 32
_FORGOTTEN = 0.25
_BATCH = 8  # members that fill the widest vectors


def draw(
    system: Vortices,
    states: Array,
    *,
    energy: float,
    momentum: Array,
    held: list[int],
    sweeps: int,
    seed: int,
    threads: int,
    progress: bool | None,
) -> Array:
    """Bring `states` (member, vortex, 3) to the level and mix them there.

    The vortices listed in `held` are pinned where they are.
    """
    if momentum.shape != (3,):
        if momentum.shape or momentum:
            raise InputError(
                f"momentum must be three numbers (Jx, Jy, Jz), not {momentum.tolist()}"
            )
        momentum = np.zeros(3)
    _require_reachable(system.circulations, states, momentum, held)
    _warn_of_weak_bath(system.circulations, momentum)
    members = len(states)
    if members < _CHAINS_JUDGED and len(system.circulations) <= _SMALL:
        states = states[np.arange(_CHAINS_JUDGED) % members]
    scale = system.energy_scale or 1.0
    tolerance = _ENERGY_WITHIN * min(scale, 1.0) + 1e-13 * scale
    sweeps *= max(1, _FEWEST_TURNS // (DEFAULT_SWEEPS * len(system.circulations)))
    chunks = ChunkSize(4 * states[0].size, _BATCH * threads)

    def project(within: float) -> None:
        level = _core.Level(momentum.tolist(), energy, within)
        for part in ChunkSize(8 * states[0].size, threads).slices(len(states), 1):
            moved = _core.project(system.core, level, held, states[part], threads)
            states[part] = moved.reshape(-1, *system.state_shape)

    project(np.inf)
    with progress_bar("Drawing states", sweeps, progress) as advance:
        # The square keeps the window wide, where the chain moves fastest, for most of the sweeps.
        for sweep, narrowing in enumerate(np.linspace(0, 1, sweeps) ** 2):
            width = scale * _WIDEST * (_NARROWEST / _WIDEST) ** narrowing
            window = energy_window(energy, width)
            for part in chunks.slices(len(states), 1):
                walk = _core.Walk(window, _core.Move.turn, held, seed, sweep, part.start)
                moved = _core.metropolis(system.core, walk, states[part], 1, threads)
                states[part] = moved.reshape(-1, *system.state_shape)
            if sweep == sweeps // 2:
                halfway = _shapes(system.circulations, states, held)
            advance(1)
    remembered = _remembered(halfway, _shapes(system.circulations, states, held))
    states = states[:members]
    mixed = system.core.energy(states, threads)
    project(tolerance)

    reached = system.core.energy(states, threads)
    strays = np.abs(system.momentum(states) - momentum).max(axis=1)
    rounding = 2 * _MOMENTUM_WITHIN * np.abs(system.circulations).sum()
    for member in np.flatnonzero(
        ~(np.abs(reached - energy) <= 2 * tolerance) | (strays > rounding)
    ):
        raise InfeasibleError(
            f"found no state with H = {energy:g} and J = {momentum.tolist()}: member {member} came "
            f"as near as H = {reached[member]:.6g}. Ask for an energy on this side of that"
        )
    if np.abs(mixed - energy).max() > 30 * _NARROWEST * scale:
        warn(
            f"the chains did not reach H = {energy:g} by themselves, so these states have that "
            "energy but are not a fair sample of it; raise sweeps"
        )
    elif remembered:
        warn(
            f"the chains have not mixed: their pairs' distances at the end have a correlation of "
            f"{remembered:.2f} with those half-way, so the states may not be a fair sample of "
            f"H = {energy:g}; raise sweeps tenfold or more"
        )
    return states


def _shapes(circulations: Array, states: Array, pinned: list[int]) -> Array:
    """Return how close the strongest vortices are, as (kind of pair, member).

    Equal vortices may swap names without bias, so only the closest pair of each kind counts.
    """
    free = np.setdiff1d(np.flatnonzero(circulations), pinned)
    chosen = free[np.argsort(-np.abs(circulations[free]), kind="stable")[:8]]
    kinds: dict[frozenset[float], list[Array]] = {}
    for i, j in itertools.combinations(chosen, 2):
        cosines = np.einsum("mk,mk->m", states[:, i], states[:, j])
        kinds.setdefault(frozenset(circulations[[i, j]]), []).append(cosines)
    return np.array([np.max(cosines, axis=0) for cosines in kinds.values()])


def _remembered(before: Array, after: Array) -> float:
    """Return the largest correlation of two sets of shapes if it is surely large, or else 0."""
    found = [
        np.corrcoef(first, second)[0, 1]
        for first, second in zip(before, after, strict=True)
        if len(first) > 8 and min(first.std(), second.std()) > 0.02
    ]
    if not found:
        return 0.0
    sure = np.tanh(np.arctanh(_FORGOTTEN) + 3 / np.sqrt(before.shape[1] - 3))
    return float(max(found)) if max(found) > sure else 0.0


def _require_reachable(
    circulations: Array, states: Array, momentum: Array, pinned: list[int]
) -> None:
    least, most = limits.momentum_reach(np.delete(circulations, pinned))
    needed = np.linalg.norm(momentum - circulations[pinned] @ states[:, pinned], axis=1)
    for member in np.flatnonzero((needed < least - 1e-13) | (needed > most + 1e-13)):
        who = f"in member {member} the vortices that are not held" if pinned else "these vortices"
        raise InfeasibleError(
            f"momentum {momentum.tolist()} is out of reach: {who} would need "
            f"|J| = {needed[member]:.6g}, and can have {least:.6g} to {most:.6g}"
        )


def energy_window(energy: float, width: float) -> _core.Potential:
    """Return the potential of a Gaussian window on H."""
    stiffness = 0.5 / width**2
    terms = [(stiffness, 2), (-2 * stiffness * energy, 1)]
    return _core.Potential([_core.Monomial(m, (p, 0, 0, 0, 0)) for m, p in terms], None)


def _warn_of_weak_bath(circulations: Array, momentum: Array) -> None:
    sizes = np.abs(circulations[circulations != 0])
    strong = sizes > sizes.max(initial=0) / 2
    supply, demand = sizes[~strong].sum(), sizes[strong].sum() + np.linalg.norm(momentum)
    if (~strong).sum() > max(strong.sum(), 7) and supply < demand * (1 - 1e-12):
        warn(
            f"the weak vortices (Σ|Γ| = {supply:.4g}) cannot balance every momentum of the strong "
            f"ones (up to {demand:.4g}), so they cut off its distribution; add weak vortices"
        )
