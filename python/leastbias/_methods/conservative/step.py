"""One time step of a `System`, written once for NumPy and for JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from leastbias._methods.conservative.fields import Fields
from leastbias._methods.functions.backends import Arrays
from leastbias._methods.functions.stepping import ornstein_uhlenbeck
from leastbias._methods.interfaces import StepOptions
from leastbias._methods.thermostats import Langevin, Thermostat
from leastbias._observables.potential import Slopes
from leastbias._support.checks import Array


class StepConstants(NamedTuple):
    """The numbers in a step. Compiled code takes them as arguments, so that they may vary."""

    dt: float
    multipliers: tuple[float, ...]
    beta: float = 1.0  # the mean of ∂A/∂H, where the flow has to keep all of A
    half_move: float = 0.0
    decay: float = 0.0
    push: float = 0.0
    kick: float = 0.0

    def of(self, options: StepOptions) -> "StepConstants":
        dt, thermostat = self.dt, options.thermostat
        if isinstance(thermostat, Langevin):
            spread = thermostat.diffusion * dt
            return self._replace(push=spread / 2, kick=math.sqrt(2 * spread))
        if not isinstance(thermostat, Thermostat):
            return self
        epsilon, gamma = thermostat.epsilon, thermostat.gamma
        assert isinstance(epsilon, float) and isinstance(gamma, float)
        noise = ornstein_uhlenbeck(gamma, dt)
        if options.revised_thermostat:  # the trapezoid rule, which does not heat the system
            time = dt * (1 + noise["decay"]) / 2
        else:
            time = -math.expm1(-gamma * dt) / gamma if gamma else dt
        return self._replace(half_move=epsilon * dt / 2, push=epsilon * time, **noise)


@dataclass(frozen=True)
class Step:
    """The flow for dt, the fields for dt/2, the step of ξ, and the fields again.

    That is the symmetric splitting seen half a step of the flow later. The flow keeps the target,
    so the statistics are those of the symmetric one, for one call of the user's stepper.
    """

    flow: Callable[[Array, StepConstants], Array]
    fields: Fields
    slopes: Slopes
    kind: type  # of the thermostat

    def __call__(self, moving: Arrays, fixed: Arrays, kicks: Array, rates: StepConstants) -> Arrays:
        """Move the states, and ξ if there is any. `fixed` has the levels of the kept integrals."""
        space, kept = self.fields.space, self.fields.kept
        states, rest = self.flow(moving[0], rates), moving[1:]
        if self.kind is Thermostat:
            states, *xi = self._stir(states, moving[1], kicks, rates)
            rest = tuple(xi)
        elif self.kind is Langevin:
            states = self._diffuse(states, kicks, rates)
        if kept:
            states = space.project(states, kept, fixed[0])
        return space.wrap(states), *rest

    def _stir(self, states: Array, xi: Array, kicks: Array, rates: StepConstants) -> Arrays:
        states = self.fields.move(states, xi, rates.half_move)
        kicks *= rates.kick
        xi *= rates.decay
        xi += self._force(states, rates)
        xi += kicks
        return self.fields.move(states, xi, rates.half_move, backward=True), xi

    def _diffuse(self, states: Array, kicks: Array, rates: StepConstants) -> Array:
        """Heun's method, for the amounts by which the fields are followed."""
        kicks *= rates.kick
        before = self._force(states, rates)
        after = self._force(self.fields.move(states, kicks + 2 * before, 1.0), rates)
        amounts = kicks + before + after
        states = self.fields.move(states, amounts, 0.5)
        return self.fields.move(states, amounts, 0.5, backward=True)

    def _force(self, states: Array, rates: StepConstants) -> Array:
        values = self.fields.space.values(states, self.slopes.needs)
        pulls = self.slopes(values, -rates.push, rates.multipliers)
        return self.fields.force(states, pulls, rates.push)
