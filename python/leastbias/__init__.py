"""Least-biased correction of dynamical models from observed means."""

import importlib
from typing import Any

from leastbias import _moved
from leastbias.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    LeastBiasError,
    SamplingWarning,
)

__version__ = "0.2.0"  # pyproject.toml and CMakeLists.txt read this line

# Names load on first use: xarray and SciPy alone would take a second of every start.
# __init__.pyi shows them to editors and type checkers.
_HOMES = {
    "Observations": "_observables.means",
    "PointVortices": "_methods.vortices.system",
    "System": "_methods.conservative.system",
    "DrivenSystem": "_methods.driven.system",
    "OnlineCorrection": "_methods.driven.online.correction",
    "Thermostat": "_methods.thermostats",
    "Langevin": "_methods.thermostats",
    "simulate": "_methods.models.simulate",
    "metropolis": "_methods.density.metropolis",
    "correct": "_workflows.correct",
    "Model": "_methods.models.model",
    "observe": "_workflows.observe",
    "learn": "_workflows.learn",
    "load": "_workflows.load",
    "save": "_workflows.load",
    "resume": "_workflows.resume",
    "sweep": "_workflows.sweep",
    "adapt": "_workflows.adapt",
    "check": "_methods.density.adaptive.verdict",
    "Controller": "_methods.density.adaptive.controller",
    "LocalMean": "_methods.density.adaptive.targets",
    "RunningMean": "_methods.density.adaptive.targets",
}
_SUBMODULES = ("diagnostics", "maxent", "plots", "readers", "stats")

__all__ = ["ConvergenceError", "InfeasibleError", "InputError", "LeastBiasError", "SamplingWarning"]
__all__.extend(_HOMES)

_moved.install()


def __getattr__(name: str) -> Any:
    if name == "_core":  # OpenMP may pin the thread that loads it, which this module undoes
        return importlib.import_module("leastbias._support.cores").core
    if name in _SUBMODULES or name in _moved.MODULES:
        return importlib.import_module(f"leastbias.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"leastbias.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'leastbias' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
