"""Rebuilds systems from the settings that a result stores."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from leastbias._methods.interfaces import DynamicalSystem, require_system
from leastbias._methods.vortices.system import PointVortices
from leastbias._support import provenance
from leastbias.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_MARKS = ("fingerprint", "function_values", "step_values")  # a file need not have them all


def system(source: Any, settings: Mapping[str, Any], given: Any = None) -> DynamicalSystem:
    """Return the system that made `source`: the `given` one if it matches, or else one rebuilt."""
    stored = settings["system"]
    if given is not None:
        if "seasons" in stored and hasattr(given, "in_seasons"):
            given = given.in_seasons(stored["seasons"])
        for name, value in require_system(given).settings().items():
            if stored.get(name, value if name in _MARKS else None) != value:
                differs = "functions give other values" if name in _MARKS else f"{name} differs"
                raise InputError(f"{source} was made with another system: its {differs}")
        return given
    if stored["type"] != "PointVortices" or stored["functions"]:
        raise InputError(
            f"{source} was made with Python functions, which a file does not hold; pass the same "
            "system again as system="
        )
    return PointVortices.from_settings(stored)


def observer(run: "xr.Dataset", given: Any) -> DynamicalSystem:
    """Return the system whose observables are taken of a run's states."""
    return PointVortices.of(run) if given is None else require_system(given)


def conserves_all(run: "xr.Dataset") -> bool:
    """Say whether a run has no thermostat and stores all of its state, so that it only drifts."""
    settings = provenance.settings_of(run.attrs)
    made_by = settings.get("system", {})
    if run.attrs.get("kind") != "run" or settings.get("thermostat"):
        return False
    if "circulations" in made_by:
        return run.sizes.get("vortex") == len(made_by["circulations"])
    return made_by.get("type") == "System" and "unconserved" not in made_by
