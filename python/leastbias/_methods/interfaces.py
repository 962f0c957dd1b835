"""What a workflow needs of any system: to step it, store it and observe it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from leastbias._methods.thermostats import Correction, Langevin, Thermostat, thermostat_from
from leastbias._observables.definitions import Integrals, ObservableSet
from leastbias._observables.means import Observations
from leastbias._support import checks, selection
from leastbias._support.checks import Array, Variables
from leastbias._support.memory import require_memory
from leastbias._support.work import Work
from leastbias.errors import InputError

# Arrays with the members first. "state" is the system's; the rest are a stepper's own, such as ξ.
Carried: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class StepOptions:
    """What the steps of every system depend on. A system with more options extends it."""

    dt: float
    seed: int
    thermostat: Correction | None = None
    granule: int = field(default=1, kw_only=True)  # a run is cut only at multiples of these steps
    revised_thermostat: bool = field(default=False, kw_only=True)  # or else a constant drive

    def settings(self) -> dict[str, Any]:
        """Return what a file needs to rebuild these options, apart from the seed."""
        settings = {"thermostat": self.thermostat and self.thermostat.settings(), "dt": self.dt}
        return settings | self._if_thermostatted("revised_thermostat")

    def _if_thermostatted(self, flag: str) -> dict[str, bool]:
        return {flag: True} if self.thermostat and getattr(self, flag) else {}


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

    def watch(self, carried: Carried, variables: Variables) -> None:  # noqa: B027
        """Take note of a stretch of the run, for `review`."""

    def review(self) -> None:  # noqa: B027
        """Warn if what `watch` saw should not be trusted."""


class DynamicalSystem(ABC):
    """A system that can be stepped, stored and observed."""

    vocabulary: ObservableSet
    state_shape: tuple[int, ...]
    state_variable: str  # the name of the state in a run
    default_dt: float
    default_samples: int  # how many effective samples `correct` can afford
    rate: float = 1.0  # how fast the flow moves the state, which sets the default rates
    default_duration: float = 100.0
    # Rare states last so long that a few members cannot measure their own error.
    has_long_memory = False
    # What `observe` takes by default, and how a prior that is given as samples is first described.
    usual_observables: tuple[str, ...]
    own_step_options: tuple[str, ...] = ()  # the names that `step_options` takes
    # Those of every new run. A stored run that lacks one carries on without it.
    _new_step_options: Mapping[str, Any] = {}
    _is_seasonal = False  # all members share the season, so their means share an error
    # What a verdict advises for a mean that misses, and for a run that hardly left its start.
    _remedies = (
        "Try a smaller dt, a start from the model's own draws, or more samples in the fit.",
        "run for longer, or use a larger epsilon.",
    )

    @abstractmethod
    def states(self, values: Any) -> Array:
        """Check the user's state or states, and return them as (member, *state_shape)."""

    def step_options(
        self, dt: float, seed: int, thermostat: Correction | None, **own: Any
    ) -> StepOptions:
        """Check the options, of which `own` are among `own_step_options`, and return them all."""
        return StepOptions(dt, seed, self.in_units(thermostat), **own)

    def _stored_options(self, settings: Mapping[str, Any], seed: int) -> StepOptions:
        """Return the options whose `settings()` are among these."""
        own = {name: settings[name] for name in self.own_step_options if name in settings}
        return self.step_options(
            settings["dt"], seed, self._stored_thermostat(settings["thermostat"]), **own
        )

    def _stored_thermostat(self, settings: Mapping[str, Any] | None) -> Correction | None:
        return thermostat_from(settings)

    def epsilon_unit(self, field: str) -> float:
        """Return the ε at which a thermostat's field moves the state as fast as the flow does."""
        return self.rate

    def in_units(self, thermostat: Correction | None) -> Any:
        """Return a thermostat with its default rates in this system's units."""
        if isinstance(thermostat, Thermostat):
            return thermostat._in_units(self.epsilon_unit(thermostat.field), self.rate)
        if not isinstance(thermostat, Langevin | None):
            raise InputError("a forcing is for the DrivenSystem that made it; give a Thermostat")
        return thermostat

    def thermostat(self, multipliers: Mapping[str, float], **options: Any) -> Any:
        """Return the thermostat that a model of this system has."""
        return self.in_units(Thermostat(multipliers, **options))

    @abstractmethod
    def draw_start(self, members: int, seed: int) -> Array:
        """Return states of the uncorrected system, from which a run can start."""

    @abstractmethod
    def _draw(
        self,
        thermostat: Correction | None,
        members: int,
        pool: tuple[Array, int] | None,
        work: Work,
    ) -> Array:
        """Return independent states of the corrected system.

        `pool` has earlier draws to start from, and the sweeps or steps in which one is forgotten.
        """

    def time_step(self, draw: Callable[[int], Array]) -> float:
        """Return a time step fit for a density, of which `draw` gives any number of states."""
        return self.default_dt

    def step_within(self, longest: float, span: float) -> float:
        """Return the default step for a run that is saved every `span`.

        A slow system's long step is shortened to divide the span, so that times stay as given.
        """
        if self.rate >= 1 or not span:
            return longest
        steps = span / longest
        return longest if math.isclose(steps, round(steps)) else span / math.ceil(steps)

    def why_step_too_long(self, options: StepOptions, threads: int) -> str | None:
        """Return how the time step would bias a long thermostatted run, if it would."""
        return None

    def is_conserved(self, observable: str) -> bool:
        """Say whether even a thermostat is meant to leave an observable as it is."""
        return False

    @abstractmethod
    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        """Return a stepper that follows what `step_options` gave, or refuse it."""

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

    @abstractmethod
    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        """Return the quantities of states (..., *state_shape) on which observables depend."""

    def measured(self, states: Array, threads: int = 1) -> Integrals | None:
        """Return what observations mean by the integrals' names, if that is something else."""
        return None

    def observables(self, names: Sequence[str], states: Array, threads: int = 1) -> Array:
        """Return observables as observations mean them, as an array (..., observable)."""
        integrals = self.measured(states, threads) or self.integrals(states, threads)
        return self.vocabulary.evaluate(names, integrals)

    def _states_in(self, run: xr.Dataset) -> Array:
        """Return the states (member, time, *state_shape) that a run stores."""
        states = selection.variable(run, self.state_variable)
        if states.shape[2:] != self.state_shape:
            raise InputError(
                f"the run holds states of shape {states.shape}, but the system's are (member, "
                f"time, *{self.state_shape})"
            )
        return checks.finite_array("the run", states.to_numpy())

    def unpack(self, states: Any) -> Any:
        """Return states in the form that the user knows, if that is not the stored one."""
        return states

    def members_per_call(self, members: int, threads: int) -> int:
        """Return the number of members in whose multiples the work may be cut up."""
        return threads

    def require_own(self, what: str, run: Any) -> None:
        """Refuse a Dataset whose coordinates, such as circulations, are another system's."""
        for name, (dims, values) in self.coordinates(None).items():
            if name in run.coords and name not in dims:
                stored = np.atleast_1d(run[name])
                if stored.shape != np.shape(values) or not np.allclose(stored, values, 1e-6, 0):
                    raise InputError(
                        f"{what} is of another system: its {name} is "
                        f"{np.array2string(stored, threshold=12)}, not "
                        f"{np.array2string(np.asarray(values), threshold=12)}"
                    )

    def _refresh(self) -> None:  # noqa: B027
        """Take in whatever its functions read that has changed since they last ran."""

    def require_room(self, states: int) -> None:
        """Refuse a number of states that would not fit in memory with a working copy."""
        require_memory(
            16 * states * math.prod(self.state_shape), f"{states:,} states", "ask for fewer"
        )


class HasTolerance(ABC):
    """A system that can take adaptive steps."""

    @abstractmethod
    def ticks(self, duration: float, interval: float) -> tuple[float, int]:
        """Return `dt` and `granule` for a run with a tolerance, which is saved at this interval."""


class HasForcing(ABC):
    """A system whose correction is a push that a user's own time loop can add."""

    @abstractmethod
    def steadied(self, observed: Observations, values: Integrals, t: Array) -> dict[str, Array]:
        """Return a season's w(t) X as c + w(t) (X − c), whose mean needs no whole years."""

    @abstractmethod
    def blurs(self, observed: Observations, interval: float) -> dict[str, float]:
        """Return how far frames so far apart may miss a mean between sharp bounds."""

    @abstractmethod
    def forcing_of(self, thermostat: Any, states: Any, t: Any = None, xi: Any = None) -> Any:
        """Return what a correction adds to dx/dt, in the user's form."""


def require_system(system: Any) -> DynamicalSystem:
    """Return `system`, if it is one, ready for a new piece of work."""
    if not isinstance(system, DynamicalSystem):
        raise InputError(
            "system must be a PointVortices or a System or DrivenSystem, not "
            f"{type(system).__name__}"
        )
    system._refresh()
    return system
