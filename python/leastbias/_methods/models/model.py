"""A corrected model: a system, the density that it should sample, and a thermostat for that."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _storage
from leastbias._methods.interfaces import DynamicalSystem, HasForcing
from leastbias._methods.models.report import Report
from leastbias._methods.models.series import series_of
from leastbias._methods.models.simulate import default_step, simulate
from leastbias._methods.models.verdict import Caveat, Check, judge_run
from leastbias._methods.thermostats import FittedMultipliers, Rates
from leastbias._observables.means import Observations
from leastbias._support import checks, provenance
from leastbias._support.checks import Array, PathLike, Variables
from leastbias._support.labels import labelled
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.selection import require_run
from leastbias._support.tables import Printed
from leastbias._support.work import Work
from leastbias.errors import InputError, warn

DEFAULT_MEMBERS = 256
_DRAWS_FOR_SPREADS = 4096


@dataclass(frozen=True)
class Survey:
    """What a fit measured of the density with these multipliers, the prior's included."""

    multipliers: dict[str, float]
    spreads: dict[str, float]  # the observables' standard deviations
    errors: dict[str, float]  # how far the density's means may be from those that were fitted
    pool: Array | None = None  # draws of the density, from which others are soon reached
    memory: int = 0  # the sweeps, or the time steps, in which a member forgets its start
    expected: dict[str, float] | None = None  # its means, unless they are observed + σ²λ
    remark: str = ""
    side_effects: dict[str, Any] | None = None  # of a forcing, in a form fit for JSON
    caveat: Caveat | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model(Printed):
    """What `correct` and `learn` return.

    Attributes:
        observed: the means that it was fitted to; `.errors` holds the sigma that was used.
        multipliers: λ, for the density ∝ prior × exp(−Σ λC); or a `DrivenSystem`'s θ.
        prior_multipliers: what a `prior=` adds to those.
        fit: the solver's result, or a `DrivenSystem`'s fresh run. A loaded model has None.
        thermostat_options: the defaults of `thermostat` and `simulate`, where they were fitted.
        dt: the default time step of `simulate`, where the thermostat was fitted at one.
        report: from `learn`, how near the model is to its reference.
    """

    system: DynamicalSystem
    observed: Observations
    multipliers: dict[str, float]
    seed: int
    prior_multipliers: dict[str, float] = field(default_factory=dict)
    fit: Any = field(default=None, repr=False)
    thermostat_options: dict[str, Any] = field(default_factory=dict)
    dt: float | None = None
    report: Report | None = field(default=None, repr=False)
    _survey: Survey | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "multipliers", self._with_options(self.multipliers))

    def _with_options(self, multipliers: dict[str, float]) -> dict[str, float]:
        """A density is fixed by its multipliers, but a forcing is not."""
        if isinstance(self.system, HasForcing):
            return FittedMultipliers(multipliers, self.thermostat_options)
        return multipliers

    @property
    def total_multipliers(self) -> dict[str, float]:
        """The multipliers with those of a `prior=` added, which are the thermostat's."""
        base, own = self.prior_multipliers, self.multipliers
        return self._with_options({k: base.get(k, 0.0) + own.get(k, 0.0) for k in base | own})

    @property
    def _own_survey(self) -> Survey | None:
        """The fit's survey, unless this is a copy of the model with other multipliers."""
        fits = self._survey and self._survey.multipliers == self.total_multipliers
        return self._survey if fits else None

    @property
    def side_effects(self) -> dict[str, Any] | None:
        """What a fitted forcing does, or None for another model. `plots.side_effects` draws it.

        It has the `means` and their `errors`, uncorrected and corrected; the `sizes` of the forcing
        and the noise beside the flow's; and for each of the `fields`, its two spreads and then its
        two correlation times. `field_means` has each field's two means, and the mean of its push.
        """
        return self._own_survey.side_effects if self._own_survey else None

    def _summary(self) -> tuple[dict[str, Any], str]:
        names = list(self.observed | self.total_multipliers)
        columns = {
            "observed": self.observed,
            "sigma": self.observed.errors,
            **(self.side_effects or {}).get("means", {}),
            "multiplier": self.multipliers,
            "prior multiplier": self.prior_multipliers,
        }
        table = {k: [v.get(name, "") for name in names] for k, v in columns.items() if v}
        return {"observable": names} | table, (
            f"Model of {self.system!r}, with seed {self.seed}. "
            f"{self._own_survey.remark if self._own_survey else ''}"
        ).strip()

    @cached_property
    def _surveyed(self) -> Survey:
        """The fit's survey, or else one from fresh draws."""
        if self._own_survey:
            return self._own_survey
        multipliers, names = self.total_multipliers, list(self.observed)
        draws = self.sample(
            _DRAWS_FOR_SPREADS, seed=child_seed(self.seed, "survey"), progress=False
        )
        spreads = self.system.observables(names, self.system.states(draws)).std(axis=0).tolist()
        return Survey(multipliers, dict(zip(names, spreads, strict=True)), {})

    @cached_property
    def time_step(self) -> float:
        """The default `dt` of `simulate`: the fitted one, or else one that suits the density."""
        seed = child_seed(self.seed, "time step")
        return self.dt or self.system.time_step(partial(self.sample, seed=seed, progress=False))

    def thermostat(self, **options: Any) -> Any:
        """Return a thermostat for this model's density, with its prior included.

        Args:
            **options: `field`, `epsilon` and `gamma`, as for `Thermostat`; by default the model's
                own.

        Returns:
            The `Thermostat`. For a `DrivenSystem` it is the forcing, which has `multipliers`,
            `epsilon`, `gamma` and `spread`.

        Raises:
            InputError: the field is unknown, or a rate is negative.
        """
        given = {name: value for name, value in options.items() if value is not None}
        fitted_field = self.thermostat_options.get("field", "strain")
        fitted = self.thermostat_options if given.get("field", fitted_field) == fitted_field else {}
        thermostat = self.system.thermostat(self.total_multipliers, **(fitted | given))
        thermostat._fitted_dt = self.dt or 0.0
        return thermostat

    def sample(
        self,
        members: int,
        *,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Array:
        """Return independent draws of the model's density.

        Args:
            members: how many to draw.
            seed: the seed of the random numbers; by default a fresh one.
            threads: how many threads to use; by default all the cores that the job may use.
            progress: whether to show a progress bar; by default only on a terminal.

        Returns:
            States with the members first: (member, vortex, 3) for vortices.

        Raises:
            InputError: so many do not fit in memory.
        """
        members = checks.count("members", members)
        self.system._refresh()
        survey = self._own_survey
        start = None if survey is None or survey.pool is None else (survey.pool, survey.memory)
        work = Work.checked(seed, threads, progress)
        return self.system.unpack(self.system._draw(self.thermostat(), members, start, work))

    def forcing(self, states: Any, t: Any = None, *, xi: Any = None) -> Any:
        """Return what a corrected `DrivenSystem` adds to dx/dt during the next step.

        With a `step=` of your own, the corrected step is `step(x) + dt * model.forcing(x)`.

        Args:
            states: one state, or many with the members first.
            t: the time, for a model with a function that takes it.
            xi: if the model has noise, the present ξ in the form of the states. The result then
                includes the noise, epsilon × spread × ξ, held to the same constraints.

        Returns:
            The push, in the form of the states.

        Raises:
            InputError: the system is not a `DrivenSystem`, or `t` is missing.
        """
        if not isinstance(self.system, HasForcing):
            raise InputError(
                "only a model of a DrivenSystem has a forcing; this one has a thermostat"
            )
        return self.system.forcing_of(self._usual_thermostat, states, t, xi)

    @cached_property
    def _usual_thermostat(self) -> Any:
        return self.thermostat()

    def simulate(
        self,
        positions: Any = None,
        *,
        duration: float | None = None,
        members: int | None = None,
        field: str | None = None,
        epsilon: Rates | None = None,
        gamma: Rates | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Run the corrected system.

        Args:
            positions: the states to start from; by default draws of the density.
            duration: the length of the run; by default 100 of the system's units of time, such as
                100/max|Γ|.
            members: how many to draw in place of `positions`; by default 256.
            field: as for `Thermostat`; by default the model's own.
            epsilon: likewise.
            gamma: likewise.
            seed: the seed of the random numbers; by default a fresh one.
            threads: how many threads to use; by default all the cores that the job may use.
            progress: whether to show a progress bar; by default only on a terminal.
            **options: those of `leastbias.simulate`. The default `dt` is the model's `time_step`.

        Returns:
            A run, as from `leastbias.simulate`.

        Raises:
            InputError: both `positions` and `members` are given, or an option is wrong.
            ConvergenceError: a member went non-finite.
        """
        if positions is not None and members is not None:
            raise InputError("give positions or members, not both")
        seed = seed_or_fresh(seed)
        options.setdefault("thermostat", self.thermostat(field=field, epsilon=epsilon, gamma=gamma))
        duration = self.system.default_duration if duration is None else duration
        if options.get("dt") is None:
            options["dt"] = self.dt or default_step(
                self.system, self.time_step, duration, options.get("save_every")
            )
        if positions is None:
            count = DEFAULT_MEMBERS if members is None else members
            positions = self.sample(
                count, seed=child_seed(seed, "start"), threads=threads, progress=progress
            )
        return simulate(
            self.system,
            positions,
            duration=duration,
            seed=seed,
            threads=threads,
            progress=progress,
            **options,
        )

    def check(self, run: xr.Dataset) -> Check:
        """Compare a run with the observed means, and warn if it misses them or cannot tell.

        Args:
            run: a run of this model's system.

        Returns:
            A DataFrame with a row for each observable, and a `.verdict` that is true if the run
            agrees and had the power to show otherwise. Its columns are `observed`, `simulated` and
            the latter's `standard_error`; `expected`, the model's own mean; `deviation`, from that
            in standard errors; `independent_values`, the number of draws that would give such an
            error; and `mixing`, the share of the density's variance that a member covered. Means
            with labels have a column for each dimension.

        Raises:
            InputError: the run is of another system, or the model has no observed means.
        """
        self.system.require_own("the run", require_run(run))
        values, sigma = series_of(self.system, run, self.observed), self.observed.errors
        if not values:
            raise InputError("this model has no observed means to check")
        blurs = {}
        if isinstance(self.system, HasForcing) and self.system._is_seasonal:
            times = np.atleast_1d(run["time"])
            values = self.system.steadied(self.observed, values, times)
            blurs = self.system.blurs(self.observed, np.diff(times).max(initial=0))
        drawn = run.attrs.get("kind") == "metropolis"
        table = judge_run(
            values,
            observed=dict(zip(values, self.observed.values(), strict=True)),
            expected=self._surveyed.expected
            or {
                name: mean + sigma.get(key, 0.0) ** 2 * self.multipliers.get(key, 0.0)
                for name, (key, mean) in zip(values, self.observed.items(), strict=True)
            },
            spreads=dict(zip(values, self._surveyed.spreads.values(), strict=True)),
            fit_errors=self._surveyed.errors,
            conserved=[name for name in values if drawn or self.system.is_conserved(name)],
            long_memory=self.system.has_long_memory and not drawn,
            is_seasonal=self.system._is_seasonal,
            remedies=self.system._remedies,
            caveat=self._surveyed.caveat,
            blurs=blurs,
        )
        for dim, cells in self.observed.coordinates().items():
            table[f"observed_{dim}" if dim in table else dim] = cells
        text = re.sub(r"\w+\[\d+\]", lambda name: self.observed.spoken(name[0]), table.verdict.text)
        table.verdict = replace(table.verdict, text=text)
        if not table.verdict:
            warn(table.verdict.text)
        return table

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model as netCDF, for `leastbias.load`.

        Args:
            path: the file.
            overwrite: whether to replace a file that exists.

        Raises:
            InputError: the file exists, or cannot be written.
        """
        _storage.write(self._dataset(), path, overwrite=overwrite)

    def _dataset(self) -> xr.Dataset:
        names = list(self.observed)
        columns = {
            "observed": list(self.observed.values()),
            "sigma": [self.observed.errors.get(name, 0.0) for name in names],
            "multiplier": [self.multipliers.get(name, 0.0) for name in names],
        }
        variables: Variables = {name: (("observable",), values) for name, values in columns.items()}
        if survey := self._own_survey:
            variables["spread"] = ("observable",), [survey.spreads[name] for name in names]
            variables["fit_error"] = ("observable",), [survey.errors[name] for name in names]
            if survey.expected:
                variables["expected"] = ("observable",), [survey.expected[name] for name in names]
            if survey.pool is not None:
                variables["pool"] = ("draw", "entry"), survey.pool.reshape(len(survey.pool), -1)
                variables["memory"] = (), survey.memory
        settings: dict[str, Any] = {
            "system": self.system.settings(),
            "prior_multipliers": self.prior_multipliers,
            "thermostat": self.thermostat_options,
            "dt": self.dt,
        }
        if self.multipliers.keys() != self.observed.keys():
            settings["multipliers"] = self.multipliers
        if self.observed.grids:
            settings["labels"] = self.observed._stored_labels()
        if self.report:
            settings["report"] = self.report.stored()
        if survey and survey.remark:
            settings["remark"] = survey.remark
        if survey and survey.caveat:
            settings["caveat"] = survey.caveat
        if self.side_effects:
            settings["side_effects"] = self.side_effects
        dataset = xr.Dataset(
            variables,
            {"observable": names},
            provenance.attributes("model", self.seed, settings),
        )
        return labelled(dataset)


def model_from(dataset: xr.Dataset, system: DynamicalSystem) -> Model:
    """Rebuild what `Model.save` wrote."""
    settings = provenance.settings_of(dataset.attrs)

    def column(name: str) -> dict[str, float]:
        return {str(key): float(value) for key, value in dataset[name].to_series().items()}

    observed = Observations(column("observed"), {k: v for k, v in column("sigma").items() if v})
    model = Model(
        system,
        observed._with_labels(settings.get("labels")),
        settings.get("multipliers") or column("multiplier"),
        int(dataset.attrs["seed"]),
        settings["prior_multipliers"],
        thermostat_options=settings["thermostat"],
        dt=settings.get("dt"),
        report=Report.restored(settings["report"]) if "report" in settings else None,
    )
    if "spread" not in dataset:
        return model
    survey = Survey(model.total_multipliers, column("spread"), column("fit_error"))
    if "caveat" in settings:
        survey = replace(survey, caveat=Caveat(*settings["caveat"]))
    if "expected" in dataset:
        survey = replace(
            survey,
            expected=column("expected"),
            remark=settings.get("remark", ""),
            side_effects=settings.get("side_effects"),
        )
    if "pool" in dataset:
        pool = dataset["pool"].to_numpy().reshape(-1, *system.state_shape)
        survey = replace(survey, pool=pool, memory=int(dataset["memory"]))
    return replace(model, _survey=survey)
