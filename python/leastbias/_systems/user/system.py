"""A divergence-free system, from the user's own functions."""

import inspect
import itertools
import keyword
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from leastbias._observables.definitions import Integrals, ObservableSet
from leastbias._observables.potential import Potential
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._systems.interfaces import DensitySystem, StepOptions, Stepper, Variables
from leastbias._systems.user import calculus, canonical, scales
from leastbias._systems.user.assumptions import Inspector, try_all
from leastbias._systems.user.fields import Fields, GivenFields, Shifts, Turns
from leastbias._systems.user.functions import UserFunction, named, wrapped
from leastbias._systems.user.noise import BLOCK, Noise
from leastbias._systems.user.prior import Source, Stein, escapes, low_powers
from leastbias._systems.user.space import Space
from leastbias._systems.user.stepper import SystemStepper
from leastbias._systems.user.walk import walk
from leastbias.errors import InputError

Functions: TypeAlias = Mapping[str, Callable[..., Any]]

_TAKEN_NAMES = ("state", "xi", "member", "time", "component", "field")
_SETTLING_SWEEPS = 24
_FINGERPRINT_DT = 0.01  # stored files depend on it
_NUMBERS_PER_CALL = 2**17


class System(DensitySystem):
    """A flow that keeps volume and some first integrals, with a prior that is a function of those.

    Every function takes states x as (member, component). The assumptions are checked at once, at
    draws of the prior, and an InputError names the one that fails.

    Args:
        vector_field: dx/dt, as (member, component). It is integrated by fourth-order Runge–Kutta.
        step: in its place, `step(x, dt)` returns the states a time dt later.
        integrals: names, and functions that return (member,).
        prior: a sampler `prior(rng, members)`, or samples (sample, component).
        prior_multipliers: the λ for which the prior is ∝ exp(−Σ λC); by default they are estimated.
        gradients: of any of the integrals; by default central differences.
        observables: further functions of the integrals, such as `{"tail": lambda H: np.tanh(H)}`.
        conserve: the integrals that runs keep exact.
        fields: names, and the thermostat's vector fields; by default one for each component.
        divergences: of any of the fields, as functions or numbers; by default central differences.
        flows: of any of the fields: `flow(x, t)` follows it exactly for the times t (member,).
        periods: of components that are angles, as one number or a list with 0 for the others.
        dt: the default time step; by default about 1/100 of the flow's shortest time scale.
        check: False takes the flow, the gradients, the fields and `prior_multipliers` on trust.

    >>> rotation = System(
    ...     lambda x: x[:, ::-1] * [1, -1],
    ...     integrals={"H": lambda x: (x**2).sum(axis=1) / 2},
    ...     prior=lambda rng, members: rng.standard_normal((members, 2)),
    ... )
    >>> round(rotation.prior_multipliers["H"], 1)
    1.0
    """

    state_variable = "state"

    def __init__(
        self,
        vector_field: Callable[..., Any] | None = None,
        *,
        step: Callable[..., Any] | None = None,
        integrals: Functions,
        prior: Callable[..., Any] | ArrayLike,
        prior_multipliers: Mapping[str, float] | None = None,
        gradients: Functions | None = None,
        observables: Functions | None = None,
        conserve: str | Sequence[str] = (),
        fields: Functions | None = None,
        divergences: Mapping[str, Callable[..., Any] | float] | None = None,
        flows: Functions | None = None,
        periods: ArrayLike = 0,
        dt: float | None = None,
        check: bool = True,
    ) -> None:
        self._given_dt = None if dt is None else checks.positive("dt", dt)
        self._source = Source(prior)
        draws = self._source.draw(Noise(0, 0, BLOCK), 0)
        if not np.ptp(draws, axis=0).any():
            raise InputError("every draw of the prior is the same state; it must be a density")
        size = draws.shape[1]
        self.state_shape = (size,)
        self.default_samples = int(np.clip(400_000 // size, 8_192, 100_000))
        self._probes = draws[: np.clip(2**12 // size, 20, 100)].copy()
        self._set_flow(vector_field, step, draws)
        of_states = self._set_space(integrals, gradients, observables, draws, periods)
        inspector = Inspector(self.space, self._probes) if check else None
        if inspector:
            inspector.flow(self._velocity, of_states)
            inspector.periods(self._velocity)

        asked = [conserve] if isinstance(conserve, str) else conserve
        self.conserved = [checks.choice("conserve", name, self.space.integrals) for name in asked]
        kept = list(dict.fromkeys([*self.conserved, *self.space.constant]))
        given = self._given_fields(fields, divergences, flows, kept, inspector)
        self.fields = given or self._default_fields(kept)
        if inspector:
            inspector.gradients(self.fields)
        self._set_prior(prior_multipliers, given, check)
        self._settings = self._describe(list(fields or ()), prior_multipliers is not None)

    @classmethod
    def hamiltonian(
        cls,
        energy: Callable[..., Any] | None = None,
        *,
        gradient: Callable[..., Any] | None = None,
        prior: Callable[..., Any] | ArrayLike,
        **options: Any,
    ) -> "System":
        """Return the canonical system of an energy "H", for states (q₁ … qₙ, p₁ … pₙ).

        Give H, its gradient or both. From the gradient alone H is zero at the origin. Other
        options are those of `System`, where `integrals` and `gradients` add to H.
        """
        draws = Source(prior).draw(Noise(0, 0, BLOCK), 0)
        if draws.shape[1] % 2:
            raise InputError(
                f"a Hamiltonian's states hold as many momenta as positions, but the prior's have "
                f"{draws.shape[1]} components"
            )
        gradients = named("gradients", options.pop("gradients", None))
        slopes: calculus.Function
        if gradient is not None:
            slopes = gradients["H"] = UserFunction("the gradient of 'H'", gradient, vector=True)
        elif energy is not None:
            spread = draws.std(axis=0)
            slopes = partial(
                calculus.gradient,
                UserFunction("the integral 'H'", energy, vector=False),
                np.where(spread > 1e-12 * spread.max(), spread, spread.max()),
            )
        else:
            raise InputError("a Hamiltonian system needs its energy, its gradient or both")
        integrals = {"H": energy or partial(canonical.energy, slopes)}
        integrals |= named("integrals", options.pop("integrals", None))
        if energy is not None and gradient is not None and options.get("check", True):
            # A wrong gradient makes a wrong flow, whose faults would be named first.
            parts = wrapped("the integral", {"H": energy}, vector=False)
            space = Space(parts, {"H": gradients["H"]}, draws, np.zeros(draws.shape[1]))
            Inspector(space, draws[:100]).gradients(Shifts(space))
        flow = None if options.get("step") else partial(canonical.velocity, slopes)
        return cls(flow, integrals=integrals, gradients=gradients, prior=prior, **options)

    @property
    def prior_multipliers(self) -> dict[str, float]:
        """The λ for which the prior is ∝ exp(−Σ λC), as given or as estimated."""
        return dict(self.prior.multipliers)

    def sample(self, members: int, *, seed: int | None = None) -> Array:
        """Return independent draws of the prior, as (member, component)."""
        members = checks.count("members", members)
        self.require_room(members)
        return self.draw_prior(members, seed_or_fresh(seed))

    def __repr__(self) -> str:
        return f"System({self.space.size} components, integrals {', '.join(self.space.integrals)})"

    def _set_flow(self, vector_field: Any, step: Any, draws: Array) -> None:
        """Set the flow, and the scales of time that follow from it."""
        self.step: Callable[[Array, float], Array]
        self._velocity: calculus.Function
        if (vector_field is None) == (step is None):
            raise InputError("give either a vector field or step=, your own time-stepper")
        if step is None:
            self._velocity = UserFunction("the vector field", vector_field, vector=True)
            self._velocity.try_on(self._probes)
            self.step = partial(calculus.runge_kutta, self._velocity)
        else:
            self.step = UserFunction("step", step, vector=True, copies=True)
            dt = self._given_dt or scales.step_of(self.step, draws)
            self.step.try_on(self._probes, dt)
            self._velocity = partial(calculus.velocity_of, self.step, dt)
        self.rate, fastest = scales.rates(self._velocity, draws)
        self.default_dt = self._given_dt or scales.time_step(fastest)
        self.default_duration = scales.duration(self.rate)

    def _set_space(
        self, integrals: Any, gradients: Any, observables: Any, draws: Array, periods: Any
    ) -> list[str]:
        """Set the space and vocabulary. Return the observables that are functions of the state."""
        functions = wrapped("the integral", named("integrals", integrals), vector=False)
        if not functions:
            raise InputError("integrals is empty; name at least one, as in {'H': energy}")
        observables = named("observables", observables)
        of_states = {k: f for k, f in observables.items() if _takes_states(k, f, functions)}
        functions |= wrapped("the observable", of_states, vector=False)
        for name in functions:
            usable = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
            if not usable or name.startswith("_") or name in _TAKEN_NAMES:
                raise InputError(
                    f"{name!r} cannot name an integral; use letters, digits and _ as in 'H' or "
                    f"'E_low', and none of {', '.join(_TAKEN_NAMES)}"
                )
        slopes = wrapped("the gradient of", named("gradients", gradients, functions), vector=True)
        try_all(functions, draws)
        try_all(slopes, self._probes)
        periods = checks.finite_array("periods", periods)
        if periods.shape not in ((), self.state_shape) or (periods < 0).any():
            raise InputError(
                f"periods must be one number or {draws.shape[1]}, none negative, not {periods}"
            )
        self.space = Space(functions, slopes, draws, periods + np.zeros(self.state_shape))
        rest = {name: f for name, f in observables.items() if name not in of_states}
        self.vocabulary = ObservableSet(list(functions), rest)
        self.usual_observables = tuple(low_powers(self.vocabulary, self.space))
        return list(of_states)

    def _default_fields(self, kept: Sequence[str]) -> Fields:
        return Turns(self.space, kept, self._probes) if kept else Shifts(self.space)

    def _given_fields(
        self, fields: Any, divergences: Any, flows: Any, kept: list[str], check: Inspector | None
    ) -> Fields | None:
        vectors = wrapped("the field", named("fields", fields), vector=True)
        exact = wrapped("the flow of", named("flows", flows, vectors), vector=True, copies=True)
        sources: dict[str, UserFunction | float] = {
            name: UserFunction(f"the divergence of {name!r}", value, vector=False)
            if callable(value)
            else checks.number(f"divergences[{name!r}]", value)
            for name, value in named("divergences", divergences, vectors).items()
        }
        if not vectors:
            return None
        try_all(vectors, self._probes)
        try_all(sources, self._probes)
        try_all(exact, self._probes, np.full(len(self._probes), self.default_dt))
        given = GivenFields(self.space, vectors, sources, exact, kept, self._probes)
        for name, vector in vectors.items():
            if check:
                check.field(vector, sources.get(name), exact.get(name), kept)
        return given

    def _set_prior(self, multipliers: Any, given: Fields | None, check: bool) -> None:
        """Find the prior's density, and the widest moves that stay on the space where it lives."""
        stated = None if multipliers is None else Potential(self.vocabulary, multipliers)
        names = [*self.usual_observables, *self.vocabulary.functions]
        names = list(dict.fromkeys([*names, *(stated.multipliers if stated else ())]))
        choices = [self._default_fields(self.space.constant), *([given] if given else [])]
        for self._moves in choices:
            if stated and not check and self._moves is choices[-1]:
                self.prior, self._exact = stated, bool(self._source.sampler)
                return
            stein = Stein(self._source, self._moves, self._velocity, self.vocabulary, names)
            for trial in [stated.multipliers] if stated else stein.fit():
                self.prior = Potential(self.vocabulary, trial)
                if stein.miss(trial, fitted=not stated) < 1 and not self.why_improper(
                    Potential(self.vocabulary, {})
                ):
                    self._exact = bool(self._source.sampler and (stated or not trial))
                    return
        fault = (
            f"the prior's draws do not have the density of prior_multipliers = {stated.multipliers}"
            ". Correct those, or leave them out to have them estimated"
            if stated
            else f"the prior is not a function of the integrals ({', '.join(self.space.integrals)})"
            ", and a thermostat can keep no other kind. Choose another prior or add the missing "
            "integral. If it is a function other than exp(−quadratic), give prior_multipliers="
        )
        raise InputError(
            f"{fault}. For angles give periods=, and for a curved space fields= that stay on it"
        )

    @np.errstate(all="ignore")
    def _describe(self, fields: list[str], stated: bool) -> dict[str, Any]:
        # A file holds no code, so a few values stand for the functions when it is opened again.
        probes = self._probes[:8]
        moved = self.fields.vector(np.ones((len(probes), self.fields.count)), probes)
        dt, velocity = self._given_dt or _FINGERPRINT_DT, self._velocity
        if isinstance(self.step, UserFunction):
            velocity = partial(calculus.velocity_of, self.step, dt)
        flow = velocity(probes).copy(), self.step(probes, dt) - probes
        values = [*self.space.values(probes).values(), *flow, moved]
        # The offsets make a sign count, while a root mean square keeps its digits from cancelling.
        marks = [v.ravel() + calculus.rms(v) * np.cos(np.arange(v.size)) for v in values]
        return {
            "type": "System",
            "components": self.space.size,
            "integrals": list(self.space.integrals),
            "functions": list(self.vocabulary.functions),
            "fields": fields,
            "conserve": self.conserved,
            "periods": self.space.periods.tolist() if self.space.periods.any() else None,
            "prior_multipliers": {
                k: v if stated else float(f"{v:.6g}") for k, v in self.prior.multipliers.items()
            },
            "fingerprint": " ".join(f"{calculus.rms(mark):.6g}" for mark in marks),
        }

    # What follows is the interface for the workflows, which DensitySystem describes.

    def states(self, values: Any) -> Array:
        states = checks.finite_array("the states", values)
        if states.ndim > 2 or states.shape[-1:] != self.state_shape or not states.size:
            size = self.space.size
            raise InputError(
                f"the states must have the shape ({size},) or (member, {size}), not {states.shape}"
            )
        return self.space.wrap(np.array(states, order="C", ndmin=2))

    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        flat = states.reshape(-1, self.space.size)
        parts = np.array_split(flat, min(len(flat), -(-flat.size // _NUMBERS_PER_CALL)))
        names = list(self.space.integrals)
        table = np.concatenate([self.space.levels(part, names) for part in parts])
        return {name: table[:, k].reshape(states.shape[:-1]) for k, name in enumerate(names)}

    def draw_prior(self, members: int, seed: int) -> Array:
        draws = self.space.wrap(self._source.draw(Noise(seed, 0, members), 0))
        if self._exact:
            return draws
        # The thermostat keeps the density of the multipliers, so fits must rest on that very one.
        flat, seed = Potential(self.vocabulary, {}), child_seed(seed, "settle")
        return self.walk(draws, flat, sweeps=_SETTLING_SWEEPS, seed=seed)

    def walk(
        self,
        states: Array,
        potential: Potential,
        *,
        sweeps: int,
        seed: int,
        first_member: int = 0,
        threads: int = 1,
    ) -> Array:
        source = self._source if self._exact else None
        noise = Noise(seed, first_member, len(states))
        return walk(
            states, self._moves, self.prior, potential, source=source, sweeps=sweeps, noise=noise
        )

    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        return SystemStepper(self, options)

    def epsilon_unit(self, field: str) -> float:
        return self.rate / self.fields.speed

    def step_within(self, longest: float, span: float) -> float:
        return longest if self._given_dt else super().step_within(longest, span)

    def is_conserved(self, observable: str) -> bool:
        powers = self.vocabulary[observable].powers or [1] * len(self.vocabulary.integrals)
        used = itertools.compress(self.vocabulary.integrals, powers)
        return set(used) <= set(self.fields.kept)

    def why_improper(self, potential: Potential) -> str | None:
        total = potential.plus(self.prior.multipliers)
        if isinstance(self._moves, Shifts) and escapes(self.space, self._probes, total):
            listed = ", ".join(f"{k}: {v:.3g}" for k, v in total.multipliers.items())
            return f"with the prior's they come to {listed}, which does not fall off far away"
        return None

    def kept(self, keep: Any) -> list[int] | None:
        return None if keep is None else checks.indices("keep", keep, self.space.size)

    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        frame = ("member", "time")
        stored = states if keep is None else states[:, :, keep]
        integrals = {name: (frame, values) for name, values in self.integrals(states).items()}
        return {"state": ((*frame, "component"), stored), **integrals}

    def coordinates(self, keep: list[int] | None) -> Variables:
        return {"component": (("component",), np.array(keep or range(self.space.size)))}

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)


def _takes_states(name: str, function: Any, integrals: Mapping[str, Any]) -> bool:
    """Say whether an observable has one parameter, which is not named after an integral."""
    if not callable(function) or name in integrals:
        return False
    parameters = inspect.signature(function).parameters.values()
    takes = [p.name for p in parameters if p.name in integrals or p.default is p.empty]
    return len(takes) == 1 and takes[0].casefold() not in map(str.casefold, integrals)
