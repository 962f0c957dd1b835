"""Metropolis chains, which find out for themselves how long they must be."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models.verdict import Caveat
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array
from leastbias._support.chunks import ChunkSize
from leastbias._support.correlation_times import remembered, tamed
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import child_seed
from leastbias.errors import warn

_SWEEPS_PER_CALL = 8
_PILOT_CHAINS = 512
LONGEST_MEMORY, _LONGEST_LOCAL_MEMORY = 2048, 64
_SLOW = 128  # sweeps
_MEMORIES_IN_BURN_IN, _MEMORIES_FROM_POOL = 12, 3
_WARMING_STAGES = 4
_TAIL = 0.03  # of the pilot's chains: about the fewest whose memory can be seen


class Walkable(DynamicalSystem):
    """What the chains need of a system."""

    # Whether its moves can fail in a tail, which then mixes slower than the bulk.
    _may_stick = False

    @abstractmethod
    def draw_prior(self, members: int, seed: int) -> Array:
        """Return independent draws, of which the first do not depend on `members`."""

    @abstractmethod
    def walk(
        self,
        states: Array,
        potential: Potential,
        *,
        sweeps: int,
        seed: int,
        first_member: int,
        threads: int,
    ) -> Array:
        """Return the states after Metropolis sweeps that keep the density."""

    def tuned(self, potential: Potential, states: Array, threads: int) -> Potential:
        """Return the potential with what `walk` should know of it, learned from nearby states."""
        return potential

    def _caveat(self, tuned: Potential, states: Array, threads: int) -> Caveat | None:
        return None


class MetropolisChains:
    """Metropolis chains of one system. Each call draws fresh noise."""

    def __init__(
        self, system: Walkable, seed: int, threads: int, observed: Sequence[str] = ()
    ) -> None:
        self._must_mix = dict.fromkeys([*system.usual_observables, *observed])
        self._system, self._seed, self._threads = system, seed, threads
        self._chunks = ChunkSize(int(np.prod(system.state_shape)), threads)
        self._calls = 0
        self._tuned: dict[tuple[Any, ...], Potential] = {}

    def next_seed(self) -> int:
        self._calls += 1
        return child_seed(self._seed, "chains", self._calls)

    def caveat(self, states: Array, potential: Potential) -> Caveat | None:
        """Return what a user should know of some draws, after warning of any doubt."""
        found = self._system._caveat(self._tuning(potential, states), states, self._threads)
        if found and found.is_doubt:
            warn(found.text)
        return found

    def _tuning(self, potential: Potential, states: Array) -> Potential:
        """The first states to walk in a density tune the moves, for all that follow."""
        key = tuple(potential.multipliers.items())
        if key not in self._tuned:
            self._tuned[key] = self._system.tuned(potential, states, self._threads)
        return self._tuned[key]

    def walk(
        self,
        states: Array,
        potential: Potential,
        sweeps: int,
        report: Callable[[float], None] = lambda _: None,
    ) -> Array:
        """Return the states after some sweeps."""
        states, potential = states.copy(), self._tuning(potential, states)
        multiple = self._system.members_per_call(len(states), self._threads)
        for done in range(0, sweeps, _SWEEPS_PER_CALL):
            count, seed = min(_SWEEPS_PER_CALL, sweeps - done), self.next_seed()
            for part in self._chunks.slices(len(states), count, multiple):
                states[part] = self._system.walk(
                    states[part],
                    potential,
                    sweeps=count,
                    seed=seed,
                    first_member=part.start,
                    threads=self._threads,
                )
            report(count)
        return states

    def memory(self, states: Array, potential: Potential, most: int = LONGEST_MEMORY) -> int:
        """Return the sweeps in which chains forget their integrals and stop drifting, or `most`."""
        states, sweeps = states[:_PILOT_CHAINS], 2
        before = self._watched(states, potential)
        while sweeps < most:
            states = self.walk(states, potential, sweeps)
            after = self._watched(states, potential)
            # A stray chain in a heavy tail would otherwise pass for the memory of them all.
            compared = (tamed(before), tamed(after)) if sweeps >= _SLOW else (before, after)
            if not (remembered(before, after).any() and remembered(*compared).any()):
                return sweeps
            before, sweeps = after, 2 * sweeps
        return sweeps

    def draw(self, potential: Potential, members: int, progress: bool | None) -> tuple[Array, int]:
        """Return independent draws, each from its own chain, and the chains' memory in sweeps.

        A pilot of fixed size sets their length, so the first draws do not depend on `members`.
        """
        self._system.require_room(members)
        states = self._system.draw_prior(members, self.next_seed())
        if not potential.terms:
            return states, 2
        pilot = self._system.draw_prior(_PILOT_CHAINS, self.next_seed())
        memory = self.memory(self._warm(pilot, potential, 4), potential)
        if memory == LONGEST_MEMORY:
            warn(
                f"Metropolis chains still remember their start after {memory} sweeps, so the draws "
                "may be biased; the density is very narrow or has separate peaks, so relax it"
            )
        # Only hops between peaks are slower than this. A few memories are enough to settle them,
        # and chains that never forget gain nothing from a long wait.
        local = min(memory, _LONGEST_LOCAL_MEMORY)
        sweeps = max(_MEMORIES_IN_BURN_IN * local, 3 * memory * (memory < LONGEST_MEMORY))
        with progress_bar("Drawing from the target", sweeps, progress) as report:
            return self.walk(
                self._warm(states, potential, local), potential, sweeps, report
            ), memory

    def draw_from(
        self, pool: Array, memory: int, potential: Potential, members: int, progress: bool | None
    ) -> Array:
        """Return independent draws, by chains that start from a pool of earlier ones."""
        self._system.require_room(members)
        pool = np.random.default_rng(self.next_seed()).permutation(pool)
        self.walk(pool, potential, 0)
        sweeps = _MEMORIES_FROM_POOL * memory
        with progress_bar("Drawing from the target", sweeps, progress) as report:
            return self.walk(pool[np.arange(members) % len(pool)], potential, sweeps, report)

    def _warm(self, states: Array, potential: Potential, sweeps: int) -> Array:
        """Raise the potential by stages, so that chains do not freeze in the nearest dip."""
        for stage in range(_WARMING_STAGES, 0, -1):
            states = self.walk(states, potential.scaled(0.5**stage), sweeps)
        return states

    def _watched(self, states: Array, potential: Potential) -> Array:
        """Return the quantities (quantity, chain) that must mix: A, and the main integrals."""
        integrals = self._system.integrals(states, self._threads)
        main = [integrals[name] for name in self._must_mix if name in integrals]
        watched = np.array([potential.value(integrals), *main])
        if not self._system._may_stick:
            return watched
        low, high = np.quantile(watched, [_TAIL, 1 - _TAIL], axis=1, keepdims=True)
        return np.vstack([watched, watched < low, watched > high])
