"""Time stepping of a user's system."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from leastbias._methods.conservative import exploration
from leastbias._methods.conservative.fields import Fields
from leastbias._methods.conservative.samplers.random_walk import walk
from leastbias._methods.conservative.space import Space
from leastbias._methods.conservative.step import Step, StepConstants
from leastbias._methods.functions.backends import Backend, March
from leastbias._methods.functions.noise import Noise
from leastbias._methods.functions.stepping import marched, require_finite
from leastbias._methods.functions.user_function import require_finite_at
from leastbias._methods.interfaces import Carried, StepOptions, Stepper
from leastbias._methods.thermostats import Thermostat
from leastbias._observables.potential import Potential, Slopes
from leastbias._support.checks import Array, Variables
from leastbias._support.seeds import child_seed
from leastbias.errors import InputError, warn

_LARGE_DRIFT = 0.05  # of an integral's spread over the prior
_FEWEST_STEPS_JUDGED = 500
_AMPLE_TIME = 20.0  # in units of 1/ε
_STRETCH = 8.0  # times of the flow, in which a default thermostat forgets


class Flow(Protocol):
    """What the stepper needs of `System`."""

    space: Space
    fields: Fields
    prior: Potential
    conserved: list[str]
    unconserved: list[str]
    rate: float
    state_shape: tuple[int, ...]
    backend: Backend

    def potential(self, multipliers: Any) -> Potential: ...
    def _flow_for(
        self, potential: Potential | None
    ) -> tuple[Callable[[Array, StepConstants], Array], float]: ...
    def _relaxed(self, rows: Array, potential: Potential, seed: int) -> Array: ...


class SystemStepper(Stepper):
    def __init__(self, system: Flow, options: StepOptions, threads: int = 1) -> None:
        thermostat = options.thermostat
        if isinstance(thermostat, Thermostat) and thermostat.field != "strain":
            raise InputError(
                f"the field {thermostat.field!r} is for point vortices; a System takes fields="
            )
        self._system, self._options, self._threads = system, options, threads
        self._space, self._fields = system.space, system.fields
        self._potential = system.potential(thermostat.multipliers) if thermostat else None
        total = system.prior.plus(self._potential.multipliers if self._potential else {})
        self._slopes = Slopes(total, ignored=self._fields.kept)
        flow, beta = system._flow_for(self._potential)
        self._step = Step(flow, self._fields, self._slopes, type(thermostat))
        self._rates = StepConstants(options.dt, self._slopes.multipliers, beta).of(options)
        self._trail = exploration.Trail()
        self._drifts = {k: 0.0 for k in self._space.integrals if k not in system.unconserved}

    def start(self, states: Array) -> Carried:
        with np.errstate(all="ignore"):
            initial = self._space.levels(
                states.reshape(len(states), -1), list(self._space.integrals)
            )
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
        space, kept, forced = self._space, self._fields.kept, self._options.thermostat is not None
        levels = carried["held_integrals"][:, [list(space.integrals).index(k) for k in kept]]
        march = March(
            self._step,
            (self._step.kind, self._slopes.key),
            self._rates,
            self._fields.count * forced,
            self._options.seed,
            step,
            first_member,
            frames,
            steps_per_frame,
            self._trail.offer if forced else None,
        )
        saved = marched(self._system.backend, march, carried, (levels,), self._threads)
        if not np.isfinite(saved["state"]).all():
            self._blame_gradients(carried["state"].reshape(-1, space.size))
        require_finite(saved, march, self._options)
        if kept:
            states = saved["state"].reshape(-1, space.size)
            space.require_levels(states, kept, levels.repeat(frames, axis=0))
        return saved

    @np.errstate(all="ignore")
    def _blame_gradients(self, states: Array) -> None:
        """No shorter step would help where an integral has a value but no gradient."""
        for name, gradient in self._space.gradients.items():
            sound = states[np.isfinite(self._space.integrals[name](states))]
            if len(sound) and np.isnan(slopes := gradient(sound)).any():
                require_finite_at(gradient.label, slopes, sound)

    def record(self, frames: Carried) -> Variables:
        return {"xi": (("member", "time", "field"), frames["xi"])} if "xi" in frames else {}

    def watch(self, carried: Carried, variables: Variables) -> None:
        if self._potential is None:
            for name in self._drifts:
                start = carried["held_integrals"][:, list(self._space.integrals).index(name)]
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
        if (
            getattr(self._options.thermostat, "epsilon", 0) * self._fields.speed * duration
            >= _AMPLE_TIME
        ):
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
            return system._relaxed(states, potential, seed)
        noise = Noise(seed, 0, len(states))
        return walk(
            states, self._fields, system.prior, potential, source=None, sweeps=4, noise=noise
        )
