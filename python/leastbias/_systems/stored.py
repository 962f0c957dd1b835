"""Rebuilds systems and the options of their steps from the settings that a result stores."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from leastbias._observables.definitions import ObservableSet
from leastbias._support import provenance
from leastbias._systems.interfaces import DynamicalSystem, StepOptions, require_system
from leastbias._systems.thermostats import thermostat_from
from leastbias._systems.vortices.system import PointVortices
from leastbias.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_MARKS = ("fingerprint", "function_values")


def system(source: Any, settings: Mapping[str, Any], given: Any = None) -> DynamicalSystem:
    """Return the system that made `source`: the `given` one if it matches, or else one rebuilt."""
    stored = settings["system"]
    if given is not None:
        for name, value in require_system(given).settings().items():
            # The first release did not record the values of the vortices' observables.
            if stored.get(name, value if name == "function_values" else None) != value:
                differs = "functions give other values" if name in _MARKS else f"{name} differs"
                raise InputError(f"{source} was made with another system: its {differs}")
        return given
    if stored["type"] != "PointVortices" or stored["functions"]:
        raise InputError(
            f"{source} was made with Python functions, which a file does not hold; pass the same "
            "system again as system="
        )
    return PointVortices.from_settings(stored)


def step_options(system: DynamicalSystem, settings: Mapping[str, Any], seed: int) -> StepOptions:
    """Return the options whose `settings()` are among these."""
    own = {name: settings[name] for name in system.own_step_options if name in settings}
    return system.step_options(settings["dt"], seed, thermostat_from(settings["thermostat"]), **own)


def observer(run: "xr.Dataset", given: Any) -> DynamicalSystem:
    """Return the system whose observables are taken of a run's states."""
    return PointVortices.of(run) if given is None else require_system(given)


def recorded_observables(run: "xr.Dataset", given: Any) -> ObservableSet | None:
    """Return the observables of a run that stores their integrals, unless another system looks."""
    made_by = provenance.settings_of(run.attrs).get("system", {})
    if "integrals" not in made_by:
        return None
    if given is None:
        return ObservableSet(made_by["integrals"])
    return given.vocabulary if require_system(given).settings() == made_by else None


def conserves_all(run: "xr.Dataset") -> bool:
    """Say whether a run has no thermostat and stores all of its state, so that it only drifts."""
    settings = provenance.settings_of(run.attrs)
    made_by = settings.get("system", {})
    if run.attrs.get("kind") != "run" or settings.get("thermostat"):
        return False
    if "circulations" in made_by:
        return run.sizes.get("vortex") == len(made_by["circulations"])
    return made_by.get("type") == "System" and "unconserved" not in made_by
