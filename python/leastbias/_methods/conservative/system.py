"""A divergence-free system, from the user's own functions."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from leastbias._methods.conservative import canonical
from leastbias._methods.conservative.assumptions import Inspector, on_space, try_all
from leastbias._methods.conservative.fields import Fields, GivenFields, Rotations, Shifts, Turns
from leastbias._methods.conservative.prior import confinement
from leastbias._methods.conservative.prior.draws import PriorDraws, on_spheres, read_prior
from leastbias._methods.conservative.prior.identification import find_density
from leastbias._methods.conservative.prior.stein import escapes, low_powers
from leastbias._methods.conservative.samplers import burn_in, diagnosis
from leastbias._methods.conservative.samplers.hmc import Hmc, Tuning
from leastbias._methods.conservative.samplers.random_walk import walk
from leastbias._methods.conservative.space import Space, normalised
from leastbias._methods.conservative.step import StepConstants
from leastbias._methods.conservative.stepper import SystemStepper
from leastbias._methods.density.system import DensitySystem
from leastbias._methods.functions import calculus, description, scales
from leastbias._methods.functions.layout import Layout
from leastbias._methods.functions.model_function import Binder
from leastbias._methods.functions.noise import BLOCK, Noise
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._methods.functions.user_function import UserFunction, named, wrapped
from leastbias._methods.functions.user_system import UserSystem
from leastbias._methods.functions.wrapping import backend_named
from leastbias._methods.interfaces import StepOptions, Stepper
from leastbias._methods.models.verdict import Caveat
from leastbias._observables.definitions import Integrals, ObservableSet
from leastbias._observables.potential import Potential, Slopes
from leastbias._support import checks
from leastbias._support.arrays import Cache
from leastbias._support.checks import Array, Variables
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias.errors import InputError, suggest, warn

Functions: TypeAlias = Mapping[str, Callable[..., Any]]

# A short walk. With few components, random moves are cheaper than tuning a trajectory.
_TRAJECTORIES, _SWEEPS, _FEW_COMPONENTS = 5, 24, 8
_FINGERPRINT_DT = 0.01  # stored files depend on it


class _Canonical:
    """Stands for Hamilton's equations, and for an H that is the integral of its gradient."""


