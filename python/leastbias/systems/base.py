"""The interface between the workflows and a dynamical system."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from leastbias._checks import Array
from leastbias.errors import InputError
from leastbias.observables import Integrals, Potential, Vocabulary
from leastbias.storage.memory import require_memory
from leastbias.thermostats import Langevin, Thermostat

# Arrays with the members first. "state" is the system's; the rest are a stepper's own, such as ξ.
Carried: TypeAlias = dict[str, Array]
# Dimensions and values by name, as xarray takes them.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], Any]]


@dataclass(frozen=True)
class StepOptions:
    dt: float
    seed: int
    thermostat: Thermostat | Langevin | None = None
    order: int = 2
    hold_energy: bool | float = False


class Stepper(ABC):
    """Moves ensembles in time. A path depends on the carried arrays, step and member alone."""

    @abstractmethod
    def start(self, states: Array) -> Carried:
        """Return all that a run carries at step 0, and warn of a bad start."""

    @abstractmethod
    def advance(
        self, carried: Carried, *, step: int, first_member: int, frames: int, steps_per_frame: int
    ) -> Carried:
        """Return those arrays that change, as (member, frame, ...). `carried` is left as it is."""

    def shown(self, states: Array, carried: Carried) -> Array:
        """Return states (member, time, ...) as they are stored, which leaves the path alone."""
        return states

    @abstractmethod
    def record(self, frames: Carried) -> Variables:
        """Return what a run stores of the frames (member, time, ...) besides the state."""

    @abstractmethod
    def watch(self, carried: Carried, variables: Variables) -> None:
        """Take note of a stretch of the run, for `review`."""

    @abstractmethod
    def review(self) -> None:
        """Warn if what `watch` saw should not be trusted."""


class Dynamical(ABC):
    """A divergence-free flow with first integrals and a prior.

    Potentials are always relative to the prior: the density is prior × exp(−A).
    """

    vocabulary: Vocabulary
    state_shape: tuple[int, ...]
    state_variable: str  # the name of the state in a run
    default_dt: float
    default_samples: int  # how many effective samples `correct` can afford
    # The powers of the integrals in which a prior given as samples is first described.
    usual_observables: tuple[str, ...]

    @abstractmethod
    def states(self, values: Any) -> Array:
        """Check the user's state or states, and return them as (member, *state_shape)."""

    @abstractmethod
    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        """Return the first integrals of states (..., *state_shape), on which potentials depend."""

    def measured(self, states: Array, threads: int = 1) -> Integrals | None:
        """Return what observations mean by the integrals' names, if that is something else."""
        return None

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

    @abstractmethod
    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        """Check the options, and return a stepper that follows them."""

    @abstractmethod
    def divergence(self, potential: Potential) -> str | None:
        """Return why the density has no finite integral, or None if it has one."""

    def time_step(self, draw: Callable[[int], Array]) -> float:
        """Return a time step fit for a density, of which `draw` gives any number of states."""
        return self.default_dt

    def ranges(self) -> Mapping[str, tuple[float, float]]:
        """Return the least and greatest values of those integrals that are known to have them."""
        return {}

    def contradiction(self, means: Mapping[str, float]) -> str | None:
        """Return how the means break a relation between the integrals, if they do."""
        return None

    @abstractmethod
    def kept(self, keep: Any) -> list[int] | None:
        """Check the user's `keep`, and return it as indices along the state's first axis."""

    @abstractmethod
    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        """Return what a run stores of the states (member, time, *state_shape)."""

    @abstractmethod
    def coordinates(self, keep: list[int] | None) -> Variables:
        """Return the coordinates of those variables, apart from member and time."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return a description fit for JSON, with the class's name as "type"."""

    def require_room(self, states: int) -> None:
        """Refuse a number of states that would not fit in memory with a working copy."""
        require_memory(
            16 * states * math.prod(self.state_shape), f"{states:,} states", "ask for fewer"
        )

    def potential(self, multipliers: Any) -> Potential:
        """Return the potential of the user's multipliers, whose density must exist."""
        potential = Potential(self.vocabulary, multipliers)
        if reason := self.divergence(potential):
            raise InputError(f"these multipliers give a density with no finite integral: {reason}")
        return potential


def require_system(system: Any) -> Dynamical:
    """Return `system`, if it is one."""
    if not isinstance(system, Dynamical):
        raise InputError(f"system must be a PointVortices or a System, not {type(system).__name__}")
    return system
