"""The compiled core. Arrays go in with any shape and come out flat."""

from collections.abc import Callable, Sequence
from typing import ClassVar

from numpy.typing import ArrayLike

from leastbias._checks import Array

class Forcing:
    none: ClassVar[Forcing]
    strain: ClassVar[Forcing]
    two_scale: ClassVar[Forcing]
    double_bracket: ClassVar[Forcing]
    langevin: ClassVar[Forcing]

class Move:
    shift: ClassVar[Move]
    turn: ClassVar[Move]

class Monomial:
    def __init__(self, multiplier: float, powers: Sequence[int], /) -> None: ...

class Potential:
    def __init__(
        self, polynomial: Sequence[Monomial], custom: Callable[[Array, bool], Array] | None, /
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
    def energy(self, positions: Array, threads: int, /) -> Array: ...
    def momentum(self, positions: Array, /) -> Array: ...
    def velocity(self, positions: Array, /) -> Array: ...

class Ensemble:
    def __init__(
        self,
        positions: Array,
        xi: Array,
        held_energy: Array,
        energy_correction: Array,
        step: int,
        first_member: int,
        /,
    ) -> None: ...
    @property
    def xi(self) -> Array: ...
    @property
    def held_energy(self) -> Array: ...

class Frames:
    @property
    def positions(self) -> Array: ...
    @property
    def xi(self) -> Array: ...
    @property
    def energy_correction(self) -> Array: ...

def start(
    vortices: Vortices, dynamics: Dynamics, positions: Array, threads: int, /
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
    vortices: Vortices, walk: Walk, positions: Array, sweeps: int, threads: int, /
) -> Array: ...
def project(
    vortices: Vortices, level: Level, held: Sequence[int], positions: Array, threads: int, /
) -> Array: ...
def restore_energy(
    vortices: Vortices, energies: Array, tolerance: float, positions: Array, threads: int, /
) -> Array: ...
def normal_noise(seed: int, step: int, first: int, count: int, /) -> Array: ...
def runge_kutta(field: Callable[[Array], Array], states: Array, dt: float, /) -> Array:
    """Keeps the shape of the states, as the field must."""

def instruction_set() -> str: ...
def available_instruction_sets() -> list[str]: ...
def has_openmp() -> bool: ...
