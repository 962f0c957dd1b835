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
    "Observations": "observations",
}
_SUBMODULES = ("maxent", "plots", "readers", "stats")

__all__ = [
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "LeastBiasError",
    "Observations",
    "SamplingWarning",
]

if TYPE_CHECKING:
    from leastbias.observations import Observations


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"leastbias.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"leastbias.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'leastbias' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
