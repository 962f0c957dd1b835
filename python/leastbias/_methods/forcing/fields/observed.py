"""Makes fields of the observed means, with their weights, errors and region."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.forcing.fields import blocks, files, records
from leastbias._methods.forcing.fields.field import Extent, Field, Role
from leastbias._methods.forcing.fields.grid import MONTH, Grid, in_month_order
from leastbias._methods.forcing.fields.region import masks_of
from leastbias._support import checks
from leastbias.errors import InputError

_KEPT_ATTRIBUTES = ("units", "long_name")
_PARTS_OF_YEAR = ("season", "seasons", "quarter", "dayofyear")
_SEASONS = {"DJF", "MAM", "JJA", "SON", "JFM", "AMJ", "JAS", "OND"}


def observed_fields(
    datasets: list[xr.Dataset],
    *,
    weights: Any,
    sigma: Any,
    region: Any,
    forced: str | Sequence[str] | None,
) -> dict[str, Field]:
    if isinstance(weights, str):
        homes = {str(name): dataset for dataset in datasets for name in dataset.variables}
        weights = homes[checks.choice("weights", weights, homes)][weights]
    arrays = _fields_in(datasets, [weights, sigma, region])
    forced = list(arrays if forced is None else [forced] if isinstance(forced, str) else forced)
    for name in forced or [""]:
        checks.choice("each forced field", name, arrays)
    grids = {name: Grid.of(array) for name, array in arrays.items()}
    if isinstance(region, Mapping) and not isinstance(region, xr.Dataset):
        region = masks_of(region, {name: grids[name] for name in forced})
    given = {
        "weights": _by_field("weights", weights, grids),
        "sigma": _by_field("sigma", sigma, {name: grids[name] for name in forced}),
        "region": _by_field("region", region, {name: grids[name] for name in forced}),
    }
    fields = {}
    for name, array in arrays.items():
        grid, extras = grids[name], {k: v[name] for k, v in given.items() if name in v}
        if weights is None and grid.areas is not None:
            extras["weights"] = grid.areas
        laid = {k: laid_on(f"the {k} of {name!r}", v, grid) for k, v in extras.items()}
        values = blocks.chunked(array).transpose(..., *grid.dims).data
        role = Role.FORCED if name in forced else Role.OBSERVED
        fields[name] = field_of(name, role, grid, array.attrs, values.reshape(grid.shape), laid)
        _require_usable(fields[name])
    return fields


def field_of(
    name: str, role: Role, grid: Grid, attrs: Mapping[Any, Any], values: Any, extras: dict[str, Any]
) -> Field:
    """Return a field with its own copy of the values, in which all that is unobserved is NaN."""
    values = blocks.kept(values)
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    observed = values if blocks.is_lazy(values) and values.dtype == dtype else None
    observed = observed or blocks.empty(grid.shape, dtype, lazy=blocks.is_lazy(values))
    pieces, has_gaps = [], False
    for index in blocks.indices(grid.shape):
        block = files.without_fills(blocks.part(values, index).astype(float))
        is_seen = np.isfinite(block)
        if "weights" in extras:
            is_seen &= blocks.part(extras["weights"], index) > 0
        observed[index] = np.where(is_seen, block, np.nan)
        has_gaps |= grid.is_monthly and bool((is_seen != is_seen[:1]).any())
        if len(seen := block[is_seen]):
            pieces.append((len(seen), seen.mean(), seen.var(), np.abs(seen).max()))
    extent = Extent(0, 0.0, 0.0, 0.0, False)
    if pieces:
        counts, means, variances, largest = np.transpose(pieces)
        mean = np.average(means, weights=counts)
        spread = np.average(variances + (means - mean) ** 2, weights=counts) ** 0.5
        extent = Extent(
            int(counts.sum()), float(mean), float(spread), float(largest.max()), has_gaps
        )
    about = {k: str(attrs[k]) for k in _KEPT_ATTRIBUTES if k in attrs}
    return Field(name, role, grid, about, extent, {"observed": observed, **extras})


def _fields_in(datasets: list[xr.Dataset], options: list[Any]) -> dict[str, xr.DataArray]:
    """Return the observed fields, without any variable that was given as an option."""
    given = [v for one in options for v in (one.values() if isinstance(one, Mapping) else [one])]
    arrays = {}
    for name in dict.fromkeys(name for dataset in datasets for name in files.fields_in(dataset)):
        holders = [dataset for dataset in datasets if name in dataset.data_vars]
        alike = (one for one in given if isinstance(one, xr.DataArray) and one.name == name)
        if not any(one.variable.equals(holders[0].variables[name]) for one in alike):
            arrays[str(name)] = _climatology(_joined(holders, name), name)
    if not arrays:
        raise InputError("observed holds no field of numbers, apart from any weights or errors")
    return arrays


def _joined(holders: list[xr.Dataset], name: Hashable) -> xr.Dataset:
    """Return the files of a field that has one for each month, as one Dataset."""
    first = holders[0]
    if len(holders) == 1:
        return first
    for dim in (dim for dim in first[name].dims if records.is_time(first, dim)):
        if len({str(one[dim].attrs.get("units")) for one in holders if dim in one.dims}) == 1:
            with contextlib.suppress(ValueError):
                return xr.concat(holders, dim, "minimal", "minimal", "override", join="exact")
    raise InputError(
        f"the observed {name!r} is in several files, which do not join along one axis of time"
    )


def _climatology(observed: xr.Dataset, name: Hashable) -> xr.DataArray:
    """Return a field with no time, or with the months in order."""
    array, what = observed[name], f"the observed {name!r}"
    if not array.size:
        raise InputError(f"{what} is empty")
    for dim in array.dims:
        labels = {str(label).upper() for label in array[dim].to_numpy()[:4]}
        if array.sizes[dim] > 1 and (str(dim).lower() in _PARTS_OF_YEAR or labels <= _SEASONS):
            raise InputError(
                f"{what} divides the year by {dim}, and a field's forcing can only follow months; "
                "give twelve monthly means along a dimension month, or the mean of the year"
            )
    if MONTH in array.dims:
        array = in_month_order(what, array)
    for dim in [d for d in array.dims if d != MONTH and records.is_time(observed, d)]:
        if array.sizes[dim] == 1:
            array = array.isel({dim: 0}, drop=True)
            continue
        months = records.months_of(observed, dim)
        if months is None or sorted(months) != list(range(1, 13)):
            raise InputError(
                f"{what} has {array.sizes[dim]} records along {dim}; give its mean, or twelve "
                "monthly means along a dimension month"
            )
        array = array.drop_vars([k for k, c in array.coords.items() if dim in c.dims])
        array = in_month_order(what, array.rename({dim: MONTH}).assign_coords({MONTH: months}))
    return array


def _by_field(option: str, given: Any, grids: Mapping[str, Grid]) -> dict[str, xr.DataArray]:
    """Return an option for each field that it is meant for."""
    if given is None:
        return {}
    if isinstance(given, Mapping) and (not isinstance(given, xr.Dataset) or given.keys() & grids):
        names = given.keys() & grids if isinstance(given, xr.Dataset) else given
        named = {checks.choice(f"each field of {option}", k, grids): given[k] for k in names}
        return {name: _labelled(option, one, grids[name]) for name, one in named.items()}
    if not isinstance(given, xr.DataArray | xr.Dataset):
        return {name: _labelled(option, given, grid) for name, grid in grids.items()}
    offered = (
        [given[k] for k in files.fields_in(given)] if isinstance(given, xr.Dataset) else [given]
    )
    found = {}
    for name, grid in grids.items():
        suited = [one for one in offered if set(one.squeeze().dims) <= {MONTH, *grid.dims}]
        if len(suited) > 1:
            choices = ", ".join(str(one.name) for one in suited)
            raise InputError(f"any of {choices} might be the {option} of {name!r}; give one")
        if suited:
            found[name] = suited[0]
        elif option != "weights":  # which fields on other grids can do without
            raise grid.mismatch(f"the {option} of {name!r}", offered[0])
    if not found:
        raise next(iter(grids.values())).mismatch(f"the array of {option}", offered[0])
    return found


def _labelled(option: str, given: Any, grid: Grid) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        return given
    values = checks.finite_array(option, given)
    if values.shape not in ((), grid.shape[1:]):
        raise InputError(
            f"{option} has the shape {values.shape}, and its field {grid.shape[1:]}; give a "
            "DataArray, whose dimensions have names"
        )
    return xr.DataArray(values, dims=grid.dims[: values.ndim])


def laid_on(what: str, array: xr.DataArray, grid: Grid) -> Any:
    """Return an array that broadcasts against a field, with 0 for what is missing."""
    own = [dim for dim in array.dims if dim not in grid.dims and array.sizes[dim] == 1]
    array = array.squeeze(own, drop=True)
    if set(array.dims) - set(grid.dims) - ({MONTH} if grid.is_monthly else set()):
        raise grid.mismatch(what, array)
    array = blocks.chunked(array)
    array = in_month_order(what, array) if MONTH in array.dims else array.expand_dims(MONTH)
    values = blocks.kept(grid.aligned(what, array, some=True).data)
    laid = blocks.empty(values.shape, float, lazy=blocks.is_lazy(values))
    for index in blocks.indices(values.shape):
        block = np.nan_to_num(files.without_fills(blocks.part(values, index).astype(float)))
        is_share = what.startswith("the region")
        if block.min() < 0 or (is_share and block.max() > 1):
            wrong = block.min() if block.min() < 0 else block.max()
            wanted = "from 0 to 1" if is_share else "zero or positive"
            raise InputError(f"{what} must be {wanted}, not {wrong:g}")
        laid[index] = block
    return laid


def _require_usable(field: Field) -> None:
    if not field.extent.cells:
        raise InputError(f"the observed {field.name!r} has no value; all is missing, or land")
    if "region" in field.arrays and not any(block.region.any() for block in field.blocks()):
        raise InputError(f"the region holds no observed value of {field.name!r}")
