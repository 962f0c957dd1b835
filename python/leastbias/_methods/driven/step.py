"""The time step of a forced model, written once for NumPy and for JAX."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from array_api_compat import is_jax_array

from leastbias._methods.driven.constraints import held_above_zero
from leastbias._methods.driven.forcing import Feedback, Forcing, Scales
from leastbias._methods.driven.motion import Motion
from leastbias._methods.driven.patterns import RowPatterns, state_of
from leastbias._methods.forcing.online.law.constraints import Constraints, Pusher
from leastbias._methods.functions.backends import Arrays, Backend, March
from leastbias._methods.functions.noise import Noise
from leastbias._methods.functions.stepping import marched, ornstein_uhlenbeck, require_finite
from leastbias._methods.interfaces import Carried, StepOptions, Stepper
from leastbias._support.checks import Array, Variables
from leastbias.errors import InputError


@dataclass(frozen=True)
class ForcedMotion:
    motion: Motion
    patterns: RowPatterns
    constraints: Constraints
    backend: Backend
    size: int  # of a row

    def push(
        self,
        names: Sequence[str],
        rows: Array,
        multipliers: Array,
        noise: Array | None,
        scales: Scales,
        dt: float,
    ) -> Array:
        """Return the whole of what a correction adds to dx/dt. The noise is counted in spreads."""
        pusher, at = Pusher(self.patterns.named(names), self.constraints), scales.clipped(rows)
        more = None if noise is None else (scales.evened(noise),)
        (push,) = pusher(state_of(rows), multipliers, scales.of_law, dt, more, state_of(at))
        return push * scales.spread

    def march(
        self, options: StepOptions, where: tuple[int, int, int, int], *, with_xi: bool
    ) -> March:
        """`where` has the first step and member, the number of frames, and their length."""
        forcing, dt, seeds = options.thermostat, options.dt, int(self.motion.is_random)
        if forcing is None:
            return March(self._unforced, None, dt, seeds, options.seed, *where)
        assert isinstance(forcing, Forcing)
        if len(forcing.spread) != self.size:
            raise InputError(f"this thermostat is for a system of {len(forcing.spread)} components")
        scales, (observed, feedback) = forcing.scales, forcing.pull
        key = tuple(forcing.multipliers), observed, forcing.splitting == "symmetric"
        noise = forcing.epsilon, ornstein_uhlenbeck(forcing.gamma, dt)
        rates = dt, scales, feedback, *noise
        return March(
            partial(self._forced, *key),
            key,
            rates,
            with_xi * self.size + seeds,
            options.seed,
            *where,
        )

    def frames(
        self,
        options: StepOptions,
        carried: Carried,
        multipliers: Array | None,
        where: tuple[int, int, int, int],
        threads: int,
    ) -> Carried:
        """Return frames of the state and of any ξ, under θ (member, pattern) or the forcing's
        own."""
        forcing = options.thermostat
        if multipliers is None and isinstance(forcing, Forcing):
            multipliers = forcing.for_members(len(carried["state"]))
        march = self.march(options, where, with_xi="xi" in carried)
        return marched(
            self.backend, march, carried, () if multipliers is None else (multipliers,), threads
        )

    def pushes(
        self,
        forcing: Forcing,
        rows: Array,
        multipliers: Array | None = None,
        xi: Array | None = None,
        dt: float | None = None,
    ) -> Array:
        """Return the push at some rows, with the noise of any ξ."""
        names, (observed, feedback) = tuple(forcing.multipliers), forcing.pull
        given = [rows, forcing.for_members(len(rows)) if multipliers is None else multipliers]
        given += [] if xi is None else [forcing.epsilon * xi]
        shared = feedback, forcing.scales, self.motion.dt if dt is None else dt

        def push(rows: Array, multipliers: Array, *rest: Any) -> Arrays:
            *noise, (feedback, scales, dt) = rest
            multipliers = self._fed_back(observed, rows, multipliers, feedback)
            return (self.push(names, rows, multipliers, noise[0] if noise else None, scales, dt),)

        if is_jax_array(rows):
            return push(*given, shared)[0]
        return self.backend.apply(push, ("push", names, observed), tuple(given), shared, 1)[0]

    def _unforced(self, moving: Arrays, fixed: Arrays, kicks: Array, dt: float) -> Arrays:
        return (self.motion.step(moving[0], dt, self._seeds(kicks)),)

    def _forced(
        self,
        names: Sequence[str],
        observed: tuple[str, ...],
        symmetric: bool,
        moving: Arrays,
        fixed: Arrays,
        kicks: Array,
        rates: Any,
    ) -> Arrays:
        """The forcing and the noise are small and smooth, so they are held fixed within a step."""
        (rows, *xi), (dt, scales, feedback, epsilon, memory) = moving, rates
        multipliers = self._fed_back(observed, rows, fixed[0], feedback)
        push = self.push(names, rows, multipliers, epsilon * xi[0] if xi else None, scales, dt)
        step = partial(self.motion.step, rows, dt, self._seeds(kicks))
        moved = held_above_zero(self.constraints, step(push, symmetric=symmetric), step)
        return moved, *(
            memory["decay"] * one + memory["kick"] * kicks[:, : self.size] for one in xi
        )

    def _fed_back(
        self, observed: tuple[str, ...], rows: Array, multipliers: Array, feedback: Feedback | None
    ) -> Array:
        if feedback is None:
            return multipliers
        return feedback.added_to(multipliers, self.patterns.of(observed).values(state_of(rows)))

    def _seeds(self, kicks: Array) -> Array | None:
        return kicks[:, -1] if self.motion.is_random else None


class DrivenStepper(Stepper):
    def __init__(
        self,
        dynamics: ForcedMotion,
        options: StepOptions,
        threads: int,
        *,
        may_blow_up: bool = False,
    ) -> None:
        self._dynamics, self._options, self._threads = dynamics, options, threads
        self._may_blow_up = may_blow_up

    def start(self, states: Array) -> Carried:
        if self._options.thermostat is None:
            return {"state": states}
        return {
            "state": states,
            "xi": Noise(self._options.seed, 0, len(states)).kicks(0, self._dynamics.size),
        }

    def advance(
        self, carried: Carried, *, step: int, first_member: int, frames: int, steps_per_frame: int
    ) -> Carried:
        where = step, first_member, frames, steps_per_frame
        saved = self._dynamics.frames(self._options, carried, None, where, self._threads)
        if not self._may_blow_up:
            require_finite(
                saved, self._dynamics.march(self._options, where, with_xi=False), self._options
            )
        return saved

    def record(self, frames: Carried) -> Variables:
        return {"xi": (("member", "time", "field"), frames["xi"])} if "xi" in frames else {}
