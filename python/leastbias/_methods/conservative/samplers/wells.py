"""Finds a density's wells, and the Metropolis moves that hop between them.

A hop maps one well onto another, and is accepted like any other move. So a well that is misjudged
costs time, but biases nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from leastbias._methods.conservative.fields import Shifts
from leastbias._methods.functions import calculus
from leastbias._observables.potential import Potential, Slopes
from leastbias._support.checks import Array

_DESCENT_STEPS = 80
_BARRIER = 1.0  # kT above the higher of two wells; a trajectory crosses anything less by itself
_EMPTY = 20.0  # kT above the deepest well, besides 1 for each component's share of the volume
_MOST_HOPS, _MOST_AXES = 256, 32
_DISTANCES = np.geomspace(2, 128, 25)  # in widths of the deepest well
_SPARE_TRIES = 3  # in a sweep, besides one for each hop; half of all tries go the wrong way
_ALONG = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # where a line between two wells is probed


@dataclass(frozen=True)
class Hops:
    """Arrays are (end, hop, component), for the two wells of each hop."""

    centres: Array
    widths: Array

    @property
    def tries(self) -> int:
        return _SPARE_TRIES + self.centres.shape[1]

    def propose(self, states: Array, chance: Array) -> tuple[Array, Array]:
        """Return the states after a random hop or its inverse, and the log of its Jacobian."""
        hop, end = np.divmod((2 * self.centres.shape[1] * chance).astype(int), 2)
        ratios = self.widths[1 - end, hop] / self.widths[end, hop]
        moved = self.centres[1 - end, hop] + ratios * (states - self.centres[end, hop])
        return moved, np.log(ratios).sum(axis=1)

    def in_every_well(self, normal: Array) -> Array:
        """Return a state for each row of normal numbers, in each well in turn."""
        centres, widths = (v.reshape(-1, normal.shape[1]) for v in (self.centres, self.widths))
        wells = np.arange(len(normal)) % len(centres)
        return centres[wells] + widths[wells] * normal / 2


def free_widths(
    energy: Callable[[Array], Array], centre: Array, halvings: int, otherwise: float | None = None
) -> Array:
    """Return the shift of each component of one state that changes the energy by about one."""
    size, level = len(centre), energy(centre[None])[0]
    low, high = np.full(size, -100.0), np.full(size, 100.0)  # logarithms
    for _ in range(halvings):
        middle = (low + high) / 2
        shifts = np.diag(np.exp(middle))
        changes = np.abs(energy(np.vstack([centre + shifts, centre - shifts])) - level)
        free = changes.reshape(2, size).sum(axis=0) < 1
        low, high = np.where(free, middle, low), np.where(free, high, middle)
    felt = high < 100
    usual = otherwise or (np.exp(np.median(low[felt])) if felt.any() else 1.0)
    return np.where(felt, np.exp(low), usual)


def _is_made_of(gap: Array, others: Array) -> bool:
    """Say whether some other gaps, each forward or back, add up to this one within a width."""
    for other in others:
        gap = min(gap, gap - other, gap + other, key=lambda rest: float(rest @ rest))
    return bool((np.abs(gap) < 1).all())


class Landscape:
    """The energy −log density, in kT."""

    def __init__(self, fields: Shifts, total: Potential) -> None:
        self._fields, self._space, self._total = fields, fields.space, total
        self._slopes = Slopes(total, ignored=())

    @np.errstate(all="ignore")
    def hops(self, hot: Array) -> Hops | None:
        """Return hops between the wells into which some hot states fall, if there are several."""
        bottoms = self._bottoms(hot)
        if not len(bottoms):
            return None
        if len(beyond := self._beyond_barriers(bottoms[0])):
            bottoms = self._bottoms(np.vstack([bottoms, beyond]))
        if not self._is_barred(bottoms[[0] * len(bottoms)], bottoms).any():
            return None
        # Many independent wells make more combinations than hot states can find, so try each alone.
        alone = np.eye(self._space.size, dtype=bool)
        starts = [np.where(alone, end, bottoms[0]) for end in (bottoms.min(0), bottoms.max(0))]
        bottoms = self._bottoms(np.vstack([bottoms, *starts]))
        unit = self._widths(bottoms[0])
        lengths = [np.linalg.norm(self._gaps(one, bottoms) / unit, axis=1) for one in bottoms]
        tree = minimum_spanning_tree(np.triu(1 + np.array(lengths), 1)).tocoo()
        pairs = np.array([tree.row, tree.col])[:, np.lexsort((tree.row, tree.col))]
        starts, gaps = bottoms[pairs[0]], self._gaps(*bottoms[pairs])
        barred, kept = np.flatnonzero(self._is_barred(starts, starts + gaps)), list[int]()
        for k in barred[
            np.argsort(np.linalg.norm(gaps[barred] / unit, axis=1).round(), kind="stable")
        ]:
            if len(kept) < _MOST_HOPS and not _is_made_of(gaps[k] / unit, gaps[kept] / unit):
                kept.append(k)
        if not kept:
            return None
        centres = np.array([starts[kept], starts[kept] + gaps[kept]])
        widths = np.array([[self._widths(centre) for centre in end] for end in centres])
        # Stretching an angle would not keep its period.
        return Hops(centres, np.where(self._space.periods > 0, widths[0], widths))

    def _beyond_barriers(self, bottom: Array) -> Array:
        """Return states from which the energy falls again, along the axes and the observables.

        Heat hides a narrow well behind a wide one, but a line may still run into it.
        """
        space, widths = self._space, self._widths(bottom, 9)
        slopes = (
            np.vstack([space.gradient(name, bottom[None]) for name in space.integrals]) * widths
        )
        rays = np.vstack(
            [np.eye(space.size)[:_MOST_AXES], slopes / np.linalg.norm(slopes, axis=1)[:, None]]
        )
        rays = np.nan_to_num(np.vstack([rays, -rays])) * widths
        energies = np.array([self._energy(bottom + distance * rays) for distance in _DISTANCES])
        falls = energies[1:] < energies[:-1] - _BARRIER / 10
        return (bottom + _DISTANCES[1 + falls.argmax(axis=0), None] * rays)[falls.any(axis=0)]

    def _energy(self, states: Array) -> Array:
        values = self._total.value(self._space.values(states))
        return np.where(np.isfinite(values), values, np.inf)

    def _force(self, states: Array) -> Array:
        pulls = self._slopes(self._space.values(states, self._slopes.needs), -1.0)
        return np.nan_to_num(self._fields.force(states, pulls, 1.0))

    def _widths(self, centre: Array, halvings: int = 14) -> Array:
        return free_widths(self._energy, centre, halvings, float(np.median(self._space.spread)))

    def _gaps(self, starts: Array, ends: Array) -> Array:
        """Return the differences, the short way round for angles."""
        gaps, periods = ends - starts, self._space.periods
        return gaps - periods * np.round(gaps / np.where(periods > 0, periods, np.inf))

    def _is_barred(self, starts: Array, ends: Array) -> np.ndarray:
        line = starts + _ALONG[:, None, None] * self._gaps(starts, ends)
        highest = self._energy(line.reshape(-1, line.shape[2])).reshape(line.shape[:2]).max(axis=0)
        return highest > np.maximum(self._energy(starts), self._energy(ends)) + _BARRIER

    def _bottoms(self, states: Array) -> Array:
        """Return where the states come to rest, deepest first, but for wells that hold nothing.

        Each state descends with its own step, of Barzilai and Borwein's length.
        """
        energies, forces = self._energy(states), self._force(states)
        steps = 0.1 / np.maximum(np.linalg.norm(forces, axis=1), 1)
        for _ in range(_DESCENT_STEPS):
            moves = steps[:, None] * forces
            trial = self._fields.move(states, moves, 1.0)
            reached, pulled = self._energy(trial), self._force(trial)
            falls, curvatures = reached < energies, calculus.dot(moves, forces - pulled)
            natural = np.where(curvatures > 0, calculus.dot(moves, moves) / curvatures, 4 * steps)
            steps = np.where(falls, natural, steps / 4)
            states, forces = np.where(falls[:, None], [trial, pulled], [states, forces])
            energies = np.where(falls, reached, energies)
        order = np.argsort(energies)
        return states[order[energies[order] < energies.min() + _EMPTY + self._space.size]]
