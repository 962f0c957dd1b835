"""Least-biased correction of dynamical models from observed means."""

import importlib
from typing import TYPE_CHECKING, Any

from leastbias.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    LeastBiasError,
    SamplingWarning,
)

__version__ = "0.1.0"

# Names load on first use: xarray and SciPy alone would take a second of every start.
_HOMES = {
    "sweep": "sweeps",
    "PointVortices": "systems.vortices",
    "System": "systems.custom.system",
    "Thermostat": "thermostats",
    "Langevin": "thermostats",
    "simulate": "simulation",
    "metropolis": "sampling",
    "correct": "correction",
    "Model": "model",
    "observe": "observing",
    "learn": "learning",
    "load": "files",
    "save": "files",
    "resume": "files",
    "Observations": "observations",
    "adapt": "adaptive",
    "Controller": "adaptive",
    "LocalMean": "adaptive",
    "RunningMean": "adaptive",
}
_SUBMODULES = ("maxent", "plots", "readers", "stats")

__all__ = [
    "Controller",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Langevin",
    "LeastBiasError",
    "LocalMean",
    "Model",
    "Observations",
    "PointVortices",
    "RunningMean",
    "SamplingWarning",
    "System",
    "Thermostat",
    "adapt",
    "correct",
    "learn",
    "load",
    "metropolis",
    "observe",
    "resume",
    "save",
    "simulate",
    "sweep",
]

if TYPE_CHECKING:
    from leastbias.adaptive import Controller, LocalMean, RunningMean, adapt
    from leastbias.correction import correct
    from leastbias.files import load, resume, save
    from leastbias.learning import learn
    from leastbias.model import Model
    from leastbias.observations import Observations
    from leastbias.observing import observe
    from leastbias.sampling import metropolis
    from leastbias.simulation import simulate
    from leastbias.sweeps import sweep
    from leastbias.systems.custom.system import System
    from leastbias.systems.vortices import PointVortices
    from leastbias.thermostats import Langevin, Thermostat


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"leastbias.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"leastbias.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'leastbias' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
