"""The long names and units of results' variables, which xarray puts on its plots."""

from collections.abc import Container, Hashable
from typing import NamedTuple, TypeVar

import xarray as xr

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


class _Label(NamedTuple):
    long_name: str
    units: str = ""
    # Users name variables too, so a short name means this only with another variable beside it.
    beside: str = ""


# xarray would read a unit such as "seconds" as a date, and a model's time has no such unit anyway.
_TIME = "model time units"

_LABELS: dict[Hashable, _Label] = {
    "time": _Label("time", _TIME),
    "lag": _Label("lag", _TIME),
    "member": _Label("ensemble member"),
    "component": _Label("component of the state"),
    "xi": _Label("thermostat amplitude ξ", beside="field"),
    "field": _Label("thermostat field", beside="xi"),
    # Point vortices
    "vortex": _Label("vortex number"),
    "circulation": _Label("circulation Γ", f"sphere radii² / {_TIME}", beside="vortex"),
    "axis": _Label("Cartesian axis", beside="circulation"),
    "position": _Label("position", "sphere radii", beside="circulation"),
    "H": _Label("energy H", beside="circulation"),
    "J": _Label("angular momentum J", beside="circulation"),
    "screened_energy": _Label("energy with screening"),
    "energy_correction": _Label("summed size of the corrections that keep H"),
    # Fits and adaptive runs
    "observed": _Label("observed mean", beside="observable"),
    "simulated": _Label("simulated mean", beside="observable"),
    "standard_error": _Label("standard error"),
    "sigma": _Label("standard error σ of the observed mean", beside="observable"),
    "deviation": _Label("simulated less observed mean", "standard errors", beside="observable"),
    "multiplier": _Label("multiplier λ", beside="observable"),
    "target": _Label("target mean", beside="observable"),
    "ensemble_mean": _Label("ensemble mean"),
    "limited": _Label("the limiter acted", beside="multiplier"),
    "out_of_reach": _Label("the target was out of reach", beside="multiplier"),
    "divergent": _Label("the density would not have been normalisable", beside="multiplier"),
    "held": _Label("anti-windup acted", beside="multiplier"),
    "series": _Label("observed series", beside="series_time"),
    "series_time": _Label("time of the observed series", _TIME),
    # Sweeps
    "seed": _Label("seed of the point", beside="failed"),
    "failed": _Label("the point failed", beside="seed"),
    "error": _Label("why the point failed", beside="failed"),
    "warning": _Label("the point's warnings", beside="failed"),
}


def labelled(data: Data, *, units: bool = True) -> Data:
    """Return a shallow copy in which every variable has a `long_name`, and `units` if it has any.

    Labels that are there already stay, and a name that the table lacks is its own long name. Use
    `units=False` for data that may be in a user's own units.

    >>> labelled(xr.DataArray([1.0, 0.5], {"lag": [0, 2]}, name="autocorrelation")).lag.attrs
    {'long_name': 'lag', 'units': 'model time units'}
    """
    data = data.copy(deep=False)
    variables: dict[Hashable, xr.Variable] = dict(data.coords.variables)
    if isinstance(data, xr.Dataset):
        variables |= data.variables
    elif data.name is not None:
        variables[data.name] = data.variable
    present = {*variables, *data.dims}
    for name, variable in variables.items():
        if "long_name" not in variable.attrs:
            variable.attrs = {**_attributes(name, present, units), **variable.attrs}
    return data


def _attributes(name: Hashable, present: Container[Hashable], units: bool) -> dict[str, str]:
    label = _LABELS.get(name)
    if label is None or (label.beside and label.beside not in present):
        label = _Label(str(name))
    return {"long_name": label.long_name} | (
        {"units": label.units} if units and label.units else {}
    )
