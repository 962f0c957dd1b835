"""Any model, from the user's own functions: forced, damped, and with any observables."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from leastbias._methods.driven import spin_up
from leastbias._methods.driven.step import DrivenStepper, Patterns, march_of
from leastbias._methods.functions import calculus, description, scales
from leastbias._methods.functions.layout import Layout
from leastbias._methods.functions.noise import Noise
from leastbias._methods.functions.stepping import marched
from leastbias._methods.functions.user_function import UserFunction, named, wrapped
from leastbias._methods.functions.user_system import UserSystem
from leastbias._methods.functions.wrapping import Maker, backend_named
from leastbias._methods.interfaces import Carried, Forcing, HasForcing, StepOptions, Stepper
from leastbias._methods.models.simulate import simulate
from leastbias._methods.thermostats import Drive, Langevin, Thermostat
from leastbias._observables.definitions import MAX_OBSERVABLES, Integrals, ObservableSet
from leastbias._support import checks
from leastbias._support.arrays import is_traced
from leastbias._support.checks import Array, Variables
from leastbias._support.seeds import seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias._support.work import Work
from leastbias.errors import InputError

_CLIMATE_MEMBERS = 128


class DrivenSystem(UserSystem, HasForcing):
    """Any model, which `correct` gives the least forcing under which it has the observed means.

    Every function takes states x as (member, component), or in whatever shape and type, real or
    complex, `start` gives them. The model is spun up at once, to find its scales.

    Args:
        vector_field: dx/dt. It is integrated by fourth-order Runge–Kutta.
        step: in place of the vector field, a function `step(x, dt)` that returns the states a time
            dt later.
        observables: names with functions that return (member,) or (member, entry). They must be
            smooth, unless you give `forcings`.
        start: a function `start(rng, members)`, or one state or an array of them, to spin up from.
        dt: the time step. A fit holds for this step, so keep it in your runs.
        forcings: names with patterns g(x) to force along; by default the observables' gradients.
        gradients: functions for the gradients of any scalar observables; by default central
            differences, or exact under JAX.
        shape: that of one state, where an array `start` leaves it unclear.
        batched: False if the functions take one member, and not an ensemble.
        backend: "numpy", or "jax" to compile and differentiate functions that are written with
            jax.numpy.

    Raises:
        InputError: a function returns the wrong shape or cannot be traced, or the model blows up by
            itself.

    >>> decay = DrivenSystem(
    ...     lambda x: 1 - x, observables={"X": lambda x: x[:, 0]}, start=[0.0], dt=0.1
    ... )
    >>> decay.sample(1).round(2).tolist()
    [[1.0]]
    """

    def __init__(
        self,
        vector_field: Callable[..., Any] | None = None,
        *,
        step: Callable[..., Any] | None = None,
        observables: Mapping[str, Callable[..., Any]],
        start: Callable[..., Any] | ArrayLike,
        dt: float,
        forcings: Mapping[str, Callable[..., Any]] | None = None,
        gradients: Mapping[str, Callable[..., Any]] | None = None,
        shape: int | Sequence[int] | None = None,
        batched: bool = True,
        backend: str = "numpy",
    ) -> None:
        self._given_dt, self.backend = checks.positive("dt", dt), backend_named(backend)
        self._start: Any = start
        given = start(np.random.default_rng(0), 2) if callable(start) else np.asarray(start)
        usual = np.shape(given)[1:] if np.ndim(given) > 1 else np.shape(given)
        if callable(start) and (np.ndim(given) < 2 or len(given) != 2):
            raise InputError(f"start(rng, 2) must return (2, component), not {np.shape(given)}")
        chosen = (
            usual if shape is None else tuple(checks.count("shape", n) for n in np.ravel(shape))
        )
        self.layout = Layout(chosen or (1,), np.iscomplexobj(given))
        self._make, self.state_shape = (
            Maker(self.backend, self.layout, batched),
            self.layout.stored_shape,
        )
        self.default_samples = int(np.clip(4_000_000 // self.layout.size, 10_000, 100_000))

        rows = self._scattered(_CLIMATE_MEMBERS, 0)
        if vector_field is not None:
            vector_field = self._make("the vector field", vector_field, vector=True)
        self._set_motion(vector_field, step, rows[:20], rows)
        self._set_patterns(named("observables", observables), gradients, forcings, rows[:20])
        self._climate = spin_up.spin_up(self._unforced, self._velocity, rows, self.default_dt)
        self.rate = self._climate.rate
        self.default_duration = scales.duration(self.rate)
        low, high = self._climate.bounds
        scale = {"spread": self._climate.spread, "low": low, "high": high}
        self.default_drive = Drive({}, epsilon=self._climate.epsilon, gamma=self.rate, **scale)
        self._settings = self._describe(rows[:8])

    def sample(self, members: int, *, seed: int | None = None) -> Array:
        """Return states of the uncorrected model, each spun up from a draw of `start`.

        Args:
            members: how many to draw.
            seed: the seed of the random numbers; by default a fresh one.

        Returns:
            States (member, component), or in the shape that `start` gives them.

        Raises:
            InputError: `members` is not a positive whole number.
        """
        members = checks.count("members", members)
        self.require_room(members)
        return self.unpack(self.draw_start(members, seed_or_fresh(seed)))

    def __repr__(self) -> str:
        names = ", ".join(self._observables)
        return f"DrivenSystem({self.layout.size} components, observables {names})"

    def _scattered(self, members: int, seed: int) -> Array:
        """Return rows from `start`, nudged so that copies of one state part."""
        rng = np.random.default_rng(seed)
        given = self._start(rng, members) if callable(self._start) else self._start
        rows = self.layout.checked("start", np.atleast_1d(given))
        if callable(self._start) and len(rows) != members:
            raise InputError(f"start(rng, {members}) returned {len(rows)} states")
        rows = rng.permutation(rows)[np.arange(members) % len(rows)]
        if len(np.unique(rows, axis=0)) == members > 1:
            return rows
        sizes = np.abs(rows).mean(axis=0)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        return rows + 1e-3 * sizes * rng.standard_normal(rows.shape)

    def _set_patterns(
        self, observables: dict[str, Any], gradients: Any, forcings: Any, probes: Array
    ) -> None:
        if not observables:
            raise InputError("observables is empty; name at least one, as in {'X': mean}")
        description.require_names("an observable", observables)
        self._observables = wrapped("the observable", observables, vector=False, make=self._make)
        entries: dict[str, list[str]] = {}
        for name, function in self._observables.items():
            function.result_shape = None
            function.result_shape = each = function(probes).shape[1:]
            if math.prod(each) > MAX_OBSERVABLES:
                raise InputError(
                    f"{name!r} has {math.prod(each)} entries; the limit is {MAX_OBSERVABLES}"
                )
            entries[name] = [f"{name}[{k}]" for k in range(math.prod(each))] if each else [name]
        scalars = {name: None for name in observables if entries[name] == [name]}
        slopes = wrapped(
            "the gradient of", named("gradients", gradients, scalars), vector=True, make=self._make
        )
        own = wrapped("the forcing", named("forcings", forcings), vector=True, make=self._make)
        for function in (*self._observables.values(), *slopes.values(), *own.values()):
            function.try_on(probes)
        self.patterns = Patterns(self._observables, entries, slopes, own)
        self.vocabulary = ObservableSet([entry for names in entries.values() for entry in names])
        self.usual_observables = self.vocabulary.integrals

    def _unforced(self, rows: Array, steps: int) -> Array:
        march = march_of(self, StepOptions(self.default_dt, 0), 0, 0, 1, steps)
        return marched(self.backend, march, {"state": rows}, (), thread_count(None))["state"][:, 0]

    def _describe(self, probes: Array) -> dict[str, Any]:
        functions: list[Any] = [
            *self._observables.values(),
            *self.patterns.own.values(),
            self._velocity,
        ]
        return {
            "type": "DrivenSystem",
            "components": self.layout.size,
            "integrals": list(self.vocabulary.integrals),
            "functions": [],
            "forcings": list(self.patterns.own),
            "fingerprint": description.fingerprint(
                [function(probes).copy() for function in functions]
            ),
            **self.layout.settings(),
        }

    def _pushed(self, rows: Array, push: Array, dt: float) -> Array:
        """Return the states after a step in which a constant `push` adds to dx/dt."""
        if isinstance(self.step, UserFunction):
            return self.step(rows + dt / 2 * push, dt) + dt / 2 * push
        return calculus.runge_kutta(lambda x: self._velocity(x) + push, rows, dt)

    # What follows is the interface for the workflows.

    def states(self, values: Any) -> Array:
        return self.layout.checked("the states", values).reshape(-1, *self.state_shape)

    def draw_start(self, members: int, seed: int) -> Array:
        rows = self._unforced(self._scattered(members, seed), self._climate.steps)
        return spin_up.revived(rows, "the uncorrected model").reshape(members, *self.state_shape)

    def _draw(
        self,
        thermostat: Thermostat | Langevin | None,
        members: int,
        pool: tuple[Array, int] | None,
        work: Work,
    ) -> Array:
        self.require_room(members)
        if pool is None:
            states, duration = self.draw_start(members, work.seed), self.default_duration
        else:
            shuffled = np.random.default_rng(work.seed).permutation(pool[0])
            states = shuffled[np.arange(members) % len(shuffled)]
            duration = 2 * pool[1] * self.default_dt
        if thermostat is None:
            return states
        options = work.part("spin-up")._asdict()
        run = simulate(
            self, states, duration=duration, save_every=duration, thermostat=thermostat, **options
        )
        return run["state"].to_numpy()[:, -1]

    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        return self._measure(partial(self.patterns.table, list(self._observables)), states)

    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        variables = super().variables(states, keep, threads)
        for name, entries in self.vocabulary.vectors.items():
            columns = [variables.pop(entry)[1] for entry in entries]
            variables[name] = ("member", "time", f"{name}_entry"), np.stack(columns, axis=-1)
        return variables

    def coordinates(self, keep: list[int] | None) -> Variables:
        vectors = {
            f"{name}_entry": len(entries) for name, entries in self.vocabulary.vectors.items()
        }
        return super().coordinates(keep) | {k: ((k,), np.arange(n)) for k, n in vectors.items()}

    def thermostat(self, multipliers: Mapping[str, float], **options: Any) -> Drive:
        usual = self.default_drive.options
        if options.get("field", usual["field"]) != usual["field"]:
            raise InputError(f"the field {options['field']!r} is for point vortices")
        if not self.patterns.own:
            multipliers = self.vocabulary.numbers("multipliers", multipliers)
        for name in multipliers:
            checks.choice("each multiplier", name, self.pattern_names(self.vocabulary.integrals))
        return Drive(multipliers, **usual | options)

    def low_powers(self, patterns: Sequence[str]) -> list[str]:
        everywhere = np.full(self.layout.size, np.inf)
        drive = self.thermostat(dict.fromkeys(patterns, 0.0), low=-everywhere, high=everywhere)
        noise = np.random.default_rng(0).standard_normal((32, self.layout.size)) * drive.spread
        rows = np.vstack([self._climate.states.mean(axis=0) + k * noise for k in (4, 8)])
        chosen = []
        for name, unit in zip(patterns, np.eye(len(patterns)), strict=True):
            with np.errstate(all="ignore"):
                sizes = np.abs(self.forcing(drive, rows, np.tile(unit, (len(rows), 1))))
            near, far = sizes.reshape(2, -1).sum(axis=1)
            chosen += [name] if far <= 2.5 * near else []
        return chosen

    def in_units(self, thermostat: Forcing) -> Forcing:
        if isinstance(thermostat, Langevin):
            raise InputError(
                "a DrivenSystem has no density for Langevin dynamics; give a Thermostat"
            )
        if isinstance(thermostat, Thermostat) and not isinstance(thermostat, Drive):
            options = {
                k: getattr(thermostat, k)
                for k in {"field", "epsilon", "gamma"} - {*thermostat._unset()}
            }
            return cast(Forcing, self.thermostat(thermostat.multipliers, **options))
        return thermostat

    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        return DrivenStepper(self, options, threads)

    def pattern_names(self, observed: Sequence[str]) -> list[str]:
        return list(self.patterns.own or observed)

    def velocity(self, states: Array) -> Array:
        return self._velocity(states.reshape(len(states), -1)).reshape(states.shape)

    def forcing(self, drive: Drive, states: Array, strengths: Array | None = None) -> Array:
        rows, names = states.reshape(len(states), -1), tuple(drive.multipliers)
        given = rows, self.patterns.strengths(drive, len(rows), strengths)
        scale = drive.scale()
        if is_traced(rows):
            return self.patterns.push(names, *given, scale)[0].reshape(states.shape)
        push = partial(self.patterns.push, names)
        return self.backend.apply(push, names, given, scale, 1)[0].reshape(states.shape)

    def forcing_of(self, thermostat: Thermostat, states: Any) -> Any:
        assert isinstance(thermostat, Drive)
        if (
            is_traced(states)
            and not isinstance(states, list | tuple)
            and not hasattr(states, "dims")
        ):
            rows = self.layout.flat(states.reshape(-1, *self.layout.shape))
        else:
            rows = self.layout.checked("the states", states)
        return self.layout.natural(self.forcing(thermostat, rows)).reshape(np.shape(states))

    def drive(
        self,
        drive: Drive,
        carried: Carried,
        *,
        strengths: Array | None = None,
        seed: int,
        frames: int,
        steps_per_frame: int,
        threads: int,
    ) -> Carried:
        members = len(carried["state"])
        carried = {"xi": Noise(seed, 0, members).kicks(0, self.layout.size), **carried}
        march = march_of(
            self, StepOptions(self.default_dt, seed, drive), 0, 0, frames, steps_per_frame
        )
        fixed = (self.patterns.strengths(drive, members, strengths),)
        return marched(self.backend, march, carried, fixed, threads)
