"""Time stepping of point vortices, by the compiled core."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from leastbias import _core
from leastbias._methods.interfaces import Carried, StepOptions, Stepper
from leastbias._methods.thermostats import FIELDS, Langevin, Thermostat
from leastbias._observables.potential import Potential
from leastbias._support import checks
from leastbias._support.checks import Array, Variables
from leastbias.errors import ConvergenceError, InputError, warn

# In units of the system's energy scale, which is 1.08 for the paper's 288 vortices.
_ENERGY_TOLERANCE = 8e-4
_LARGE_DRIFT = 0.03  # of a typical member
_LARGE_DRIFT_OF_ONE = 0.3

_RUNAWAY_XI = 6.0  # root mean square; it is 1 in equilibrium


class Vortices(Protocol):
    """What the stepper and the samplers need of `PointVortices`."""

    core: _core.Vortices
    energy_scale: float
    rate: float
    state_shape: tuple[int, ...]

    @property
    def circulations(self) -> Array: ...
    def momentum(self, positions: Array) -> Array: ...
    def potential(self, multipliers: Any) -> Potential: ...


@dataclass(frozen=True)
class VortexStepOptions(StepOptions):
    order: int = 2
    hold_energy: bool | float = False
    mend_pairs: bool = False

    def settings(self) -> dict[str, Any]:
        own = {"order": self.order, "hold_energy": self.hold_energy}
        return super().settings() | own | self._if_thermostatted("mend_pairs")


def core_potential(potential: Potential) -> _core.Potential:
    """Hand the products to the core, and let it call back for any other observable."""
    polynomial = [_core.Monomial(m, o.powers) for m, o in potential.terms if o.powers]
    rest = Potential(potential.vocabulary, {o.name: m for m, o in potential.terms if not o.powers})
    names = potential.vocabulary.integrals

    def custom(flat: Array, slopes: bool) -> Array:
        integrals = dict(zip(names, flat.reshape(len(names), -1), strict=True))
        value = rest.value(integrals)
        return np.vstack([value, rest.slopes(integrals)]) if slopes else value

    return _core.Potential(polynomial, custom if rest.terms else None)


class VortexStepper(Stepper):
    drift_remedy = "use hold_energy=True, a smaller dt, a higher order or a core_radius"

    def __init__(self, system: Vortices, options: VortexStepOptions, threads: int) -> None:
        if options.order not in (2, 4, 6):
            raise InputError(f"order must be 2, 4 or 6, not {options.order!r}")
        if options.hold_energy and options.thermostat:
            raise InputError("a thermostat changes H on purpose, so it cannot go with hold_energy")
        self._system, self._options, self._threads = system, options, threads
        if isinstance(options.hold_energy, bool):
            self._tolerance = options.hold_energy * _ENERGY_TOLERANCE * system.energy_scale
        else:
            self._tolerance = checks.positive("hold_energy", options.hold_energy, or_zero=True)
        self._dynamics = _core.Dynamics(
            options.dt, options.order, self._core_thermostat(), self._tolerance, options.seed
        )
        self._dynamics.mend_pairs = options.mend_pairs
        self._dynamics.revised_thermostat = options.revised_thermostat
        self._drifts = np.zeros(1)
        self._last_xi = 0.0

    def _core_thermostat(self) -> _core.Thermostat:
        thermostat = self._options.thermostat
        if thermostat is None:
            return _core.Thermostat(_core.Forcing.none, _core.Potential([], None), 0, 0, 0)
        potential = core_potential(self._system.potential(thermostat.multipliers))
        if isinstance(thermostat, Langevin):
            return _core.Thermostat(_core.Forcing.langevin, potential, 0, 0, thermostat.diffusion)
        assert isinstance(thermostat, Thermostat)
        forcing = FIELDS[thermostat.field].forcing
        epsilon, gamma = np.atleast_1d(thermostat.epsilon, thermostat.gamma)
        core = _core.Thermostat(forcing, potential, epsilon[0], gamma[0], 0)
        if len(epsilon) > 1:
            core.fine_epsilon, core.fine_gamma = epsilon[1], gamma[1]
        return core

    def start(self, states: Array) -> Carried:
        thermostat = self._options.thermostat
        if (
            isinstance(thermostat, Thermostat)
            and FIELDS[thermostat.field].vanishes_at_zero_momentum
        ):
            # Typed positions leave about this much of a J that was meant to be zero.
            small = 1e-4 * np.abs(self._system.circulations).max()
            stuck = np.flatnonzero(np.linalg.norm(self._system.momentum(states), axis=1) <= small)
            if len(stuck):
                warn(
                    f"member {stuck[0]} starts at J = 0, where the {thermostat.field} field "
                    "vanishes, so it will stay there; start elsewhere or use the strain field"
                )
        ensemble = _core.start(self._system.core, self._dynamics, states, self._threads)
        return {
            "state": states,
            "xi": ensemble.xi.reshape(len(states), -1),
            "held_energy": ensemble.held_energy,
            "energy_correction": np.zeros(len(states)),
        }

    def advance(
        self, carried: Carried, *, step: int, first_member: int, frames: int, steps_per_frame: int
    ) -> Carried:
        ensemble = _core.Ensemble(
            carried["state"],
            carried["xi"],
            carried["held_energy"],
            carried["energy_correction"],
            step,
            first_member,
        )
        try:
            result = _core.advance(
                self._system.core, self._dynamics, ensemble, frames, steps_per_frame, self._threads
            )
        except ConvergenceError as error:
            weaker = " or a weaker thermostat" if self._options.thermostat else ""
            raise ConvergenceError(f"{error}; try a smaller dt, a core_radius{weaker}") from None
        flat = {
            "state": result.positions,
            "xi": result.xi,
            "energy_correction": result.energy_correction,
        }
        members = len(carried["state"])
        return {k: v.reshape(members, frames, *carried[k].shape[1:]) for k, v in flat.items()}

    def shown(self, states: Array, carried: Carried) -> Array:
        if not self._tolerance:
            return states
        energies = np.repeat(carried["held_energy"], states.shape[1])
        restored = _core.restore_energy(
            self._system.core, energies, self._tolerance, states, self._threads
        )
        return restored.reshape(states.shape)

    def record(self, frames: Carried) -> Variables:
        if frames["xi"].size:
            return {"xi": (("member", "time", "field"), frames["xi"])}
        if self._options.hold_energy:
            return {"energy_correction": (("member", "time"), frames["energy_correction"])}
        return {}

    def watch(self, carried: Carried, variables: Variables) -> None:
        if carried["xi"].size:
            self._last_xi = float(np.sqrt(np.mean(carried["xi"] ** 2)))
        if self._options.thermostat is None:
            _, energy = variables.get("screened_energy", variables["H"])
            drifts = np.abs(energy - carried["held_energy"][:, None]).max(axis=1)
            self._drifts = np.maximum(self._drifts, drifts)

    def review(self) -> None:
        if self._last_xi > _RUNAWAY_XI:
            warn(
                f"the thermostat's ξ ended at a size of {self._last_xi:.3g}, where it should be "
                "1, so the run does not sample its density; use a smaller dt or epsilon, or "
                "start nearer"
            )
        rounding = 1e-13 * np.abs(self._system.circulations).max() ** 2
        typical, worst = np.sqrt(np.mean(self._drifts**2)), self._drifts.max()
        if self._tolerance:
            if worst > self._tolerance + rounding:
                warn(
                    f"hold_energy left a frame of member {self._drifts.argmax()} off by "
                    f"{worst:.2g}; use a smaller dt"
                )
        elif (
            max(typical / _LARGE_DRIFT, worst / _LARGE_DRIFT_OF_ONE)
            > self._system.energy_scale + 10 * rounding
        ):
            warn(
                f"the energy of member {self._drifts.argmax()} drifted by {worst:.2g}, because "
                f"close pairs turn too far in a step; {self.drift_remedy}"
            )
