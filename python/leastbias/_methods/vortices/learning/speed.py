"""What a unit of simulated time costs, on one thread of this machine."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from leastbias._methods.models.model import Model
from leastbias._methods.models.simulate import simulate
from leastbias._methods.vortices.system import PointVortices
from leastbias._support import provenance
from leastbias._support.checks import Array
from leastbias.errors import SamplingWarning

_LONG_ENOUGH = 0.15  # seconds, against a few milliseconds of setting up
_FULL_VECTORS = 32  # members
_MOST_FLOWS = 700_000  # in a step of all members, so that many steps outweigh the setting up


def model_cost(model: Model, starts: Array) -> float:
    """Return the CPU seconds for one member and one unit of time."""
    states = starts[:_FULL_VECTORS]
    return _cost(partial(model.simulate, states), model.dt or model.system.default_dt) / len(states)


def reference_cost(reference: xr.Dataset) -> float | None:
    """Return the same for the model that made a run, if the run records it."""
    settings = provenance.settings_of(reference.attrs)
    try:
        system = PointVortices.from_settings(settings["system"])
        names = ("tolerance",) if "tolerance" in settings else ("dt", "order", "hold_energy")
        options = {name: settings[name] for name in names}
    except (KeyError, TypeError):
        return None
    members = max(1, min(_FULL_VECTORS, _MOST_FLOWS // len(system) ** 2))
    states = system.uniform(members, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # only the time is used
        return _cost(
            partial(simulate, system, states, **options), options.get("dt", system.default_dt)
        ) / len(states)


def _cost(run: Callable[..., Any], dt: float) -> float:
    span = dt
    while True:
        began = time.thread_time()
        run(duration=span, save_every=span, seed=0, threads=1, progress=False)
        seconds = time.thread_time() - began
        if seconds >= _LONG_ENOUGH:
            return seconds / span
        span *= 2 if seconds > _LONG_ENOUGH / 10 else 8
