"""A corrected model: a system, the density that it should sample, and a thermostat for that."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import pandas as pd
import xarray as xr

from leastbias import _storage, maxent
from leastbias._observables.means import Observations
from leastbias._support import checks, provenance
from leastbias._support.checks import Array, PathLike
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias._systems.interfaces import DensitySystem
from leastbias._systems.thermostats import Rates, Thermostat
from leastbias._workflows.metropolis import MetropolisChains
from leastbias._workflows.observe import observe
from leastbias._workflows.report import Report
from leastbias._workflows.simulate import simulate
from leastbias.errors import InputError

DEFAULT_MEMBERS = 256
DEFAULT_DURATION = 100.0


@dataclass(frozen=True, eq=False)
class Model:
    """What `correct` and `learn` return.

    Attributes:
        observed: the means that it was fitted to; `.errors` holds the sigma that was used.
        multipliers: λ, for the density ∝ prior × exp(−Σ λC).
        prior_multipliers: what a `prior=` adds to those.
        fit: the solver's result on the last samples. A loaded model has None.
        thermostat_options: the defaults of `thermostat` and `simulate`, where they were fitted.
        dt: the default time step of `simulate`, where the thermostat was fitted at one.
        report: from `learn`, how near the model is to its reference. A loaded model has None.
    """

    system: DensitySystem
    observed: Observations
    multipliers: dict[str, float]
    seed: int
    prior_multipliers: dict[str, float] = field(default_factory=dict)
    fit: maxent.Fit | None = field(default=None, repr=False)
    thermostat_options: dict[str, Any] = field(default_factory=dict)
    dt: float | None = None
    report: Report | None = field(default=None, repr=False)

    @cached_property
    def time_step(self) -> float:
        """The default `dt` of `simulate`: the fitted one, or else one that suits the density."""
        seed = child_seed(self.seed, "time step")
        return self.dt or self.system.time_step(partial(self.sample, seed=seed, progress=False))

    def thermostat(self, **options: Any) -> Thermostat:
        """Return a thermostat for this model's density. It takes the options of `Thermostat`."""
        given = {name: value for name, value in options.items() if value is not None}
        fitted_field = self.thermostat_options.get("field", "strain")
        fitted = self.thermostat_options if given.get("field", fitted_field) == fitted_field else {}
        names = self.prior_multipliers | self.multipliers
        total = {
            k: self.prior_multipliers.get(k, 0.0) + self.multipliers.get(k, 0.0) for k in names
        }
        return Thermostat(total, **(fitted | given))

    def sample(
        self,
        members: int,
        *,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Array:
        """Return independent draws of the density, as (member, vortex, 3)."""
        members = checks.count("members", members)
        chains = MetropolisChains(self.system, seed_or_fresh(seed), thread_count(threads))
        return chains.draw(self.system.potential(self.thermostat().multipliers), members, progress)[
            0
        ]

    def simulate(
        self,
        positions: Any = None,
        *,
        duration: float = DEFAULT_DURATION,
        members: int | None = None,
        field: str | None = None,
        epsilon: Rates | None = None,
        gamma: Rates | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Run the thermostatted system, from `positions` or from 256 or `members` draws.

        Other options are those of `leastbias.simulate`.
        """
        if positions is not None and members is not None:
            raise InputError("give positions or members, not both")
        seed = seed_or_fresh(seed)
        options.setdefault("thermostat", self.thermostat(field=field, epsilon=epsilon, gamma=gamma))
        if options.get("dt") is None:
            options["dt"] = self.time_step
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

    def check(self, run: xr.Dataset) -> pd.DataFrame:
        """Return a row for each observable: observed, simulated, standard_error and deviation.

        The deviation is simulated − observed, in standard errors.
        """
        simulated = observe(run, self.observed, system=self.system)
        columns = {
            "observed": self.observed,
            "simulated": simulated,
            "standard_error": simulated.errors,
        }
        table = pd.DataFrame({k: pd.Series(dict(v)) for k, v in columns.items()}).rename_axis(
            "observable"
        )
        miss = table["simulated"] - table["observed"]
        return table.assign(deviation=(miss / table["standard_error"]).where(miss != 0, 0.0))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model as netCDF, for `leastbias.load`."""
        names = list(self.observed)
        columns = {
            "observed": list(self.observed.values()),
            "sigma": [self.observed.errors.get(name, 0.0) for name in names],
            "multiplier": [self.multipliers[name] for name in names],
        }
        settings = {
            "system": self.system.settings(),
            "prior_multipliers": self.prior_multipliers,
            "thermostat": self.thermostat_options,
            "dt": self.dt,
        }
        dataset = xr.Dataset(
            {name: ("observable", values) for name, values in columns.items()},
            {"observable": names},
            provenance.attributes("model", self.seed, settings),
        )
        _storage.write(dataset, path, overwrite=overwrite)


def model_from(dataset: xr.Dataset, system: DensitySystem) -> Model:
    """Rebuild what `Model.save` wrote."""
    settings = provenance.settings_of(dataset.attrs)

    def column(name: str) -> dict[str, float]:
        return {str(key): float(value) for key, value in dataset[name].to_series().items()}

    return Model(
        system,
        Observations(column("observed"), {k: v for k, v in column("sigma").items() if v}),
        column("multiplier"),
        int(dataset.attrs["seed"]),
        settings["prior_multipliers"],
        thermostat_options=settings["thermostat"],
        dt=settings.get("dt"),
    )
