"""Point vortices on the unit sphere."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from leastbias import _core
from leastbias._methods.density.system import USUAL_CHANGE, DensitySystem
from leastbias._methods.interfaces import HasTolerance, StepOptions, Stepper
from leastbias._methods.thermostats import FIELDS, Correction
from leastbias._methods.vortices import limits, microcanonical, paths, sphere
from leastbias._methods.vortices.stepper import VortexStepOptions, VortexStepper, core_potential
from leastbias._observables.definitions import Integrals, ObservableSet
from leastbias._observables.potential import Potential
from leastbias._support import checks, provenance
from leastbias._support.checks import MAX_VORTICES, Array, Variables
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

MAX_SCREENING_DEGREE = 1_000
ADAPTIVE_DT = 0.01


class PointVortices(DensitySystem, HasTolerance):
    """Point vortices on the unit sphere, with a uniform prior.

    The energy is H = Σ ΓᵢΓⱼ G over the pairs, where G = −ln(d² + σ²)/4π + Σ aₗ Pₗ(xᵢ·xⱼ) and d is
    the distance between the two. The momentum is J = Σ Γᵢxᵢ. Observables are formulae in `H`, `Jx`,
    `Jy`, `Jz` and `J2`, which is the squared length of J.

    Args:
        circulations: each vortex's Γ. A zero makes a passive tracer, at a cost linear in their
            number.
        core_radius: σ, which softens close encounters.
        screening: the coefficients a₁, a₂, ... of the Legendre terms.
        observables: further functions of the first integrals, whose parameters name those, such as
            `{"tail": lambda H: np.tanh(H)}`.

    Raises:
        InputError: a value is not a finite number, or is beyond the limits.

    >>> PointVortices([1, -1]).momentum([[0, 0, 1], [0, 0, -1]]).tolist()
    [0.0, 0.0, 2.0]
    """

    state_variable = "position"
    usual_observables = ("H", "J2", "H^2", "J2^2", "H*J2")
    _new_step_options: Mapping[str, Any] = MappingProxyType(
        {"mend_pairs": True, "revised_thermostat": True}
    )
    own_step_options = ("order", "hold_energy", "tolerance", "granule", *_new_step_options)
    has_long_memory = True  # like-signed pairs stay bound

    def __init__(
        self,
        circulations: ArrayLike,
        *,
        core_radius: float = 0,
        screening: ArrayLike = (),
        observables: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        self._circulations = _number_list("circulations", circulations, 1, MAX_VORTICES)
        self._core_radius = checks.positive("core_radius", core_radius, or_zero=True)
        self._screening = _number_list("screening", screening, 0, MAX_SCREENING_DEGREE)
        strongest = float(np.abs(self._circulations).max())
        if strongest > 1e50 or self._core_radius > 1e3:
            raise InputError(
                "circulations above 1e50 or a core_radius above 1e3 would overflow; rescale"
            )
        self.vocabulary = ObservableSet(
            ("H", "J2", "Jx", "Jy", "Jz"), observables, {"|J|": "sqrt(J2)"}
        )
        self.state_shape = (len(self), 3)
        self.rate = max(strongest, 1e-50) if strongest else 1.0
        self.default_dt, self.default_duration = 0.02 / self.rate, 100 / self.rate
        self.default_samples = int(np.clip(400_000 * (12 / len(self)) ** 2, 4_000, 400_000))
        self.energy_scale = limits.energy_scale(self._circulations)
        self.core = _core.Vortices(self._circulations, self._core_radius, self._screening)
        self._plain = (
            _core.Vortices(self._circulations, self._core_radius, ())
            if self._screening.any()
            else None
        )
        self._collapses = [] if self._core_radius else limits.collapses(self._circulations)

    @property
    def circulations(self) -> Array:
        return self._circulations

    @property
    def core_radius(self) -> float:
        return self._core_radius

    @property
    def screening(self) -> tuple[float, ...]:
        return tuple(self._screening.tolist())

    @classmethod
    def of(cls, run: "xr.Dataset") -> "PointVortices":
        """Return the system of the vortices that a run stores.

        Args:
            run: a run of point vortices.

        Returns:
            The system of those that it kept, with its core radius and screening.

        Raises:
            InputError: the run has no circulations.
        """
        if "circulation" not in getattr(run, "coords", ()):
            raise InputError(
                "this is not a run of point vortices: it has no circulation coordinate"
            )
        kept = {"circulations": np.atleast_1d(run["circulation"].to_numpy())}
        return cls.from_settings(provenance.settings_of(run.attrs).get("system", {}) | kept)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "PointVortices":
        """Return the system that `settings()` described.

        Args:
            settings: that description.

        Returns:
            The system, without any observables that are Python functions.

        Raises:
            InputError: a value is not a finite number.
        """
        shape = {key: settings[key] for key in ("core_radius", "screening") if key in settings}
        return cls(settings["circulations"], **shape)

    def __len__(self) -> int:
        return len(self._circulations)

    def __repr__(self) -> str:
        shape = {"core_radius": self.core_radius, "screening": self.screening}
        listed = np.array2string(self._circulations, separator=", ", threshold=16)
        return f"PointVortices({listed}{''.join(f', {k}={v}' for k, v in shape.items() if v)})"

    def __getstate__(self) -> dict[str, Any]:  # lets a system go to another process
        options = {"core_radius": self.core_radius, "screening": self.screening}
        return {
            "circulations": self._circulations,
            "observables": self.vocabulary.functions,
            **options,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        PointVortices.__init__(self, **state)

    def energy(self, positions: ArrayLike, *, screened: bool = True) -> Array:
        """Return the energy H.

        Args:
            positions: unit vectors, as (vortex, 3) or with any axes before those.
            screened: whether to include the Legendre terms, as the conserved energy does.

        Returns:
            An array with the leading axes of `positions`.

        Raises:
            InputError: the positions have another shape, are not unit vectors, or put two vortices
                with no core at one place.
        """
        core = self.core if screened else self._plain or self.core
        return _energy(core, self._positions(positions), thread_count(None))[()]

    def momentum(self, positions: ArrayLike) -> Array:
        """Return the momentum J = Σ Γᵢxᵢ.

        Args:
            positions: unit vectors, as (vortex, 3) or with any axes before those.

        Returns:
            An array (..., 3).

        Raises:
            InputError: the positions have another shape, or are not unit vectors.
        """
        return self._momentum(sphere.on_sphere("positions", positions, len(self)))

    def velocity(self, positions: ArrayLike) -> Array:
        """Return each vortex's velocity.

        Args:
            positions: unit vectors, as (vortex, 3) or with any axes before those.

        Returns:
            An array (..., vortex, 3).

        Raises:
            InputError: the positions have another shape, are not unit vectors, or put two vortices
                with no core at one place.
        """
        points = self._positions(positions)
        return self.core.velocity(points).reshape(points.shape)

    def stream_function(self, positions: ArrayLike, points: ArrayLike) -> Array:
        """Return the stream function ψ = Σ Γᵢ G, whose flow is ∇ψ × x.

        Args:
            positions: one state, as (vortex, 3).
            points: the unit vectors (..., 3) at which ψ is wanted.

        Returns:
            An array with the leading axes of `points`.

        Raises:
            InputError: the positions have another shape, are not unit vectors, or put two vortices
                with no core at one place.
        """
        sources = self._positions(positions)
        if sources.ndim != 2:
            raise InputError(
                f"positions must be one state, {self.state_shape}, not {sources.shape}"
            )
        targets = sphere.on_sphere("points", points, None)
        psi = np.zeros(targets.shape[:-1])
        for circulation, source in zip(self._circulations, sources, strict=True):
            if circulation:
                d2 = ((targets - source) ** 2).sum(axis=-1)
                with np.errstate(divide="ignore"):  # ψ is infinite on a vortex
                    psi -= circulation * np.log(d2 + self._core_radius**2) / (4 * np.pi)
                psi += circulation * np.polynomial.legendre.legval(1 - d2 / 2, (0, *self.screening))
        return psi

    def uniform(self, members: int, *, seed: int | None = None) -> Array:
        """Return independent draws of the uniform prior.

        Args:
            members: how many to draw.
            seed: the seed of the random numbers; by default a fresh one.

        Returns:
            Positions (member, vortex, 3).

        Raises:
            InputError: so many do not fit in memory.
        """
        members = checks.count("members", members)
        self.require_room(members)
        return self.draw_prior(members, seed_or_fresh(seed))

    def microcanonical(
        self,
        members: int,
        *,
        energy: float,
        momentum: ArrayLike = (0, 0, 0),
        held: Sequence[int] | None = None,
        positions: ArrayLike | None = None,
        sweeps: int = microcanonical.DEFAULT_SWEEPS,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Array:
        """Return independent states with a given energy and momentum.

        A `SamplingWarning` says if the chains that make them have not mixed.

        Args:
            members: how many to draw.
            energy: their H.
            momentum: their J, as three numbers.
            held: the numbers of any vortices that stay where they are put.
            positions: where those are put, as (held, 3) or (member, held, 3); by default at uniform
                draws.
            sweeps: the length of each state's chain.
            seed: the seed of the random numbers; by default a fresh one.
            threads: how many threads to use; by default all the cores that the job may use.
            progress: whether to show a progress bar; by default only on a terminal.

        Returns:
            Positions (member, vortex, 3).

        Raises:
            InfeasibleError: no state has this H and J.
            InputError: `positions` does not match `held` or `members`.
        """
        seed = seed_or_fresh(seed)
        start = self.uniform(members, seed=child_seed(seed, "start"))
        pinned = [] if held is None else checks.indices("held", held, len(self))
        if positions is not None:
            if not pinned:
                raise InputError("positions are those of held vortices; list them in held=")
            fixed = sphere.on_sphere("positions", positions, len(pinned))
            if fixed.shape[:-2] not in ((), (1,), (len(start),)):
                raise InputError(
                    f"positions has the shape {fixed.shape}, but members is {len(start)}"
                )
            start[:, pinned] = fixed
        return microcanonical.draw(
            self,
            self.states(start),
            energy=checks.number("energy", energy),
            momentum=checks.finite_array("momentum", momentum),
            held=pinned,
            sweeps=checks.count("sweeps", sweeps),
            seed=seed,
            threads=thread_count(threads),
            progress=progress,
        )

    def _positions(self, values: Any) -> Array:
        points = sphere.on_sphere("positions", values, len(self))
        if not self._core_radius:
            sphere.require_apart(points, self._circulations)
        return points

    def _momentum(self, states: Array) -> Array:
        return self.core.momentum(states).reshape(*states.shape[:-2], 3)

    def _integrals(self, core: _core.Vortices, states: Array, threads: int) -> Integrals:
        x, y, z = np.moveaxis(self._momentum(states), -1, 0)
        return {
            "H": _energy(core, states, threads),
            "J2": x * x + y * y + z * z,
            "Jx": x,
            "Jy": y,
            "Jz": z,
        }

    # What follows is the interface for the workflows, which DensitySystem describes.

    def states(self, values: Any) -> Array:
        points = self._positions(values)
        if points.ndim > 3 or not points.size:
            raise InputError(
                "positions must have the shape (vortex, 3) or (member, vortex, 3), not "
                f"{points.shape}"
            )
        return points.reshape(-1, *self.state_shape)

    def integrals(self, states: Array, threads: int = 1) -> Integrals:
        return self._integrals(self.core, states, threads)

    def measured(self, states: Array, threads: int = 1) -> Integrals | None:
        return self._integrals(self._plain, states, threads) if self._plain else None

    def draw_prior(self, members: int, seed: int) -> Array:
        points = np.random.default_rng(seed).standard_normal((members, *self.state_shape))
        points /= np.sqrt(np.einsum("...k,...k->...", points, points))[..., None]
        return points

    def walk(
        self,
        states: Array,
        potential: Potential,
        *,
        sweeps: int,
        seed: int,
        first_member: int,
        threads: int,
    ) -> Array:
        walk = _core.Walk(core_potential(potential), _core.Move.shift, [], seed, 0, first_member)
        return _core.metropolis(self.core, walk, states, sweeps, threads).reshape(states.shape)

    def step_options(
        self, dt: float, seed: int, thermostat: Correction | None, **own: Any
    ) -> StepOptions:
        if "tolerance" in own:
            if thermostat is not None or own.keys() & {"order", "hold_energy"}:
                raise InputError(
                    "tolerance= is for accurate paths of the vortices' own motion, so it cannot go "
                    "with a thermostat, order or hold_energy"
                )
            return paths.adaptive_options(dt, seed, own["tolerance"], own.get("granule", 1))
        hold = own.get("hold_energy", False)
        return VortexStepOptions(
            dt,
            seed,
            self.in_units(thermostat),
            checks.count("order", own.get("order", 2)),
            bool(hold) if isinstance(hold, bool | np.bool_) else checks.number("hold_energy", hold),
            **{name: own.get(name, False) for name in self._new_step_options},
        )

    def stepper(self, options: StepOptions, threads: int) -> Stepper:
        if isinstance(options, paths.AdaptiveOptions):
            return paths.AdaptiveStepper(self, options, threads)
        assert isinstance(options, VortexStepOptions)
        return VortexStepper(self, options, threads)

    def ticks(self, duration: float, interval: float) -> tuple[float, int]:
        return paths.ticks(len(self), self.rate, duration, interval)

    def why_improper(self, potential: Potential) -> str | None:
        return limits.why_improper(self._collapses, potential)

    @property
    def adaptive_dt(self) -> float:
        return ADAPTIVE_DT / self.rate

    def epsilon_unit(self, field: str) -> float:
        return 1.0 if FIELDS[field].grows_with_circulation else self.rate

    def usual_changes(self, names: Sequence[str], spreads: Array) -> Array:
        changes = super().usual_changes(names, spreads)
        for k, name in enumerate(names):
            if powers := self.vocabulary[name].powers:
                # The paper's limit, unless the observable is far narrower than in its case.
                degree = 2 * sum(powers[:2]) + sum(powers[2:])
                changes[k] = max(USUAL_CHANGE * np.power(self.rate, -degree), changes[k] / 5)
        return changes

    def why_step_too_long(self, options: StepOptions, threads: int) -> str | None:
        if options.thermostat is None:
            return None
        potential = self.potential(options.thermostat.multipliers)

        def draw(members: int) -> Array:
            states = self.draw_prior(members, 0)
            return self.walk(states, potential, sweeps=48, seed=0, first_member=0, threads=threads)

        return limits.why_step_too_long(self._circulations, self._core_radius, options.dt, draw)

    def time_step(self, draw: Callable[[int], Array]) -> float:
        return limits.time_step(self._circulations, self._core_radius, self.default_dt, draw)

    def ranges(self) -> Mapping[str, tuple[float, float]]:
        least, most = limits.momentum_reach(self._circulations)
        return {"J2": (least**2, most**2), **dict.fromkeys(("Jx", "Jy", "Jz"), (-most, most))}

    def contradiction(self, means: Mapping[str, float]) -> str | None:
        squares = {k: means.get(f"{k}^2", means.get(k, 0.0) ** 2) for k in ("Jx", "Jy", "Jz")}
        least = sum(squares.values())
        if least > means.get("J2", self.ranges()["J2"][1]) * (1 + 1e-9):
            given = ", ".join(name for name, square in squares.items() if square)
            return f"those of {given} need ⟨J2⟩ to be at least {least:g}"
        return None

    def kept(self, keep: Any) -> list[int] | None:
        return None if keep is None else checks.indices("keep", keep, len(self))

    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        frame = ("member", "time")
        variables: Variables = {
            "position": (
                (*frame, "vortex", "axis"),
                states if keep is None else states[:, :, keep],
            ),
            "H": (frame, _energy(self._plain or self.core, states, threads)),
            "J": ((*frame, "axis"), self._momentum(states)),
        }
        if self._plain:
            variables["screened_energy"] = (frame, _energy(self.core, states, threads))
        return variables

    def coordinates(self, keep: list[int] | None) -> Variables:
        indices = np.arange(len(self)) if keep is None else np.array(keep)
        return {
            "vortex": (("vortex",), indices),
            "circulation": (("vortex",), self._circulations[indices]),
            "axis": (("axis",), ["x", "y", "z"]),
        }

    def settings(self) -> dict[str, Any]:
        return {
            "type": "PointVortices",
            "circulations": self._circulations.tolist(),
            "core_radius": self._core_radius,
            "screening": list(self.screening),
            "functions": list(self.vocabulary.functions),
        } | self._function_values()

    def _function_values(self) -> dict[str, str]:
        """A file holds no code, so a few values stand for the Python observables."""
        if not self.vocabulary.functions:
            return {}
        integrals = self.integrals(self.draw_prior(16, 0))
        with np.errstate(all="ignore"):
            values = [self.vocabulary[k].function(integrals) for k in self.vocabulary.functions]
        marks = (np.nansum(one * (2 + np.cos(np.arange(16)))) for one in values)
        return {"function_values": " ".join(f"{mark:.6g}" for mark in marks)}


def require_vortices(caller: str, system: Any) -> PointVortices:
    """Return `system`, for a caller that works on point vortices alone."""
    if not isinstance(system, PointVortices):
        raise InputError(f"{caller} needs a PointVortices system, not {type(system).__name__}")
    return system


def _number_list(name: str, values: ArrayLike, least: int, most: int) -> Array:
    array = checks.finite_array(name, values).copy()
    if array.ndim != 1 or not least <= len(array) <= most:
        raise InputError(
            f"{name} must be a flat list of {least} to {most:,} numbers, not of shape {array.shape}"
        )
    array.flags.writeable = False
    return array


def _energy(core: _core.Vortices, states: Array, threads: int) -> Array:
    energy = core.energy(states, threads).reshape(states.shape[:-2])
    if not np.isfinite(energy).all():
        raise InputError(
            "vortices coincide to within rounding, so H is not finite; give a core_radius"
        )
    return energy
