"""The compiled core. Arrays go in with any shape and come out flat."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array: TypeAlias = NDArray[np.float64]

class Forcing:
    none: ClassVar[Forcing]
    strain: ClassVar[Forcing]
    two_scale: ClassVar[Forcing]
    double_bracket: ClassVar[Forcing]
    langevin: ClassVar[Forcing]

class ThermostatField:
    @property
    def name(self) -> str: ...
    @property
    def forcing(self) -> Forcing: ...
    @property
    def epsilon(self) -> list[float]:
        """The defaults at max|Γ| = 1, one for each scale."""

    @property
    def gamma(self) -> list[float]: ...
    @property
    def grows_with_circulation(self) -> bool:
        """Whether the field is proportional to Γ, so that ε is not a rate."""

    @property
    def vanishes_at_zero_momentum(self) -> bool: ...

class Move:
    shift: ClassVar[Move]
    turn: ClassVar[Move]

class Monomial:
    def __init__(self, multiplier: float, powers: Sequence[int], /) -> None: ...

class Potential:
    def __init__(
        self, polynomial: Sequence[Monomial], custom: Callable[[_Array, bool], _Array] | None, /
    ) -> None: ...

class Thermostat:
    fine_epsilon: float
    fine_gamma: float
    def __init__(
        self,
        forcing: Forcing,
        potential: Potential,
        epsilon: float,
        gamma: float,
        diffusion: float,
        /,
    ) -> None: ...

class Dynamics:
    mend_pairs: bool
    revised_thermostat: bool
    def __init__(
        self, dt: float, order: int, thermostat: Thermostat, energy_tolerance: float, seed: int, /
    ) -> None: ...

class Walk:
    def __init__(
        self,
        potential: Potential,
        move: Move,
        held: Sequence[int],
        seed: int,
        first_sweep: int,
        first_member: int,
        /,
    ) -> None: ...

class Level:
    def __init__(
        self, momentum: Sequence[float], energy: float, energy_tolerance: float, /
    ) -> None: ...

class Vortices:
    def __init__(
        self, circulations: ArrayLike, core_radius: float, screening: ArrayLike, /
    ) -> None: ...
    def energy(self, positions: _Array, threads: int, /) -> _Array: ...
    def momentum(self, positions: _Array, /) -> _Array: ...
    def velocity(self, positions: _Array, /) -> _Array: ...

class Ensemble:
    def __init__(
        self,
        positions: _Array,
        xi: _Array,
        held_energy: _Array,
        energy_correction: _Array,
        step: int,
        first_member: int,
        /,
    ) -> None: ...
    @property
    def xi(self) -> _Array: ...
    @property
    def held_energy(self) -> _Array: ...

class Frames:
    @property
    def positions(self) -> _Array: ...
    @property
    def xi(self) -> _Array: ...
    @property
    def energy_correction(self) -> _Array: ...

class Course:
    def __init__(
        self,
        tolerance: float,
        shortest_step: float,
        legs: ArrayLike,
        frames: int,
        first_time: float,
        first_member: int,
        /,
    ) -> None: ...

class Paths:
    @property
    def positions(self) -> _Array: ...
    @property
    def steps(self) -> _Array: ...

def follow(
    vortices: Vortices, course: Course, positions: _Array, steps: _Array, threads: int, /
) -> Paths: ...
def thermostat_fields() -> list[ThermostatField]: ...
def start(
    vortices: Vortices, dynamics: Dynamics, positions: _Array, threads: int, /
) -> Ensemble: ...
def advance(
    vortices: Vortices,
    dynamics: Dynamics,
    ensemble: Ensemble,
    frames: int,
    steps_per_frame: int,
    threads: int,
    /,
) -> Frames: ...
def metropolis(
    vortices: Vortices, walk: Walk, positions: _Array, sweeps: int, threads: int, /
) -> _Array: ...
def project(
    vortices: Vortices, level: Level, held: Sequence[int], positions: _Array, threads: int, /
) -> _Array: ...
def restore_energy(
    vortices: Vortices, energies: _Array, tolerance: float, positions: _Array, threads: int, /
) -> _Array: ...
def normal_noise(seed: int, step: int, first: int, count: int, /) -> _Array: ...
def fill_normal_noise(seed: int, first_step: int, first: int, out: _Array, /) -> None:
    """Writes the noise of consecutive steps into the rows of `out`."""

def runge_kutta(field: Callable[[_Array], _Array], states: _Array, dt: float, /) -> _Array:
    """Keeps the shape of the states, as the field must."""

def instruction_set() -> str: ...
def available_instruction_sets() -> list[str]: ...
def has_openmp() -> bool: ...
