"""Time stepping of a user's system."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from leastbias._observables.potential import Potential, Slopes
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed
from leastbias._systems.interfaces import Carried, StepOptions, Stepper, Variables
from leastbias._systems.thermostats import Langevin, Thermostat
from leastbias._systems.user import exploration
from leastbias._systems.user.fields import Fields
from leastbias._systems.user.noise import Noise
from leastbias._systems.user.space import Space
from leastbias._systems.user.walk import walk
from leastbias.errors import ConvergenceError, InputError, warn

_LARGE_DRIFT = 0.05  # of an integral's spread over the prior
_FEWEST_STEPS_JUDGED = 500
_AMPLE_TIME = 20.0  # in units of 1/ε
_STRETCH = 8.0  # times of the flow, in which a default thermostat forgets
_RELAXING_SWEEPS = 24


class Flow(Protocol):
    """What the stepper needs of `System`."""

    space: Space
    fields: Fields
    prior: Potential
    conserved: list[str]
    rate: float
    step: Callable[[Array, float], Array]

    def potential(self, multipliers: Any) -> Potential: ...
    def walk(self, states: Array, potential: Potential, *, sweeps: int, seed: int) -> Array: ...


class SystemStepper(Stepper):
    """A step is the flow for dt, the fields for dt/2, the exact step of ξ, and the fields again.

    That is the symmetric splitting seen half a step of the flow later. The flow keeps the target,
    so the statistics are those of the symmetric one, for one call of the user's stepper.
    """

    def __init__(self, system: Flow, options: StepOptions) -> None:
        thermostat = options.thermostat
        self._epsilon = self._gamma = 0.0
        if isinstance(thermostat, Thermostat):
            if thermostat.field != "strain":
                raise InputError(
                    f"the field {thermostat.field!r} is for point vortices; a System takes fields="
                )
            self._epsilon = checks.number("epsilon", thermostat.epsilon)
            self._gamma = checks.number("gamma", thermostat.gamma)
        self._system, self._options = system, options
        self._space, self._fields = system.space, system.fields
        self._potential = system.potential(thermostat.multipliers) if thermostat else None
        total = system.prior.plus(self._potential.multipliers if self._potential else {})
        self._slopes = Slopes(total, ignored=self._fields.kept)
        self._trail = exploration.Trail()
        self._drifts = dict.fromkeys(self._space.integrals, 0.0)

    def start(self, states: Array) -> Carried:
        with np.errstate(all="ignore"):
            initial = self._space.levels(states, list(self._space.integrals))
        for member, column in np.argwhere(~np.isfinite(initial))[:1]:
            name = list(self._space.integrals)[column]
            raise InputError(f"the integral {name!r} is not finite where member {member} starts")
        carried = {"state": states, "held_integrals": initial}
        if isinstance(self._options.thermostat, Thermostat):
            noise = Noise(self._options.seed, 0, len(states))
            carried["xi"] = noise.kicks(0, self._fields.count)
        return carried

    def advance(
        self, carried: Carried, *, step: int, first_member: int, frames: int, steps_per_frame: int
    ) -> Carried:
        space, kept, dt = self._space, self._fields.kept, self._options.dt
        thermostat = self._options.thermostat
        now: Carried = {k: np.array(carried[k], order="C") for k in ("state", "xi") if k in carried}
        saved: Carried = {k: np.empty((len(v), frames, v.shape[1])) for k, v in now.items()}
        levels = carried["held_integrals"][:, [list(space.integrals).index(k) for k in kept]]
        noise = Noise(self._options.seed, first_member, len(levels))
        with np.errstate(all="ignore"):
            for frame in range(frames):
                states = now["state"]
                for _ in range(steps_per_frame):
                    step += 1
                    states = self._system.step(states, dt)
                    if thermostat is not None:
                        kicks = noise.kicks(step, self._fields.count)
                        if isinstance(thermostat, Langevin):
                            states = self._diffuse(states, kicks, thermostat)
                        else:
                            states = self._stir(states, now["xi"], kicks)
                    if kept:
                        states = space.project(states, kept, levels)
                    states = space.wrap(states)
                    if thermostat is not None and not first_member:
                        self._trail.offer(states)
                now["state"] = states
                self._require_finite(now, first_member, step)
                if kept:
                    space.require_levels(states, kept, levels)
                for name, values in now.items():
                    saved[name][:, frame] = values
        return saved

    def _stir(self, states: Array, xi: Array, kicks: Array) -> Array:
        """Return the states after the thermostat's part of a step, and update ξ in place."""
        dt, epsilon, gamma = self._options.dt, self._epsilon, self._gamma
        states = self._fields.move(states, xi, epsilon * dt / 2)
        kicks *= math.sqrt(-math.expm1(-2 * gamma * dt))
        xi *= math.exp(-gamma * dt)
        xi += self._force(states, epsilon * (-math.expm1(-gamma * dt) / gamma if gamma else dt))
        xi += kicks
        return self._fields.move(states, xi, epsilon * dt / 2, backward=True)

    def _diffuse(self, states: Array, kicks: Array, langevin: Langevin) -> Array:
        """Heun's method, for the amounts by which the fields are followed."""
        spread = langevin.diffusion * self._options.dt
        kicks *= math.sqrt(2 * spread)
        before = self._force(states, spread / 2)
        after = self._force(self._fields.move(states, kicks + 2 * before, 1.0), spread / 2)
        amounts = kicks + before + after
        states = self._fields.move(states, amounts, 0.5)
        return self._fields.move(states, amounts, 0.5, backward=True)

    def _force(self, states: Array, time: float) -> Array:
        values = self._space.values(states, self._slopes.needs)
        return self._fields.force(states, self._slopes(values, -time), time)

    def _require_finite(self, now: Carried, first_member: int, step: int) -> None:
        for values in now.values():
            if not np.isfinite(values).all():
                member = first_member + np.argwhere(~np.isfinite(values))[0, 0]
                weaker = " or a weaker thermostat" if self._options.thermostat else ""
                raise ConvergenceError(
                    f"member {member} is not finite by time {step * self._options.dt:g}; try a "
                    f"smaller dt{weaker}"
                )

    def record(self, frames: Carried) -> Variables:
        return {"xi": (("member", "time", "field"), frames["xi"])} if "xi" in frames else {}

    def watch(self, carried: Carried, variables: Variables) -> None:
        if self._potential is None:
            for name, start in zip(self._drifts, carried["held_integrals"].T, strict=True):
                change = variables[name][1] - start[:, None]
                change /= np.maximum(self._space.scales[name], 0.1 * np.abs(start))[:, None]
                drift = float(np.sqrt(np.mean(change**2, axis=0)).max())
                self._drifts[name] = max(self._drifts[name], drift)

    def review(self) -> None:
        for name, drift in self._drifts.items():
            if drift > _LARGE_DRIFT:
                warn(
                    f"the integral {name!r} drifted by {drift:.0%} of its spread, because the time "
                    "step does not conserve it; use a smaller dt, conserve= or a thermostat"
                )
        if self._potential is None or self._trail.steps < _FEWEST_STEPS_JUDGED:
            return
        states = self._trail.later_half()
        duration = self._trail.steps * self._options.dt
        stretches = duration / 2 * self._system.rate / _STRETCH
        reason = exploration.misplaced(self._space, states, self._relax, stretches)
        if self._epsilon * self._fields.speed * duration >= _AMPLE_TIME:
            reason = reason or exploration.stuck(self._space, states, self._slopes.felt)
        if reason:
            warn(
                f"the run does not explore its target: {reason}. Run longer or start from draws of "
                "the target; or use gamma above 0, a larger epsilon, more fields or a smaller dt"
            )

    def _relax(self, states: Array) -> Array:
        system, potential = self._system, self._potential
        assert potential is not None
        seed = child_seed(self._options.seed, "review")
        if not system.conserved:
            return system.walk(states, potential, sweeps=_RELAXING_SWEEPS, seed=seed)
        noise = Noise(seed, 0, len(states))
        return walk(
            states, self._fields, system.prior, potential, source=None, sweeps=4, noise=noise
        )
