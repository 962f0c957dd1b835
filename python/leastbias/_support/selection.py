"""Picks variables, vortices and lags out of a run."""

from typing import Any

import numpy as np
import xarray as xr

from leastbias._support import checks, provenance
from leastbias._support.checks import Array
from leastbias.errors import InputError

BLOCK_VALUES = 2**21  # runs are read this many numbers at a time, so one on disk stays there
_TIME_TOLERANCE = 1e-6  # of a saving interval


def require_run(run: Any) -> xr.Dataset:
    """Return `run` if it is a Dataset."""
    if not isinstance(run, xr.Dataset):
        raise InputError(f"run must be a Dataset from simulate or load, not {type(run).__name__}")
    return run


def require_dynamics(run: Any) -> xr.Dataset:
    """Return `run` if its frames follow one another in time."""
    if require_run(run).attrs.get("kind") == "metropolis":
        raise InputError("Metropolis samples have no dynamics; use a run from simulate")
    return run


def variable(run: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable as (member, time, ...), restoring an axis that was selected away."""
    if name == "state" and name not in require_run(run) and (fields := _fields(run)):
        return _joined(run, fields)
    if name not in require_run(run):
        held = ", ".join(map(str, run.data_vars)) or "nothing"
        raise InputError(f"the run has no variable {name!r}; it holds {held}")
    values = run[name]
    if not values.size:
        raise InputError(f"the run is empty: {name} has the sizes {dict(values.sizes)}")
    leading = ("member", "time", "vortex") if name == "position" else ("member", "time")
    if missing := [dimension for dimension in leading if dimension not in values.dims]:
        values = values.expand_dims(missing)
    return values.transpose(*leading, ...)


def state_name(run: xr.Dataset) -> str:
    """Return the name under which `variable` gives a run's states."""
    return "state" if "state" in run or _fields(run) else "position"


def _fields(run: xr.Dataset) -> list[str]:
    """Return the stored fields of floats, if the state is made of named fields."""
    leaves = provenance.settings_of(run.attrs).get("system", {}).get("leaves", ())
    return [name for name in leaves if name in run and run[name].dtype.kind == "f"]


def _joined(run: xr.Dataset, fields: list[str]) -> xr.DataArray:
    parts = [variable(run, name) for name in fields]
    values = np.concatenate([part.to_numpy().reshape(*part.shape[:2], -1) for part in parts], -1)
    coords = {name: parts[0][name].to_numpy() for name in ("member", "time")}
    return xr.DataArray(values, coords, ("member", "time", "component"))


def select_vortices(run: xr.Dataset, vortices: Any) -> xr.Dataset:
    """Return the run with only some of its vortices, given by their numbers in the whole system."""
    if vortices is None:
        return run
    if "vortex" not in require_run(run).dims:
        raise InputError("vortices= needs a run of point vortices")
    return select_stored(run, "vortex", "vortices", vortices)


def select_stored(run: xr.Dataset, dimension: str, option: str, chosen: Any) -> xr.Dataset:
    """Return the run at some labels along a dimension that `keep=` may have thinned."""
    stored = run[dimension].to_numpy()
    wanted = checks.indices(option, chosen, int(stored.max()) + 1)
    if missing := sorted(set(wanted) - set(stored.tolist())):
        raise InputError(
            f"{dimension} {missing[0]} is not stored in this run; its keep= left it out"
        )
    return run.sel({dimension: wanted})


def even_lags(values: xr.DataArray) -> Array:
    """Return the time of each frame since the first, without a last one that came early."""
    times = checks.finite_array("the run's times", values["time"])
    if len(times) < 2:
        raise InputError("a correlation in time needs at least 2 frames; use a shorter save_every")
    intervals = np.diff(times)
    # Times that were once in single precision carry its rounding, whatever their type is now.
    single = (times == times.astype(np.float32)).all() and (times != times.round()).any()
    rounding = float(np.spacing(np.abs(times).max().astype(np.float32 if single else float)))
    slack = _TIME_TOLERANCE * abs(intervals[0]) + min(4 * rounding, abs(intervals[0]) / 4)
    if 0 < intervals[-1] < intervals[0] - slack:
        times, intervals = times[:-1], intervals[:-1]
    if intervals.min() <= 0 or np.ptp(intervals) > slack:
        raise InputError(
            f"times must rise evenly, but their intervals go from {intervals.min():g} to "
            f"{intervals.max():g}; select evenly spaced frames"
        )
    if single and np.ptp(intervals):
        return np.linspace(0, times[-1] - times[0], len(times))
    return times - times[0]


def lags_up_to(lags: Array, max_lag: float | None) -> Array:
    """Return the lags that do not exceed `max_lag`."""
    if max_lag is None:
        return lags
    limit = checks.positive("max_lag", max_lag) * (1 + 2e-7) + _TIME_TOLERANCE * lags[1]
    if limit < lags[1]:
        raise InputError(f"max_lag is {max_lag:g}, below the saving interval {lags[1]:g}; raise it")
    return lags[lags <= limit]
