"""Checks, at draws of the prior, of what the method takes for granted."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from leastbias._methods.conservative.fields import Fields
from leastbias._methods.conservative.space import Space, normalised
from leastbias._methods.functions import calculus
from leastbias._methods.functions.calculus import Function
from leastbias._methods.functions.user_function import UserFunction, show
from leastbias._support.checks import Array
from leastbias.errors import InputError

_TOLERANCE = 1e-4  # of the terms that should cancel
_EXCUSED = 0.05  # the share of draws that may lie too near a kink or a pole for differences


class Inspector:
    def __init__(self, space: Space, draws: Array) -> None:
        self._space, self._draws = space, draws
        self._rng = np.random.default_rng(0)

    def flow(
        self, velocity: Function, observables: Sequence[str], unconserved: Sequence[str] = ()
    ) -> None:
        """Require that the flow keeps volume and the integrals, some of which are `observables`."""
        space, draws = self._space, self._draws
        if not velocity(draws).any():
            raise InputError("the flow does not move; a step must advance the states by its dt")
        if space.spheres:
            vectors = velocity(draws).reshape(len(draws), -1, 3)
            self._require(
                calculus.dot(vectors, draws.reshape(vectors.shape)),
                calculus.rms(vectors),
                "the flow leaves the spheres: it changes a vector's length at the rate {}",
            )
        self._require(
            calculus.divergence(on_space(space, velocity), space.spread, draws, 1e-4),
            self._steepness(velocity),
            "the flow has divergence: it is {}. A System needs a flow that keeps volume; for a "
            "forced or damped model, use leastbias.DrivenSystem",
        )
        for name in (name for name in space.integrals if name not in unconserved):
            self._require(
                *self._change(name, velocity(draws)),
                f"the observable {name!r} is not conserved: it changes at the rate {{}}. "
                "System.hamiltonian takes such observables, and so does leastbias.DrivenSystem"
                if name in observables
                else f"the integral {name!r} drifts: the flow changes it at the rate {{}}. Check "
                "both formulae, and list only what the flow conserves; leastbias.DrivenSystem "
                "needs no integral",
            )

    def changes(self, name: str, vectors: Array) -> bool:
        """Say whether an integral changes along vectors at the draws."""
        return len(self._beyond(*self._change(name, vectors))) > 0

    def periods(self, velocity: Function) -> None:
        space, draws = self._space, self._draws
        if not space.periods.any():
            return
        turned = draws + space.periods * self._rng.integers(0, 2, draws.shape)
        functions = {f.label: f for f in space.integrals.values()} | {"the flow": velocity}
        for label, function in functions.items():
            values = function(draws).copy()
            self._require(
                function(turned) - values,
                calculus.rms(values),
                f"{label} does not have the given periods: whole turns change it by {{}}",
            )

    def gradients(self, fields: Fields) -> None:
        """Compare with differences along the fields, since nothing else of a gradient is used."""
        amounts = self._rng.standard_normal((len(self._draws), fields.count))
        direction, _ = self._unit(fields.vector(amounts, self._draws))
        for name, gradient in self._space.gradients.items():
            slope, scale = self._change(name, direction)
            self._require(
                calculus.dot(gradient(self._draws), direction) - slope,
                scale,
                f"the gradient of {name!r} is wrong: a slope differs from the integral's own by "
                "{}. Correct it, or leave it out to use differences",
            )

    def field(
        self,
        vector: UserFunction,
        divergence: UserFunction | float | None,
        flow: UserFunction | None,
        kept: Sequence[str],
    ) -> None:
        draws, spread = self._draws, self._space.spread
        values = vector(draws).copy()
        if divergence is not None:
            given = divergence(draws) if callable(divergence) else divergence
            self._require(
                given - calculus.divergence(vector, spread, draws),
                self._steepness(vector),
                f"the divergence of {vector.label} is wrong: it is off by {{}}. Correct it, or "
                "leave it out to use differences",
            )
        if flow is not None:
            # Far enough to tell an exact flow from a step of Euler's method.
            span, reached = 0.25 / np.abs(values / spread).max(), draws
            for _ in range(4):
                reached = calculus.runge_kutta(vector, reached, span / 4)
            self._require(
                (flow(draws, np.full(len(draws), span)) - reached) / spread,
                0.25,
                f"{flow.label} does not follow its field: it is off by {{}}. It must be exact; "
                "without it the field is integrated",
            )
        for name in kept:
            self._require(
                *self._change(name, values),
                f"{vector.label} does not keep {name!r} exact: it changes it at the rate {{}}",
            )

    def _unit(self, vectors: Array) -> tuple[Array, Array]:
        """Return the vectors scaled to the prior's spread, and their lengths in that unit."""
        lengths = np.maximum(np.abs(vectors / self._space.spread).max(axis=1), 1e-300)
        return vectors / lengths[:, None], lengths

    def _across(self, function: Function) -> Array:
        """Return the size of a function's slopes at each draw, from a few random directions."""
        shifts = self._rng.standard_normal((4, *self._draws.shape)) * self._space.spread
        slopes = list(map(partial(calculus.derivative, function, self._draws), shifts))
        return np.sqrt(np.mean(np.square(slopes), axis=0))

    def _steepness(self, field: Function) -> Array:
        slopes = (self._across(field) / self._space.spread).max(axis=1)
        return np.maximum(slopes, 0.1 * self._unit(field(self._draws))[1])

    def _change(self, name: str, vectors: Array) -> tuple[Array, Array]:
        """Return how fast an integral changes along vectors, and how fast it could."""
        function = self._space.integrals[name]
        direction, lengths = self._unit(vectors)
        slope = calculus.derivative(function, self._draws, direction)
        return slope * lengths, self._across(function) * lengths

    def _beyond(self, errors: Array, scale: Array | float) -> list[tuple[float, Array]]:
        """Return the errors that are too large with their draws, unless they are very few."""
        errors = errors.reshape(len(errors), -1)
        errors = errors[np.arange(len(errors)), np.abs(errors).argmax(axis=1)]
        bad = np.flatnonzero(~(np.abs(errors) <= _TOLERANCE * (scale + 0.01 * np.median(scale))))
        return [(errors[k], self._draws[k]) for k in bad if len(bad) > _EXCUSED * len(errors)]

    def _require(self, errors: Array, scale: Array | float, message: str) -> None:
        if faults := self._beyond(errors, scale):
            error, draw = faults[0]
            raise InputError(f"{error:.3g} at {show(draw)}".join(message.rsplit("{}", 1)))


def on_space(space: Space, field: Function) -> Function:
    """Return a field whose ordinary divergence is the given one's on any spheres."""
    return partial(_from_spheres, field) if space.spheres else field


def _from_spheres(field: Function, states: Array) -> Array:
    return field(normalised(states))


def try_all(functions: Mapping[str, UserFunction | float], draws: Array, *arguments: Array) -> None:
    for function in functions.values():
        if isinstance(function, UserFunction):
            function.try_on(draws, *arguments)
