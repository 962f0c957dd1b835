"""Any model, from the user's own functions: forced, damped, and with any observables."""

import copy
import itertools
import math
import timeit
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from leastbias._methods.driven.constraints import checked_constraints
from leastbias._methods.driven.forcing import Forcing, Scales
from leastbias._methods.driven.form import NUDGE, Description, has_copies, in_any_season, sizes_of
from leastbias._methods.driven.laws import Laws, find_laws
from leastbias._methods.driven.patterns import state_of
from leastbias._methods.driven.spin_up import USUAL_SHARE, Runs, Uncorrected, revived, spin_up
from leastbias._methods.driven.step import DrivenStepper, ForcedMotion
from leastbias._methods.forcing.online.binding.weights import checked_weights
from leastbias._methods.forcing.online.cells import warn_of_dry
from leastbias._methods.forcing.online.conserved import MOST_SEARCHED
from leastbias._methods.forcing.online.law.patterns import MOST_MEANS
from leastbias._methods.forcing.online.review.pooling import pooled_spreads
from leastbias._methods.functions import description, labels, scales
from leastbias._methods.functions.backends import Arrays
from leastbias._methods.functions.model_function import Binder
from leastbias._methods.functions.user_function import named
from leastbias._methods.functions.user_system import UserSystem
from leastbias._methods.functions.wrapping import backend_named
from leastbias._methods.interfaces import HasForcing, StepOptions, Stepper
from leastbias._methods.models.simulate import advance
from leastbias._methods.thermostats import Correction, Thermostat
from leastbias._observables.definitions import Integrals, ObservableSet
from leastbias._observables.matching import match
from leastbias._observables.means import Observations
from leastbias._support import checks
from leastbias._support.arrays import Cache
from leastbias._support.checks import Array, Variables
from leastbias._support.chunks import ChunkSize
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import seed_or_fresh
from leastbias._support.work import Work
from leastbias.diagnostics._seasonal import in_seasons, seasons_of
from leastbias.errors import InputError, warn

_SPIN_UP_MEMBERS, _COSTLY_MEMBERS = 128, 4
# A model is costly from this many components, or seconds for one member's step. The size comes
# first, so that few seeded results depend on the machine.
_COSTLY_SIZE, _COSTLY_SECONDS = 2048, 1e-3
_TIMED_MEMBERS, _TIMINGS = 16, 3
_TRIAL_CALLS = 100  # states on which a new system tries the model, to within a few dozen
_LINEAR_GROWTH = 2.5  # of a pattern, when the state goes twice as far
# The noise that a fit tries first, over the flow's rate. A flow at rest has no other spread, so it
# gets more.
GENTLE, REVIVING = 0.03, 1.0
# The most that a step resolves: of the noise's move in spreads, and of the loss of its memory.
_MOST_EPSILON_DT, _MOST_GAMMA_DT = 0.5, 1.0


class _SpunUp(NamedTuple):
    uncorrected: Uncorrected
    laws: Laws
    keeps_sign: np.ndarray  # a mask of the forced columns that never went below zero
    drive: Forcing  # which pushes nowhere
    time: float  # that it took, with the system's trials of its functions


