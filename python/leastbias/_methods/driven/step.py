"""The forcing of a driven system, and its time step, written once for NumPy and for JAX."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._methods.functions.backends import Arrays, Backend, March
from leastbias._methods.functions.layout import Layout
from leastbias._methods.functions.noise import Noise
from leastbias._methods.functions.stepping import marched, ornstein_uhlenbeck, require_finite
from leastbias._methods.functions.user_function import UserFunction, differences
from leastbias._methods.interfaces import Carried, StepOptions, Stepper
from leastbias._methods.thermostats import Drive
from leastbias._support.arrays import Cache, is_traced, namespace
from leastbias._support.checks import Array, Variables
from leastbias.errors import InputError


class Patterns:
    """The directions gₖ of the forcing: the user's `own`, or else spread² × ∇Cₖ."""

    def __init__(
        self,
        observables: Mapping[str, UserFunction],
        entries: Mapping[str, list[str]],
        gradients: Mapping[str, UserFunction],
        own: Mapping[str, UserFunction],
    ) -> None:
        self._observables, self._entries, self._gradients = observables, entries, gradients
        self.own, self._cache = own, Cache()

    def table(self, names: Sequence[str], rows: Array) -> Array:
        """Return some observables as (member, entry)."""
        columns = [self._observables[name](rows).reshape(len(rows), -1) for name in names]
        return namespace(rows).concatenate(columns, axis=1)

    def strengths(self, drive: Drive, members: int, given: Array | None = None) -> Array:
        """Return θ as (member, pattern)."""
        return np.tile(list(drive.multipliers.values()), (members, 1)) if given is None else given

    def push(self, names: Sequence[str], rows: Array, strengths: Array, scale: Arrays) -> Arrays:
        """Return −Σ θₖ gₖ, alone in a tuple, for the patterns `names`."""
        spread, low, high = scale
        xp = namespace(rows)
        # Outside the states that the model visits, a high power could throw it to infinity.
        x, total = xp.minimum(xp.maximum(rows, low), high), xp.zeros_like(rows)
        direct = self.own or self._gradients
        for k, name in enumerate(names):
            if name in direct:
                total = total - calculus.times(direct[name](x), strengths[:, k])
        if self.own:
            return (total,)
        if rest := [name for name in names if name not in direct]:
            total = total - self._gradient(
                rest, x, strengths[:, [names.index(k) for k in rest]], spread
            )
        return (total * spread**2,)

    def _gradient(self, names: list[str], x: Array, strengths: Array, spread: Array) -> Array:
        """Return ∇ Σ θₖCₖ, at the cost of one gradient however many terms it has."""
        needed = [k for k, entries in self._entries.items() if not set(entries).isdisjoint(names)]
        listed = [entry for name in needed for entry in self._entries[name]]
        columns = slice(None) if listed == names else [listed.index(name) for name in names]

        def potential(rows: Array) -> Array:
            values = self.table(needed, rows)[:, columns].reshape(-1, *strengths.shape)
            return calculus.dot(values, strengths).reshape(-1)

        if is_traced(x):
            import jax

            return jax.grad(lambda rows: potential(rows).sum())(x)
        return differences(
            UserFunction("the observables", potential, vector=False), spread, x, self._cache
        )


class Driven(Protocol):
    """What the steps need of `DrivenSystem`."""

    backend: Backend
    layout: Layout
    patterns: Patterns
    step: Callable[[Array, float], Array]

    def _pushed(self, rows: Array, push: Array, dt: float) -> Array: ...


def march_of(
    system: Driven, options: StepOptions, step: int, first_member: int, frames: int, stride: int
) -> March:
    drive, dt, where = options.thermostat, options.dt, (step, first_member, frames, stride)
    if drive is None:
        return March(partial(_unforced, system), None, dt, 0, options.seed, *where)
    assert isinstance(drive, Drive) and isinstance(drive.gamma, float)
    if len(drive.spread) != system.layout.size:
        raise InputError(f"this thermostat is for a system of {len(drive.spread)} components")
    names = tuple(drive.multipliers)
    scale = drive.scale()
    rates = dt, scale, drive.epsilon * scale[0], ornstein_uhlenbeck(drive.gamma, dt)
    return March(
        partial(_forced, system, names), names, rates, system.layout.size, options.seed, *where
    )


def _unforced(system: Driven, moving: Arrays, fixed: Arrays, kicks: Array, dt: float) -> Arrays:
    return (system.step(moving[0], dt),)


def _forced(
    system: Driven, names: Sequence[str], moving: Arrays, fixed: Arrays, kicks: Array, rates: Any
) -> Arrays:
    """The forcing and the noise are small and smooth, so they are held fixed within a step."""
    (rows, xi), (dt, scale, amplitudes, memory) = moving, rates
    push = system.patterns.push(names, rows, fixed[0], scale)[0] + amplitudes * xi
    return system._pushed(rows, push, dt), memory["decay"] * xi + memory["kick"] * kicks


class DrivenStepper(Stepper):
    def __init__(self, system: Driven, options: StepOptions, threads: int) -> None:
        self._system, self._options, self._threads = system, options, threads

    def start(self, states: Array) -> Carried:
        if self._options.thermostat is None:
            return {"state": states}
        noise = Noise(self._options.seed, 0, len(states))
        return {"state": states, "xi": noise.kicks(0, self._system.layout.size)}

    def advance(
        self, carried: Carried, *, step: int, first_member: int, frames: int, steps_per_frame: int
    ) -> Carried:
        system, drive = self._system, self._options.thermostat
        march = march_of(system, self._options, step, first_member, frames, steps_per_frame)
        members = len(carried["state"])
        fixed = (system.patterns.strengths(drive, members),) if isinstance(drive, Drive) else ()
        saved = marched(system.backend, march, carried, fixed, self._threads)
        require_finite(saved, march, self._options)
        return saved

    def record(self, frames: Carried) -> Variables:
        return {"xi": (("member", "time", "field"), frames["xi"])} if "xi" in frames else {}
