"""Finds which axis of a series is time, from its labels if it has any."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError

_TIME = ("time", "t", "times", "step", "frame", "date")
_QUANTITIES = ("axis", "component", "observable", "field")


def as_members(name: str, series: Any) -> tuple[Array, xr.DataArray | None]:
    """Return a series as (member, time) in order of time, and its times if it has them."""
    times = None
    if isinstance(series, pd.Series | pd.DataFrame):
        series = _from_pandas(name, series)
    if isinstance(series, xr.DataArray):
        series = _with_time_last(name, series)
        times = series.coords.get("time") if "time" in series.dims else None
        series = series.to_numpy()
    values = np.atleast_1d(checks.finite_array(name, series))
    if not values.size:
        raise InputError(f"{name} is empty: its shape is {values.shape}")
    return values.reshape(-1, values.shape[-1]), times


def _is_time(label: Any, values: Any) -> bool:
    return str(label).casefold() in _TIME or checks.is_dated(values)


def _from_pandas(name: str, series: Any) -> Any:
    index = series.index
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    if isinstance(series, pd.Series):
        if isinstance(index, pd.MultiIndex):
            return series.to_xarray()
        if index.name == "member" or _is_time(index.name, index):
            return xr.DataArray(series.to_numpy(), [(index.name or "time", index)])
        return series
    columns = series.columns
    if _is_time(index.name, index) or columns.name == "member":
        series, index, columns = series.T, columns, index
    elif not (_is_time(columns.name, columns) or index.name == "member" or len(index) == 1):
        raise InputError(
            f"it is not clear which axis of {name} is time; select one column, or name the axes, "
            "as in rename_axis(index='time', columns='member')"
        )
    if index.name != "member" and len(index) > 1 and index.inferred_type == "string":
        raise InputError(
            f"{name} seems to hold several quantities ({index[0]}, {index[1]}); select one of "
            "them, or name that axis 'member'"
        )
    if not _is_time(columns.name, columns):
        return series.to_numpy()
    return xr.DataArray(series.to_numpy(), {"time": columns.rename("time")}, ("member", "time"))


def _with_time_last(name: str, series: xr.DataArray) -> xr.DataArray:
    if all(str(dimension).startswith("dim_") for dimension in series.dims):
        return series
    if series.ndim > 1 and (others := [d for d in series.dims if d in _QUANTITIES]):
        raise InputError(f"{name} holds one quantity for each {others[0]}; select one of them")
    dims = list(map(str, series.dims))
    timed = ["time"] if "time" in dims else [d for d in dims if _is_time(d, series[d])]
    if len(timed) == 1:
        series = series.drop_vars({"time"} - set(timed), errors="ignore")
        series = series.rename({timed[0]: "time"}).transpose(..., "time")
        index = series.indexes.get("time")
        if index is None or index.is_monotonic_increasing or not index.is_unique:
            return series
        return series.sortby("time")
    if "member" in series.dims and set(series.dims) <= {"member", "vortex"}:
        return series.drop_vars("time", errors="ignore").expand_dims("time", -1)
    if series.ndim > 1:
        raise InputError(
            f"it is not clear which of the dimensions {series.dims} of {name} is time; rename it "
            "to 'time'"
        )
    return series