class DrivenSystem(UserSystem, HasForcing):
    """Any model. `correct` fits it a forcing along the observables' gradients, to their means.

    Every function takes states x with the members first, in the form that `start` gives them: an
    array, real or complex, or a dict of arrays, or under JAX any pytree. A function that has a
    parameter `t`, with no default, also gets the time of each member. The model is spun up on first
    need, to find its scales, and any constants, clocks and linear conservation laws. A model that
    blows up by itself raises a `ConvergenceError` then.

    Args:
        vector_field: dx/dt. It is integrated by fourth-order Runge–Kutta.
        step: in place of the vector field, a function `step(x, dt)` that returns the states a time
            dt later, or `step(x)` for a fixed step. With a parameter `rng`, or `key` under JAX, it
            gets random numbers from the run's seed.
        observables: names with functions that return (member,) or (member, entry). They must be
            smooth, unless you give `forcings`.
        start: a function `start(rng, members)`, or one state or many, to spin up from. The means
            that are fitted hold from these states.
        dt: the time step, or the time that a fixed step lasts. A fit holds for this step.
        weights: the cells' sizes, with 0 for land, as for `OnlineCorrection`. Here land must hold
            finite numbers.
        forcings: names with patterns g(x) to force along; by default the observables' gradients.
        gradients: functions for the gradients of any scalar observables; by default central
            differences, or exact under JAX.
        forced: the names of the fields to force; by default all those of floats. The others only
            ride along.
        project: a function `project(push)` or `project(push, x)` that makes any push one that the
            model allows, such as a flow without divergence.
        positive: whether the correction must never take a component below zero; or the names of
            the fields for which it must not.
        shape: that of one state, where an array `start` leaves it unclear.
        batched: False if the functions take one member, and not an ensemble.
        backend: "numpy", or "jax" to compile and differentiate functions that are written with
            jax.numpy.

    Raises:
        InputError: a function returns the wrong shape or cannot be traced, or a gradient is wrong.

    >>> decay = DrivenSystem(
    ...     lambda x: 1 - x, observables={"X": lambda x: x[:, 0]}, start=[0.0], dt=0.1
    ... )
    >>> decay.sample(1).round(2).tolist()
    [[1.0]]
    """

    _remedies = (
        "The means hold for the fitted dt and noise, once a run from the system's start has "
        "settled; use those, or more samples in the fit.",
        "run for longer. If the members never mix, the model has several regimes.",
    )

    _seasons: Mapping[str, Any] | None = None

    def __init__(
        self,
        vector_field: Callable[..., Any] | None = None,
        *,
        step: Callable[..., Any] | None = None,
        observables: Mapping[str, Callable[..., Any]],
        start: Any,
        dt: float,
        weights: Any = None,
        forcings: Mapping[str, Callable[..., Any]] | None = None,
        gradients: Mapping[str, Callable[..., Any]] | None = None,
        forced: str | Sequence[str] | None = None,
        project: Callable[..., Any] | None = None,
        positive: bool | str | Sequence[str] = False,
        shape: int | Sequence[int] | None = None,
        batched: bool = True,
        backend: str = "numpy",
    ) -> None:
        self.default_dt, self.backend = checks.positive("dt", dt), backend_named(backend)
        self._observables = named("observables", observables)
        self._again = partial(
            DrivenSystem,
            vector_field,
            step=step,
            start=start,
            dt=dt,
            weights=weights,
            forcings=forcings,
            gradients=gradients,
            forced=forced,
            project=project,
            positive=positive,
            shape=shape,
            batched=batched,
            backend=backend,
        )
        observables = in_seasons(self._observables, {}, self.default_dt)
        functions = vector_field, step, observables, gradients, forcings, project
        given = Description(
            *functions,
            start,
            shape,
            self.default_dt,
            batched,
            positive is True,
            self.backend,
            checked_weights(weights),
            forced,
        )
        self._start, motion, self.patterns = given.read()
        self.layout = layout = self._start.layout
        constraints = checked_constraints(Binder(self.backend, layout, batched), project, positive)
        self.dynamics = ForcedMotion(motion, self.patterns, constraints, self.backend, layout.size)
        self.state_shape, self._is_seasonal = layout.stored_shape, layout.is_timed
        self.vocabulary = ObservableSet(
            [k for names in self.patterns.entries.values() for k in names], most=MOST_MEANS
        )
        voids = self.patterns.voids
        self.usual_observables = tuple(k for k in self.vocabulary.integrals if k not in voids)
        self.default_samples = int(np.clip(4_000_000 // layout.size, 10_000, 100_000))
        self._forced = layout.floats(None if forced is None else layout.chosen("forced", forced))
        if cells := self.patterns.cells:
            self._forced = self._forced & (cells.weights > 0)
        self._cache, self.is_costly = Cache(), layout.size > _COSTLY_SIZE or self._is_slow()
        self._settings, self._twins = self._describe(), Cache()
        if self._seems_faulty():
            self._spin_up()  # which raises the fault, if it is one

    def sample(self, members: int, *, seed: int | None = None) -> Any:
        """Return states of the uncorrected model, each spun up from a draw of `start`.

        Args:
            members: how many to draw.
            seed: the seed of the random numbers; by default a fresh one.

        Returns:
            States with the members first, in the form that `start` gives them, at the time 0.

        Raises:
            InputError: `members` is not a positive whole number.
            ConvergenceError: the model blows up by itself.
        """
        members = checks.count("members", members)
        self.require_room(members)
        self._refresh()
        return self.unpack(self.draw_start(members, seed_or_fresh(seed)))

    def __repr__(self) -> str:
        size, names = self.layout.size - self.layout.is_timed, ", ".join(self.patterns.observables)
        return f"DrivenSystem({size} components, observables {names})"

    @property
    def uncorrected(self) -> Uncorrected:
        return self._spin_up().uncorrected

    @property
    def laws(self) -> Laws:
        return self._spin_up().laws

    @property
    def keeps_sign(self) -> np.ndarray:
        return self._spin_up().keeps_sign

    @property
    def default_drive(self) -> Forcing:
        drive = self._spin_up().drive
        return drive.changed(seasons=self._seasons) if self._seasons else drive

    @property
    def spin_up_time(self) -> float:
        return self._spin_up().time

    @property
    def rate(self) -> float:  # type: ignore[override]
        return self.uncorrected.rate

    @property
    def default_duration(self) -> float:  # type: ignore[override]
        return scales.duration(self.rate)

    @property
    def may_get_trapped(self) -> bool:
        # Under seasons, members that differ only in their date would look as if they were trapped.
        return not (
            self.uncorrected.is_at_rest or self.dynamics.motion.is_random or self.layout.is_timed
        )

    def _matched(self, observed: Observations) -> "DrivenSystem":
        """Match means to the observables, and return the system whose seasons are theirs."""
        system = self.in_seasons(seasons_of(self._observables, observed.grids))
        start, layout = self._start.given, self.layout
        start = start(np.random.default_rng(0), 2) if callable(start) else start
        leaves = [start] if layout.structure is None else layout.leaves_in("start", start)
        fields = labels.axes_of_fields(layout, leaves)
        match(observed, system.patterns.axes(fields, self._probes()), fields)
        dry = [name for name in self.patterns.dry() if name in observed]
        if len(dry) < len(observed):
            warn_of_dry(dry, observed)
            for name in dry:
                del observed[name]
                observed.errors.pop(name, None)
        for name in (name for name in observed if name in self.patterns.voids):
            raise InputError(
                f"{observed.spoken(name)} is always NaN, so its observed mean must be too"
            )
        return system

    def in_seasons(self, seasons: Mapping[str, Any] | None) -> "DrivenSystem":
        if not seasons or seasons == self._seasons:
            return self
        if (key := repr(seasons)) not in self._twins:
            twin = self._again(observables=in_seasons(self._observables, seasons, self.default_dt))
            twin._observables, twin._seasons, twin._cache = self._observables, seasons, self._cache
            twin._settings["seasons"], self._twins[key] = seasons, twin
        return self._twins[key]

    def _dynamics_for(self, forcing: Any) -> ForcedMotion:
        return self.in_seasons(forcing and forcing.seasons).dynamics

    def _for_fit(self, duration: float | None, work: Work) -> Self:
        """Return the system, spun up; or for a duration, a copy with a spin-up that fits in it."""
        if duration is None:
            # A log file is not to get a line for each of its stretches.
            self._spin_up(work._replace(progress=False if work.progress is False else None))
            return self
        twin = copy.copy(self)
        with progress_bar("Spinning up", USUAL_SHARE * duration, work.progress) as report:
            found = self._measured(duration, work._replace(progress=False), report)
        twin._cache = Cache(spun_up=found)
        return twin

    def _spin_up(self, work: Work | None = None) -> _SpunUp:
        if "spun_up" not in self._cache:
            found = self._measured(np.inf, work or Work.checked(0, None, None))
            self._cache.update(spun_up=found, marks=self._marks())
        return self._cache["spun_up"]

    def _refresh(self) -> None:
        super()._refresh()
        # A model whose parameters have changed since its spin-up has other scales.
        if self._cache and not np.array_equal(self._cache["marks"], self._marks(), equal_nan=True):
            self._cache.clear()

    @np.errstate(all="ignore")
    def _marks(self) -> Array:
        return self.dynamics.motion.velocity(self._start.rows(1, np.random.default_rng(0))).copy()

    @np.errstate(all="ignore")
    def _seems_faulty(self) -> bool:
        """Say whether at the start nothing moves, or a gradient is wrong. Only states that the
        model visits can make sure of either."""
        probes = self._probes()
        if not self.dynamics.motion.velocity(probes)[:, self._forced].any():
            return True
        try:
            self.patterns.check_gradients(probes, probes.std(axis=0) * self.layout.floats())
        except InputError:
            return True
        return False

    def _measured(
        self, duration: float, work: Work, tick: Callable[[float], None] = lambda _: None
    ) -> _SpunUp:
        """Find the laws and the scales, and from those the forcing that pushes nowhere."""
        layout, motion = self.layout, self.dynamics.motion
        rng, seeds, work = np.random.default_rng(0), itertools.count(1), work._replace(seed=0)

        def run_on(rows: Array, steps: int) -> Array:
            tick(len(rows) * steps * self.default_dt)
            return self._run_on(rows, steps, None, work.part(next(seeds)), "Spinning up")

        runs = Runs(run_on, motion, duration, _TRIAL_CALLS * motion.time_of_a_call)
        rows = self._start.rows(_SPIN_UP_MEMBERS, rng)[
            : _COSTLY_MEMBERS if self.is_costly else None
        ]
        keeps_sign, rows = (rows >= 0).all(axis=0), rows[: int(min(len(rows), runs.starts))]
        timed = partial(
            in_any_season, layout=layout, dt=self.default_dt, rng=np.random.default_rng(1)
        )
        cells = self.patterns.cells
        weights = cells.weights if cells else np.ones(layout.size)
        laws = find_laws(partial(runs.advance, steps=1), timed(rows), layout, self._forced, weights)
        forced = self._forced & laws.moves
        if not forced.any():
            raise InputError(
                "there is nothing to force: each component is a constant, a clock, or left out "
                "of forced="
            )
        rows = timed(self._parted(rows, sizes_of(rows), rng, laws=laws))
        found = spin_up(runs, rows, laws.moves, layout.rounding)
        keeps_sign &= (found.states >= 0).all(axis=0) & self._forced
        # In a short spin-up, some points of a large field keep their sign by chance.
        for span in layout.columns:
            if len(rows) < _SPIN_UP_MEMBERS and keeps_sign[span].size > MOST_SEARCHED:
                keeps_sign[span] &= (found.states[:, span] >= 0).all()
        self.patterns.check_gradients(found.states[:32], found.spread)
        drive = Forcing(
            {},
            spread=self._pooled(found.states, found.spread * forced),
            low=found.bounds[0],
            high=found.bounds[1],
            **self._resolved(0, found.rate),
            laws=laws.all,
            stretches=cells.stretches(layout) if cells else (),
            splitting="after",
        )
        return _SpunUp(found, laws, keeps_sign, drive, runs.spent)

    def _pooled(self, states: Array, spread: Array) -> Array:
        """Return spreads in which the model's symmetries are restored."""
        # A spread that stands in is no estimate.
        measured = np.isclose(states.std(axis=0), spread, atol=0) & (spread > 0)
        first, second = (half.std(axis=0) * measured for half in np.array_split(states, 2))
        pooled = pooled_spreads(first, second, self.layout)
        return np.where(measured & (pooled > 0), pooled, spread)

    @np.errstate(all="ignore")
    def _is_slow(self) -> bool:
        rows = self._start.rows(_TIMED_MEMBERS, np.random.default_rng(0))
        step = partial(self.dynamics.motion.velocity, rows)
        return all(
            timeit.timeit(step, number=1) > _COSTLY_SECONDS * len(rows) for _ in range(_TIMINGS)
        )

    def _resolved(self, level: float, rate: float | None = None) -> dict[str, Any]:
        """Return ε at a share of the flow's rate, and γ, or as near as the step resolves."""
        rate, dt = rate or self.rate, self.default_dt
        return {
            "epsilon": min(level * rate, _MOST_EPSILON_DT / dt),
            "gamma": min(rate, _MOST_GAMMA_DT / dt),
        }

    def _is_steady_under(self, forcing: Forcing) -> bool:
        return self.uncorrected.is_at_rest and not forcing.epsilon

    def _parted(
        self, rows: Array, sizes: Array, rng: np.random.Generator, *, laws: Laws | None = None
    ) -> Array:
        """Return rows in which any copies of one state are nudged, so that they part."""
        if not has_copies(rows):
            return rows
        laws = laws or self.laws
        limits = Scales.of(sizes * (self._forced & laws.moves), -np.inf, np.inf, laws.all)
        return self._nudged(rows, limits, rng)

    def _nudged(self, rows: Array, limits: Scales, rng: np.random.Generator) -> Array:
        """Return rows that are moved a little, as the model allows, unless its noise does that."""
        if self.dynamics.motion.is_random:
            return rows
        nudges = NUDGE * rng.standard_normal(rows.shape)

        def allowed(nudges: Array, rows: Array, limits: Scales) -> Arrays:
            (push,) = self.dynamics.constraints.allowed(
                (nudges,), state_of(rows), limits.of_law, 1.0
            )
            return (push * limits.spread,)

        return rows + self.backend.apply(allowed, "nudge", (nudges, rows), limits, 1)[0]

    def _run_on(
        self, rows: Array, steps: int, forcing: Forcing | None, work: Work, label: str
    ) -> Array:
        """Return the rows some steps later. Only without a forcing may some have blown up."""
        options = StepOptions(self.default_dt, work.seed, forcing)
        stepper = DrivenStepper(
            self._dynamics_for(forcing), options, work.threads, may_blow_up=forcing is None
        )
        carried, chunks, done = stepper.start(rows), ChunkSize(self.layout.size, len(rows)), 0
        with progress_bar(label, steps, work.progress if steps > 1 else False) as report:
            while done < steps:
                count = min(chunks.steps(len(rows)), steps - done)
                _, carried = advance(
                    stepper, chunks, carried, step=done, frames=1, steps_per_frame=count
                )
                done += count
                report(count)
        return carried["state"]

    def _spun_up(self, members: int, work: Work, *, any_season: bool) -> Array:
        """Return rows of the uncorrected model, at times of their own or else at the time 0."""
        rng, steps = np.random.default_rng(work.seed), self.uncorrected.steps
        rows = self._start.rows(members, rng)
        rows = self._parted(rows, sizes_of(rows), rng)
        rows = (
            in_any_season(rows, self.layout, self.default_dt, rng)
            if any_season
            else self._before_zero(rows, steps)
        )
        return revived(self._run_on(rows, steps, None, work, "Spinning up"))

    def _before_zero(self, rows: Array, steps: int) -> Array:
        """Return rows whose time will be 0 after some steps."""
        return self.layout.at_time(rows, -steps * self.default_dt)

    def _probes(self) -> Array:
        return self.layout.at_time(self._start.probes()[:8], self.default_dt * np.arange(8))

    @np.errstate(all="ignore")
    def _describe(self) -> dict[str, Any]:
        motion, probes = self.dynamics.motion, self._probes()
        functions = *self.patterns.observables.values(), *self.patterns.own.values()
        marks = [*(np.nan_to_num(function(probes)) for function in functions), motion.marks(probes)]
        constraints, cells = self.dynamics.constraints, self.patterns.cells
        optional = {
            "weights": cells and description.fingerprint([cells.stretches(self.layout)]),
            "step_values": motion.is_fixed and description.fingerprint([motion.velocity(probes)]),
            "project": constraints.project is not None,
            "positive": constraints.positive is not None and int(constraints.positive[0].sum()),
        }
        return {
            "type": "DrivenSystem",
            "components": self.layout.size - self.layout.is_timed,
            "integrals": list(self.vocabulary.integrals),
            "functions": [],
            "forcings": list(self.patterns.own),
            "fingerprint": description.fingerprint(marks),
            **self.layout.settings(),
            **{name: value for name, value in optional.items() if value},
        }

    # What follows is the interface for the workflows.

    def states(self, values: Any) -> Array:
        return self.layout.checked("the states", values).reshape(-1, *self.state_shape)

    def unpack(self, states: Any) -> Any:
        """Return a run, or its `state`, as the user's functions take it."""
        if isinstance(states, xr.Dataset):
            rows = self.layout.rows_of(states)
            return self.layout.natural(
                rows[tuple(slice(None) if k in states.dims else 0 for k in ("member", "time"))]
            )
        values, layout = np.asarray(states), self.layout
        if layout.structure is None and values.shape[-1:] != (layout.size,):
            layout = replace(layout, is_timed=False)  # a run's state leaves the time out
        return layout.natural(values.reshape(*values.shape[: -len(layout.stored_shape)], -1))

    def _states_in(self, run: xr.Dataset) -> Array:
        if self.layout.structure is None and not self.layout.is_timed:
            return super()._states_in(run)
        rows = checks.finite_array("the run", self.layout.rows_of(run))
        if rows.shape[2] != self.layout.size:
            raise InputError(
                "the run's states differ in size from the system's; give a run that keeps them "
                "whole"
            )
        return rows

    def draw_start(self, members: int, seed: int) -> Array:
        rows = self._spun_up(members, Work.checked(seed, None, None), any_season=False)
        return rows.reshape(members, *self.state_shape)

    def _draw(
        self,
        thermostat: Correction | None,
        members: int,
        pool: tuple[Array, int] | None,
        work: Work,
    ) -> Array:
        self.require_room(members)
        forcing = self.in_units(thermostat)
        if pool is None:
            rows = self._spun_up(members, work, any_season=False)
            steps = max(1, round(self.default_duration / self.default_dt))
        else:
            rng = np.random.default_rng(work.seed)
            rows = rng.permutation(pool[0])[np.arange(members) % len(pool[0])].reshape(members, -1)
            steps = 2 * pool[1]
            # Only noise would part the pool's copies otherwise. Those of a steady state need not.
            if forcing and not forcing.epsilon:
                spread = forcing.scales.spread
                if (pool[0].std(axis=0).ravel() > NUDGE * spread)[spread > 0].any():
                    rows = self._nudged(rows, forcing.scales, rng)
        if forcing:
            rows = self._run_on(
                self._before_zero(rows, steps), steps, forcing, work.part("spin-up"), "Running"
            )
        return rows.reshape(members, *self.state_shape)

    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        return self._measure(partial(self.patterns.table, list(self.patterns.observables)), states)

    def members_per_call(self, members: int, threads: int) -> int:
        return members  # they share a step's random numbers, and products of matrices

    def step_within(self, longest: float, span: float) -> float:
        return longest

    def kept(self, keep: Any) -> list[int] | None:
        if keep is None:
            return None
        if self.layout.structure is None:
            return checks.indices("keep", keep, self.layout.leaves[0].shape[0])
        return self.layout.chosen("keep", keep)

    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        variables, frame = self.layout.variables(states, keep), ("member", "time")
        integrals = self.integrals(states)
        for name, entries in self.patterns.entries.items():
            if entries == [name]:
                variables[name] = frame, integrals[name]
            else:
                variables[name] = (
                    (*frame, f"{name}_entry"),
                    np.stack([integrals[k] for k in entries], -1),
                )
        return variables

    def coordinates(self, keep: list[int] | None) -> Variables:
        vectors = {
            f"{name}_entry": len(entries) for name, entries in self.vocabulary.vectors.items()
        }
        return self.layout.coordinates(keep) | {k: ((k,), np.arange(n)) for k, n in vectors.items()}

    def thermostat(self, multipliers: Mapping[str, float], **options: Any) -> Forcing:
        if (field := options.pop("field", None)) not in (None, "strain"):
            raise InputError(f"the field {field!r} is for point vortices")
        if not self.patterns.own:
            multipliers = self.vocabulary.numbers("multipliers", multipliers)
        for name in multipliers:
            checks.choice(
                "each multiplier", name, self.patterns.names_for(self.vocabulary.integrals)
            )
        if options.keys() >= {"spread", "low", "high", "epsilon", "gamma"}:
            return Forcing(
                multipliers, **options
            )  # a stored one, which takes none of today's defaults
        return self.default_drive.changed(
            multipliers, **{k: v for k, v in options.items() if v is not None}
        )

    def _stored_thermostat(self, settings: Mapping[str, Any] | None) -> Correction | None:
        return Forcing(**{k: v for k, v in settings.items() if k != "type"}) if settings else None

    def in_units(self, thermostat: Correction | None) -> Forcing | None:
        if isinstance(thermostat, Thermostat):
            return self._forcing_from(thermostat)
        if not isinstance(thermostat, Forcing | None):
            raise InputError(
                "a DrivenSystem has no density for Langevin dynamics; give a Thermostat"
            )
        return thermostat

    def _forcing_from(self, thermostat: Thermostat) -> Forcing:
        names = {"field", "epsilon", "gamma"} - {*thermostat._unset()}
        given, fitted = {k: getattr(thermostat, k) for k in names}, thermostat._fitted
        if fitted and "spread" in fitted and len(fitted["spread"]) != self.layout.size:
            fitted = None  # the scales of another grid
        forcing = self.thermostat(thermostat.multipliers, **{**(fitted or {}), **given})
        if fitted is None and "epsilon" not in given:
            warn(
                "these multipliers come without a model of this system, so the forcing has none of "
                "the noise, feedback or bounds that a fit may have added; for the fitted model "
                "give model.thermostat(), or its model.nc as --multipliers, and for the "
                "multipliers alone give an epsilon of 0"
            )
        return forcing

    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        if self.dynamics.motion.is_fixed and not math.isclose(options.dt, self.default_dt):
            raise InputError(
                f"this model's step is fixed, and lasts {self.default_dt:g} whatever dt it is "
                f"given; leave out dt={options.dt:g}"
            )
        return DrivenStepper(self._dynamics_for(options.thermostat), options, threads)

    def steadied(self, observed: Observations, values: Integrals, t: Array) -> dict[str, Array]:
        steady = dict(values)
        for function, names in self._by_season(observed, values):
            windows = function.windows(np.ravel(t)).T.reshape(-1, *np.shape(t))
            for name, season in names.items():
                steady[name] = values[name] - observed[name] * (windows[season] - 1)
        return steady

    def blurs(self, observed: Observations, interval: float) -> dict[str, float]:
        blurs: dict[str, float] = {}
        for function, names in self._by_season(observed, observed):
            if function.bounds is not None and interval > self.default_dt:
                swing = np.ptp([observed[name] for name in names])
                share = (interval - self.default_dt) / function.shortest
                blurs |= dict.fromkeys(names, float(share * swing))
        return blurs

    def _by_season(self, observed: Observations, names: Iterable[str]) -> Iterator[Any]:
        """Yield a seasonal function with the names of one entry's seasons. A model that was stored
        without grids has the spreads of w(t) X, and so is left alone."""
        groups: dict[tuple[str, int], dict[str, int]] = {}
        for name in names:
            stem, _, entry = name.removesuffix("]").partition("[")
            if stem in self.patterns.seasonal and stem in observed.grids:
                row, season = divmod(int(entry), self.patterns.seasonal[stem].seasons)
                groups.setdefault((stem, row), {})[name] = season
        return ((self.patterns.seasonal[stem], group) for (stem, _), group in groups.items())

    def low_powers(self, patterns: Sequence[str]) -> list[str]:
        # Those that grow no faster than the state, as the patterns of X and X² do.
        everywhere, found = np.full(self.layout.size, np.inf), self.uncorrected
        scales = Scales.of(self.default_drive.spread, -everywhere, everywhere, ())
        noise = np.random.default_rng(0).standard_normal((32, self.layout.size)) * scales.spread
        centre = np.where(scales.spread > 0, found.states.mean(axis=0), found.states[0])
        rows, names, chosen = np.vstack([centre + k * noise for k in (4, 8)]), tuple(patterns), []

        def push(rows: Array, multipliers: Array, scales: Scales) -> Arrays:
            return (self.patterns.push(names, rows, multipliers, scales),)

        for name, unit in zip(patterns, np.eye(len(patterns)), strict=True):
            with np.errstate(all="ignore"):
                (pushes,) = self.backend.apply(
                    push, ("patterns", names), (rows, np.tile(unit, (len(rows), 1))), scales, 1
                )
                sizes = np.abs(pushes) / np.where(scales.spread > 0, scales.spread, np.inf)
            near, far = np.nansum(sizes.reshape(2, -1), axis=1)
            chosen += [name] if far <= _LINEAR_GROWTH * near else []
        return chosen

    def forcing_of(self, thermostat: Forcing, states: Any, t: Any = None, xi: Any = None) -> Any:
        layout = self.layout
        if layout.is_timed and t is None:
            raise InputError("this model has seasons, so give the time as t=")
        rows, lead = layout.rows_like("the states", states)
        if xi is not None:
            xi = layout.rows_like("xi", xi)[0]
        push = self._dynamics_for(thermostat).pushes(
            thermostat, self.layout.at_time(rows, t), xi=xi
        )
        if layout.structure is not None:
            return layout.natural(push.reshape(*lead, -1))
        return layout.natural(push).reshape((*lead, *layout.leaves[0].shape))