class System(UserSystem, DensitySystem):
    """A flow that keeps volume and some first integrals, with a prior that is a function of those.

    Every function takes states x as (member, component), or in whatever shape and type, real or
    complex, the prior gives them.

    Args:
        vector_field: dx/dt, as (member, component). It is integrated by fourth-order Runge–Kutta.
        step: in place of the vector field, a function `step(x, dt)` that returns the states a time
            dt later.
        integrals: the first integrals, as names with functions that return (member,).
        prior: a sampler `prior(rng, members)`, or at least 256 samples (sample, component).
        prior_multipliers: the λ for which the prior is ∝ exp(−Σ λC), where `{}` means flat. By
            default they are estimated from the draws. They become `.prior_multipliers`.
        start: in place of a prior, one state from which to sample `prior_multipliers`.
        gradients: functions for the gradients of any of the integrals. By default they are central
            differences, at two calls for each component, or exact under JAX.
        observables: further functions of the integrals, such as `{"tail": lambda H: np.tanh(H)}`.
        conserve: the names of the integrals that runs keep exact.
        fields: the thermostat's vector fields, as names with functions g(x); by default one
            constant field for each component.
        divergences: those of any of the fields, as functions or numbers; by default central
            differences.
        flows: for any of the fields, a function `flow(x, t)` that follows it exactly for the times
            t (member,); by default a Runge–Kutta step.
        periods: those of the components that are angles, as one number, or as a list with 0 for the
            other components. Angles are stored in [0, period).
        dt: the default time step; by default about 1/100 of the flow's shortest time scale.
        spheres: n, for a state of n unit vectors in space. The prior is then uniform by default.
        shape: that of one state, where an array of samples leaves it unclear.
        batched: False if the functions take one member, and not an ensemble.
        backend: "numpy", or "jax" to compile and differentiate functions that are written with
            jax.numpy.
        check: False takes the flow, the gradients, the fields and `prior_multipliers` on trust.

    Raises:
        InputError: an assumption fails at draws of the prior, or JAX cannot trace a function. The
            message names which.

    >>> rotation = System(
    ...     lambda x: x[:, ::-1] * [1, -1],
    ...     integrals={"H": lambda x: (x**2).sum(axis=1) / 2},
    ...     prior=lambda rng, members: rng.standard_normal((members, 2)),
    ... )
    >>> round(rotation.prior_multipliers["H"], 1)
    1.0
    """

    step: Callable[[Array, float], Array]  # of rows
    _velocity: calculus.Function
    pool_size = 2048
    keeps_pool = True
    _may_stick = True

    _new_step_options: Mapping[str, Any] = MappingProxyType({"revised_thermostat": True})
    own_step_options = (*_new_step_options,)

    def __init__(
        self,
        vector_field: Callable[..., Any] | None = None,
        *,
        step: Callable[..., Any] | None = None,
        integrals: Functions,
        prior: Callable[..., Any] | ArrayLike | None = None,
        prior_multipliers: Mapping[str, float] | None = None,
        start: ArrayLike | None = None,
        gradients: Functions | None = None,
        observables: Functions | None = None,
        conserve: str | Sequence[str] = (),
        fields: Functions | None = None,
        divergences: Mapping[str, Callable[..., Any] | float] | None = None,
        flows: Functions | None = None,
        periods: ArrayLike = 0,
        dt: float | None = None,
        spheres: int = 0,
        shape: int | Sequence[int] | None = None,
        batched: bool = True,
        backend: str = "numpy",
        check: bool = True,
    ) -> None:
        self._given_dt = None if dt is None else checks.positive("dt", dt)
        self.backend, self._cache = backend_named(backend), Cache()
        self._is_canonical = isinstance(vector_field, _Canonical)
        integrals = named("integrals", integrals)
        spheres = checks.count("spheres", spheres, least=0)
        if prior_multipliers is not None and len(np.shape(cast(Any, prior))) == 1:
            prior, start = None, prior
        if start is not None and prior_multipliers is None:
            raise InputError("start= needs prior_multipliers, such as {'H': 1 / temperature}")
        accepts = partial(self._accepts, integrals, batched)
        self.layout, source = read_prior(prior, start, shape, spheres, accepts)
        self._make = self._binder(self.layout, batched=batched)
        self.state_shape = self.layout.stored_shape
        self.default_samples = int(np.clip(400_000 // self.layout.size, 8_192, 100_000))
        self._periods, self._spheres = description.periods_of(periods, self.layout), spheres
        if spheres and self._periods.any():
            raise InputError("a state of unit vectors has no angles; give spheres= or periods=")

        of_states = self._set_functions(integrals, gradients, observables)
        stated = (
            None if prior_multipliers is None else Potential(self.vocabulary, prior_multipliers)
        )
        is_settled = prior is None and (start is not None or bool(stated and stated.terms))
        draws = self._set_draws(source, stated if is_settled else None)
        inspector = Inspector(self.space, self._probes) if check else None
        if inspector and self._is_canonical:
            # A wrong gradient makes a wrong flow, whose faults would be named first.
            inspector.gradients(Shifts(self.space))
        self._set_flow(vector_field, step, draws)
        self.unconserved = self._find_unconserved(of_states)
        self.usual_observables = (*low_powers(self.vocabulary, self.space, self.unconserved),)
        if inspector:
            inspector.flow(self._velocity, of_states, self.unconserved)
            inspector.periods(self._velocity)

        asked = [conserve] if isinstance(conserve, str) else conserve
        self.conserved = [checks.choice("conserve", name, self.space.integrals) for name in asked]
        kept = list(dict.fromkeys([*self.conserved, *self._constant_but_for_spheres(spheres)]))
        if kept and self.unconserved:
            raise InputError(
                f"{self.unconserved[0]!r} is not conserved, so correcting it changes the flow, "
                f"which cannot then keep {kept[0]} exact; use leastbias.DrivenSystem"
            )
        given = self._given_fields(fields, divergences, flows, kept, inspector)
        self.fields = given or self._default_fields(kept, spheres)
        if inspector:
            inspector.gradients(self.fields)
        self._set_prior(stated, draws, given, check=check and not is_settled)
        self._settings = self._describe(list(fields or ()), stated is not None)

    @classmethod
    def hamiltonian(
        cls,
        energy: Callable[..., Any] | None = None,
        *,
        gradient: Callable[..., Any] | None = None,
        prior: Callable[..., Any] | ArrayLike | None = None,
        **options: Any,
    ) -> "System":
        """Return the canonical system of an energy "H", for states (q₁ … qₙ, p₁ … pₙ) or q + ip.

        Args:
            energy: the function H(x), which returns (member,).
            gradient: its gradient. Give either or both; from the gradient alone, H is zero at the
                origin.
            prior: as for `System`.
            **options: those of `System`. `integrals` and `gradients` add to H, and `observables`
                may also be smooth functions of the state that are not conserved, such as a bond's
                length.

        Returns:
            The `System`.

        Raises:
            InputError: neither function is given, or an assumption of `System` fails.
        """
        if energy is None and gradient is None:
            raise InputError("a Hamiltonian system needs its energy, its gradient or both")
        gradients = named("gradients", options.pop("gradients", None))
        gradients |= {} if gradient is None else {"H": gradient}
        marker: Any = _Canonical()
        integrals = {"H": energy or marker} | named("integrals", options.pop("integrals", None))
        return cls(marker, integrals=integrals, gradients=gradients, prior=prior, **options)

    @property
    def prior_multipliers(self) -> dict[str, float]:
        """The λ for which the prior is ∝ exp(−Σ λC), as given or as estimated."""
        return dict(self.prior.multipliers)

    def sample(self, members: int, *, seed: int | None = None) -> Array:
        """Return independent draws of the prior.

        Args:
            members: how many to draw.
            seed: the seed of the random numbers; by default a fresh one.

        Returns:
            States (member, component), or in the shape that the prior gives them.

        Raises:
            InputError: `members` is not a positive whole number.
        """
        members = checks.count("members", members)
        self.require_room(members)
        if self._doubt:
            warn(self._doubt.text)
        return self.unpack(self.draw_prior(members, seed_or_fresh(seed)))

    def __repr__(self) -> str:
        return f"System({self.space.size} components, integrals {', '.join(self.space.integrals)})"

    def _binder(self, layout: Layout, *, batched: bool) -> Binder:
        state = StateLayout.of_array(
            layout.shape, np.dtype(complex if layout.is_complex else float)
        )
        return Binder(self.backend, state, batched, strict=True)

    def _accepts(self, integrals: Functions, batched: bool, layout: Layout, rows: Array) -> bool:
        make = self._binder(layout, batched=batched)
        try:
            for function in filter(callable, integrals.values()):
                make("", function, vector=False)(rows)
        except (ValueError, IndexError, TypeError):
            return False
        return True

    def _set_functions(
        self, integrals: dict[str, Any], gradients: Any, observables: Any
    ) -> list[str]:
        """Set the integrals, gradients and vocabulary. Return the observables of the state."""
        if not integrals:
            raise InputError("integrals is empty; name at least one, as in {'H': energy}")
        observables = named("observables", observables)
        of_states = {k: f for k, f in observables.items() if _takes_states(k, f, integrals)}
        description.require_names("an integral", [*integrals, *of_states])
        gradients = named("gradients", gradients, integrals | of_states)
        self._gradients = wrapped("the gradient of", gradients, vector=True, make=self._make)
        self._functions: dict[str, UserFunction] = {}
        if isinstance(integrals.get("H"), _Canonical):
            energy = partial(canonical.energy, self._gradients["H"])
            self._functions["H"] = self.backend.function("the integral 'H'", energy, vector=False)
            del integrals["H"]
        self._functions |= wrapped("the integral", integrals, vector=False, make=self._make)
        self._functions |= wrapped("the observable", of_states, vector=False, make=self._make)
        for name, function in self._functions.items():
            if name not in self._gradients and (
                exact := self.backend.gradient(function, function.label)
            ):
                self._gradients[name] = exact
        rest = {
            k: self.backend.of_integrals(f) for k, f in observables.items() if k not in of_states
        }
        self.vocabulary = ObservableSet(list(self._functions), rest)
        return list(of_states)

    def _set_draws(self, source: PriorDraws | Array, to_settle: Potential | None) -> Array:
        """Set the prior's source and the space, whose scales come from the draws returned."""
        if self._is_canonical and self.layout.size % 2:
            raise InputError(
                f"a Hamiltonian's states hold as many momenta as positions, but these have "
                f"{self.layout.size} components"
            )
        if to_settle is not None:
            if self._spheres:
                uniform = np.random.default_rng(0).standard_normal((BLOCK, self.layout.size))
                states = normalised(uniform)
            else:
                assert not isinstance(source, PriorDraws)
                try_all(self._functions, source[None].repeat(3, axis=0))
                states = burn_in.scattered(partial(_value, to_settle, self._functions), source)
            space = self._space_of(states)
            states, self._doubt = burn_in.settled(space, to_settle, states, self.backend)
            source = PriorDraws(states)
        assert isinstance(source, PriorDraws)
        self._source, draws = source, source.draw(Noise(0, 0, BLOCK), 0)
        if not np.ptp(draws, axis=0).any():
            raise InputError("every draw of the prior is the same state; it must be a density")
        self._probes = draws[: np.clip(2**12 // self.layout.size, 20, 100)].copy()
        self.space = self._space_of(draws)
        return draws

    def _space_of(self, draws: Array) -> Space:
        if self._spheres:
            on_spheres("the prior's draws", draws, self._spheres)
        try_all(self._functions, draws)
        try_all(self._gradients, draws[:20])
        return Space(self._functions, self._gradients, draws, self._periods, self._spheres)

    def _set_flow(self, vector_field: Any, step: Any, draws: Array) -> None:
        """Set the flow, and the scales of time that follow from it."""
        if self._is_canonical and step is None:
            flow = partial(self._canonical, partial(self.space.gradient, "H"))
            vector_field = self.backend.function("the vector field", flow, vector=True)
        elif self._is_canonical:
            vector_field = None
        elif vector_field is not None:
            vector_field = self._make("the vector field", vector_field, vector=True)
        self._set_motion(vector_field, step, self._probes, draws)

    def _set_motion(
        self, velocity: UserFunction | None, step: Any, probes: Array, states: Array
    ) -> None:
        """Take a vector field or a time-stepper, and the scales of time that it has at `states`."""
        if (velocity is None) == (step is None):
            raise InputError("give either a vector field or step=, your own time-stepper")
        if velocity is not None:
            velocity.try_on(probes)
            self._velocity, self.step = velocity, partial(calculus.runge_kutta, velocity)
        else:
            self.step = stepper = self._make.step(step)
            dt = self._given_dt or scales.step_of(stepper, states)
            stepper.try_on(probes, dt)
            self._velocity = partial(calculus.velocity_of, stepper, dt)
        self.rate, fastest = scales.rates(self._velocity, states)
        self.default_dt = self._given_dt or scales.time_step(fastest)
        self.default_duration = scales.duration(self.rate)

    def _canonical(self, gradient: calculus.Function, states: Array) -> Array:
        return canonical.velocity(gradient, states, paired=self.layout.is_complex)

    def _find_unconserved(self, of_states: list[str]) -> list[str]:
        """Return the observables that a Hamiltonian flow changes, which only such a flow allows."""
        if not self._is_canonical:
            return []
        inspector, velocity = Inspector(self.space, self._probes), self._velocity(self._probes)
        for name in of_states:
            values = self._functions[name](self._source.draw(Noise(0, 0, BLOCK), 0))
            if np.ptp(values) and not self.space.gradient(name, self._probes).any():
                raise InputError(
                    f"the observable {name!r} only jumps, so it gives no force; smooth it, as "
                    "(1 + tanh(q / width)) / 2 smooths q > 0"
                )
        return [name for name in of_states if inspector.changes(name, velocity)]

    def _constant_but_for_spheres(self, spheres: int) -> list[str]:
        """Return the integrals that the prior fixes, and that turning unit vectors would change."""
        if not spheres:
            return self.space.constant
        turned = normalised(self._probes + np.roll(self._probes, 1, axis=1))
        values, others = self.space.values(self._probes), self.space.values(turned)
        return [
            name
            for name in self.space.constant
            if np.abs(others[name] - values[name]).max() > 1e-6 * self.space.scales[name]
        ]

    def _default_fields(self, kept: Sequence[str], spheres: int) -> Fields:
        if spheres and kept:
            raise InputError(
                f"on spheres, the default fields cannot keep {kept[0]} exact; give fields= that do"
            )
        if spheres:
            return Rotations(self.space)
        return Turns(self.space, kept, self._probes) if kept else Shifts(self.space)

    def _given_fields(
        self, fields: Any, divergences: Any, flows: Any, kept: list[str], check: Inspector | None
    ) -> Fields | None:
        make = self._make
        vectors = wrapped("the field", named("fields", fields), vector=True, make=make)
        if self._spheres:
            vectors = {
                name: self.backend.function(g.label, on_space(self.space, g), vector=True)
                for name, g in vectors.items()
            }
        flows = named("flows", flows, vectors)
        exact = {
            name: make.step(flow, label=f"the flow of {name!r}") for name, flow in flows.items()
        }
        swellings: dict[str, UserFunction | float] = {
            name: make(f"the divergence of {name!r}", value, vector=False)
            if callable(value)
            else checks.number(f"divergences[{name!r}]", value)
            for name, value in named("divergences", divergences, vectors).items()
        }
        if not vectors:
            return None
        try_all(vectors, self._probes)
        try_all(swellings, self._probes)
        try_all(exact, self._probes, np.full(len(self._probes), self.default_dt))
        given = GivenFields(self.space, vectors, swellings, exact, kept, self._probes, self.backend)
        for name, vector in vectors.items():
            if check:
                check.field(vector, swellings.get(name), exact.get(name), kept)
        return given

    def _set_prior(
        self, stated: Potential | None, draws: Array, given: Fields | None, *, check: bool
    ) -> None:
        """Find the prior's density, and the widest moves that stay on the space where it lives."""
        names = [*self.usual_observables, *self.vocabulary.functions]
        names = list(dict.fromkeys([*names, *(stated.multipliers if stated else ())]))
        spheres = self._spheres
        # Fields that keep many integrals are slow, and turns keep the vectors' lengths anyway.
        if len(self.space.constant) > 2 and not spheres:
            found = confinement.count_spheres(draws)
            if found and not self._constant_but_for_spheres(found):
                spheres = found
                if not given:
                    suggest(f"give spheres={found} in place of the lengths, for far faster runs")
        kept = self._constant_but_for_spheres(spheres)
        choices = [given] if given and spheres and kept else [self._default_fields(kept, spheres)]
        choices += [given] if given and given not in choices else []
        self.prior, self._moves = find_density(
            self._source,
            draws,
            choices,
            self._velocity,
            self.vocabulary,
            names,
            stated,
            probes=self._probes,
            check=check,
        )
        self._has_exact_prior = bool(
            self._source.sampler and (stated or not self.prior.multipliers)
        )
        source = self._source if self._has_exact_prior else None
        self._hmc = (
            Hmc(self._moves, self.prior, source, self.backend) if self._moves.is_exact else None
        )

    @np.errstate(all="ignore")
    def _describe(self, fields: list[str], stated: bool) -> dict[str, Any]:
        probes = self._probes[:8]
        moved = self.fields.vector(np.ones((len(probes), self.fields.count)), probes)
        dt, velocity = self._given_dt or _FINGERPRINT_DT, self._velocity
        if isinstance(self.step, UserFunction):
            velocity = partial(calculus.velocity_of, self.step, dt)
        flow = velocity(probes).copy(), self.step(probes, dt) - probes
        newer = {"spheres": self._spheres, "unconserved": self.unconserved}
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
            "fingerprint": description.fingerprint(
                [*self.space.values(probes).values(), *flow, moved]
            ),
            **self.layout.settings(),
            **{name: value for name, value in newer.items() if value},
        }

    # What follows is the interface for the workflows, which DensitySystem describes.

    def unpack(self, states: Any) -> Any:
        """Return stored states, such as `run.state`, as the user's functions take them."""
        stored = np.asarray(states)
        return stored[..., 0] + 1j * stored[..., 1] if self.layout.is_complex else stored

    def members_per_call(self, members: int, threads: int) -> int:
        return self.backend.members_per_call(members, threads)

    def step_within(self, longest: float, span: float) -> float:
        return longest if self._given_dt else super().step_within(longest, span)

    def kept(self, keep: Any) -> list[int] | None:
        return None if keep is None else checks.indices("keep", keep, self.state_shape[0])

    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        frame = ("member", "time")
        stored = states if keep is None else states[:, :, keep]
        integrals = {name: (frame, values) for name, values in self.integrals(states).items()}
        return {"state": ((*frame, *self.layout.dimensions), stored), **integrals}

    def coordinates(self, keep: list[int] | None) -> Variables:
        return self.layout.coordinates(keep)

    def states(self, values: Any) -> Array:
        rows = self.layout.checked("the states", values)
        if self._spheres:
            on_spheres("the states", rows, self._spheres)
        return self.space.wrap(rows).reshape(-1, *self.state_shape)

    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        return self._measure(partial(self.space.levels, names=list(self.space.integrals)), states)

    def draw_prior(self, members: int, seed: int) -> Array:
        draws = self.space.wrap(self._source.draw(Noise(seed, 0, members), 0))
        if not self._has_exact_prior:
            # The thermostat keeps the multipliers' density, so fits must rest on that very one.
            draws = self._relaxed(draws, Potential(self.vocabulary, {}), child_seed(seed, "settle"))
        return draws.reshape(members, *self.state_shape)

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
        rows, noise = states.reshape(len(states), -1), Noise(seed, first_member, len(states))
        if self._hmc:
            tuning = potential.tuning or self._prior_tuning(self._hmc)
            rows = self._hmc.walk(rows, potential, tuning, sweeps, noise, threads)
        else:
            rows = self._random_walk(rows, potential, sweeps, noise)
        return rows.reshape(states.shape)

    def tuned(self, potential: Potential, states: Array, threads: int) -> Potential:
        if not self._hmc:
            return potential
        tuned, rows = potential.scaled(1.0), states.reshape(len(states), -1)
        tuning = self._hmc.tuned(self._prior_tuning(self._hmc), potential, rows, threads)
        if potential.terms:
            tuning = self._hmc.with_hops(tuning, potential, rows, threads)
        tuned.tuning = tuning
        return tuned

    def _caveat(self, tuned: Potential, states: Array, threads: int) -> Caveat | None:
        if self._doubt or not self._hmc:
            return self._doubt
        rows = states.reshape(len(states), -1)
        return diagnosis.caveat(self._hmc, self.space, tuned, tuned.tuning, rows, threads)

    def _prior_tuning(self, hmc: Hmc) -> Tuning:
        if "tuning" not in self._cache:
            draws = self._source.draw(Noise(0, 0, BLOCK * (4 if self.space.size > 100 else 1)), 0)
            flat = Potential(self.vocabulary, {})
            tuning = hmc.tuned(hmc.shaped(draws), flat, draws, threads := thread_count(None))
            self._cache["tuning"] = hmc.with_hops(tuning, flat, draws, threads)
        return self._cache["tuning"]

    def _relaxed(self, rows: Array, potential: Potential, seed: int) -> Array:
        """Return the states after a short walk, which draws them toward a density."""
        if self._hmc and self.space.size > _FEW_COMPONENTS:
            threads = thread_count(None)
            potential = self.tuned(potential, rows, threads) if potential.terms else potential
            return self.walk(rows, potential, sweeps=_TRAJECTORIES, seed=seed, threads=threads)
        return self._random_walk(rows, potential, _SWEEPS, Noise(seed, 0, len(rows)))

    def _random_walk(self, rows: Array, potential: Potential, sweeps: int, noise: Noise) -> Array:
        source = self._source if self._has_exact_prior else None
        jumps = self._prior_tuning(self._hmc).jumps if self._hmc and not source else []
        return walk(
            rows,
            self._moves,
            self.prior,
            potential,
            source=source,
            sweeps=sweeps,
            noise=noise,
            jumps=jumps,
        )

    def _flow_for(
        self, potential: Potential | None
    ) -> tuple[Callable[[Array, StepConstants], Array], float]:
        """Return a step of a flow that keeps the density, and the β that it takes."""
        slopes = Slopes(self.prior.plus(potential.multipliers if potential else {}), ignored=())
        if potential is None or not set(slopes.felt) & set(self.unconserved):
            return self._own_flow, 1.0
        states = self._probes
        if "H" not in slopes.felt or np.ndim(slopes(self.space.values(states), 1.0)["H"]):
            states = self.draw_prior(256, 0).reshape(256, -1)
            states = self.walk(states, self.tuned(potential, states, 1), sweeps=16, seed=0)
        beta = np.asarray(slopes(self.space.values(states), 1.0).get("H", 0.0))
        if not beta.mean() > 0.2 * np.abs(beta).mean():
            raise InputError(
                "an observable that is not conserved needs a density that falls as H rises, but "
                f"the mean of ∂A/∂H is {beta.mean():.3g}; use leastbias.DrivenSystem"
            )
        return partial(self._flow_of_potential, slopes), float(beta.mean())

    def _own_flow(self, states: Array, rates: StepConstants) -> Array:
        return self.step(states, rates.dt)

    def _flow_of_potential(self, slopes: Slopes, states: Array, rates: StepConstants) -> Array:
        """Take a step under the Hamiltonian A/β, which is H + Σ λC/β for a canonical prior."""
        own_stepper = isinstance(self.step, UserFunction)

        def gradient(x: Array) -> Array:
            pulls = slopes(self.space.values(x, slopes.needs), 1 / rates.beta, rates.multipliers)
            pulls["H"] = pulls["H"] - own_stepper
            terms = [calculus.times(self.space.gradient(k, x), pull) for k, pull in pulls.items()]
            return sum(terms[1:], terms[0])

        along = partial(calculus.runge_kutta, partial(self._canonical, gradient))
        if not own_stepper:
            return along(states, rates.dt)
        return along(self.step(along(states, rates.dt / 2), rates.dt), rates.dt / 2)

    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        return SystemStepper(self, options, threads)

    def epsilon_unit(self, field: str) -> float:
        if "stiffness" not in self._cache:
            # Where components are tightly bound, as in a chain, a field soon meets a steep prior.
            pulls = Slopes(self.prior, ignored=self.fields.kept)(
                self.space.values(self._probes), -1.0
            )
            forces = self.fields.force(self._probes, pulls, 1.0)
            self._cache["stiffness"] = float(np.sqrt(np.mean(forces**2, axis=0)).max())
        return self.rate / max(self.fields.speed, self._cache["stiffness"] / 1.4)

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


def _value(potential: Potential, functions: Mapping[str, UserFunction], rows: Array) -> Array:
    return potential.value({name: function(rows) for name, function in functions.items()})


def _takes_states(name: str, function: Any, integrals: Mapping[str, Any]) -> bool:
    """Say whether an observable has one parameter, which is not named after an integral."""
    if not callable(function) or name in integrals:
        return False
    parameters = inspect.signature(function).parameters.values()
    takes = [p.name for p in parameters if p.name in integrals or p.default is p.empty]
    return len(takes) == 1 and takes[0].casefold() not in map(str.casefold, integrals)
