"""The means that a user states and their errors, from whatever form they come in."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from leastbias._observables.grids import (
    Grid,
    Grids,
    flattened,
    grid_like,
    grid_of,
    is_numeric,
    numbered,
    paired,
    with_indexes,
)
from leastbias._observables.means import Observations, missing_sigma
from leastbias._support import checks
from leastbias._support.arrays import on_host
from leastbias.errors import InputError

# A model's observables that may be vectors, each with its entries' names if those are known yet.
Vectors: TypeAlias = Mapping[str, Sequence[str] | None]


def own_errors(observed: Any) -> dict[Any, float]:
    """Return the errors that come with some observations."""
    if not isinstance(observed, Mapping):
        return {}
    errors = {name: value.error for name, value in observed.items() if checks.is_estimate(value)}
    return errors | (observed.errors if isinstance(observed, Observations) else {})


def errors_of(
    names: Sequence[Any],
    grids: Grids,
    own: Mapping[Any, float],
    sigma: Any,
    resolve: Callable[[Any], Any] = lambda name: name,
    unobserved: Collection[Any] | None = None,
) -> dict[Any, float]:
    """Return the errors other than zero: what `sigma` gives each mean, or else its `own`.

    Where means may be `unobserved`, their errors may be missing too.
    """
    given = numbers_for("sigma", sigma, names, grids, resolve, gaps=unobserved is not None)
    placed, errors = Observations({}), {}
    placed.grids = grids
    for name in (name for name in names if name not in (unobserved or ())):
        if unobserved is not None and _is_missing(given.get(name)):
            raise missing_sigma(placed.spoken(name))
        error = own.get(name, own.get(str(name).partition("[")[0], 0.0))
        if name not in given and not 0 <= error < np.inf:
            raise InputError(
                f"the observed {name} has the error {error}; give it one with sigma=, or ask for "
                "exact means with sigma=0"
            )
        errors[name] = checks.positive(f"sigma of {name}", given.get(name, error), or_zero=True)
    return {name: error for name, error in errors.items() if error}


def numbers_for(
    what: str,
    given: Any,
    names: Sequence[Any],
    grids: Grids,
    resolve: Callable[[Any], Any] = lambda name: name,
    *,
    gaps: bool = False,
) -> dict[Any, Any]:
    """Return numbers for some of `names`, from one for all, a list in their order, or labels."""
    if given is None:
        return {}
    given = checks.by_label(_under_its_name(given, grids))
    if not hasattr(given, "items"):
        if not checks.is_sequence(given):
            return dict.fromkeys(names, given)
        if not gaps:
            checks.require_unmasked(what, given)
        elif np.ma.is_masked(given):
            given = given.astype(float).filled(np.nan)
        listed = np.ravel(given).tolist() if hasattr(given, "ndim") else list(given)
        if len(listed) != len(names):
            raise InputError(f"{what} has {len(listed)} values for {len(names)} observables")
        return {name: value for name, value in zip(names, listed, strict=True) if value is not None}
    entries, own_grids = flattened(what, given, gaps=gaps)
    meant = paired(what, entries, own_grids, names, grids)
    numbers: dict[Any, Any] = {}
    known, proper = set(names), None
    # One number for a whole vector comes first, so that one for an entry overrides it.
    for key in sorted(entries, key=meant.__contains__):
        if key in meant:
            chosen: Sequence[Any] = [meant[key]]
        else:
            proper = proper or {resolve(name): name for name in names}
            whole = [name for k, name in proper.items() if str(k).startswith(f"{key}[")]
            chosen = grids[key].names if key in grids else whole or [proper.get(resolve(key))]
            if chosen == [None]:
                hint = checks.suggestion(str(key), map(str, names))
                raise InputError(f"{what} names {key!r}, which is not observed.{hint}")
        if entries[key] is not None:
            numbers |= dict.fromkeys(known.intersection(chosen), entries[key])
    return numbers


def _under_its_name(given: Any, grids: Grids) -> Any:
    """Return an array that can only be one variable's as a mapping, so that its shape counts."""
    if isinstance(given, xr.DataArray) and given.name in grids:
        return {given.name: given}
    return (
        {next(iter(grids)): given} if getattr(given, "ndim", 0) > 1 and len(grids) == 1 else given
    )


def for_model(
    what: str, values: Any, vectors: Vectors, *, to_match: bool = False
) -> tuple[dict[Any, Any], Grids, dict[Any, str]]:
    """Return the entries of a mapping, their grids, and the model's name for each entry.

    Means that are yet `to_match` may be NaN, and have any shape and order.
    """
    if hasattr(values, "ndim") and getattr(values, "name", None) in vectors:
        values = {values.name: values}
    values = checks.by_label(_without_bounds(values))
    if not hasattr(values, "items"):
        raise InputError(
            f"{what} must map observables to numbers, as in {{'H': 0.1}}, not {values!r}"
        )
    grids = values.grids if isinstance(values, Observations) else {}
    # One number serves for all the entries of a vector.
    values = {
        name: np.full(
            len(own), np.nan if _is_missing(value) else checks.number(f"{what}[{name!r}]", value)
        )
        if (own := vectors.get(name)) and not checks.is_sequence(value)
        else _with_dimensions(value)
        if to_match
        else value
        for name, value in values.items()
    }
    entries, found = flattened(what, values, gaps=to_match)
    grids, names = {**grids, **found}, {name: name for name in entries}
    for variable, grid in grids.items():
        if variable in vectors and not to_match:
            grid.require_order(f"{what}[{variable!r}]")
            if (own := vectors[variable]) and len(own) != len(grid.names):
                raise InputError(
                    f"{what}[{variable!r}] has {len(grid.names)} values, but {variable} has "
                    f"{len(own)}"
                )
        if variable in vectors:
            proper = grid_of(variable, grid.shape, grid.dims, grid.labels).names
            names |= {k: new for k, new in zip(grid.names, proper, strict=True) if k in names}
    if len(vectors) == 1 and entries and all(map(is_numeric, entries)):
        ((variable, own),) = vectors.items()
        place = dict(zip(entries, numbered(what, list(entries), len(own or entries)), strict=True))
        names = {name: f"{variable}[{k}]" for name, k in place.items()}
        grids[variable] = Grid(sorted(entries, key=place.__getitem__), [len(place)], (), [None])
    return entries, grids, names


def _is_missing(value: Any) -> bool:
    value = on_host(value.value if checks.is_estimate(value) else value)
    is_number = hasattr(value, "dtype") or isinstance(value, float)
    return is_number and not np.ndim(value) and (np.ma.is_masked(value) or bool(value != value))


def _without_bounds(values: Any) -> Any:
    """A Dataset from a netCDF file has the bounds of its cells among its variables."""
    if not isinstance(values, xr.Dataset):
        return values
    names = (one.attrs.get(k) for one in values.coords.values() for k in ("bounds", "climatology"))
    return values.drop_vars([name for name in names if name in values.data_vars])


def _with_dimensions(values: Any) -> Any:
    """Bring out the labels of dicts and of pandas' axes, and those that are not an index."""
    values = pd.Series(dict(values)) if isinstance(values, Mapping) else values
    if isinstance(values, pd.Series) and (index := values.index).nlevels > 1 and all(index.names):
        if not index.is_unique:
            raise InputError(f"the label {index[index.duplicated()][0]} is given twice; keep one")
        values = values.to_xarray().sel({dim: index.unique(dim) for dim in index.names})
    if isinstance(values, pd.Series | pd.DataFrame) and all(axis.name for axis in values.axes):
        return xr.DataArray(values)
    if not isinstance(values, xr.DataArray):
        return values
    for name in {"month", "season"}.intersection(values.coords):
        if values[name].ndim == 1 and not {"month", "season"} & {*values.dims}:
            values = values.swap_dims({values[name].dims[0]: name})
    return with_indexes(values)


def means_for_model(
    observed: Any,
    sigma: Any,
    vectors: Vectors,
    canonical: Callable[[Iterable[str]], list[str]],
    *,
    to_match: bool = False,
) -> Observations:
    """Return the means and the errors that count, under the names that `canonical` gives them.

    Those that are yet `to_match` to their observables keep their grids, and NaN is left out.
    """
    entries, grids, names = for_model("observed", observed, vectors, to_match=to_match)
    proper = dict(zip(entries, canonical(names.values()), strict=True))
    unobserved = {name for name, value in entries.items() if to_match and _is_missing(value)}
    means = {
        proper[name]: checks.number(
            f"observed[{name!r}]", value.value if checks.is_estimate(value) else value
        )
        for name, value in entries.items()
        if name not in unobserved
    }
    if unobserved and not means:
        raise InputError("every observed mean is NaN or masked, so there is nothing to fit")

    def resolve(name: Any) -> str:
        return proper.get(name) or canonical([name])[0]

    sigma, loose = _loose_sigma(sigma, grids) if to_match else (sigma, None)
    gaps = unobserved if to_match else None
    errors = errors_of(list(entries), grids, own_errors(observed), sigma, resolve, gaps)
    found = Observations(means, {proper[name]: error for name, error in errors.items()})
    if to_match:
        found.grids = {stem: grid_of(stem, *grid[1:]) for stem, grid in grids.items()}
        found.loose_sigma = loose
    return found


def _loose_sigma(sigma: Any, grids: Grids) -> tuple[Any, Observations | None]:
    """Set apart the errors whose labels only the observable can place, as the means have none."""
    if isinstance(sigma, pd.DataFrame) and set(sigma) <= set(grids):
        sigma = dict(sigma.items())
    sigma = sigma if isinstance(sigma, Mapping) else _with_dimensions(sigma)
    if isinstance(sigma, xr.DataArray) and sigma.name not in grids and len(grids) == 1:
        (grid,) = grids.values()
        sigma = sigma.rename(*grids) if sigma.size == len(grid.names) else sigma
    if not isinstance(given := _under_its_name(_without_bounds(sigma), grids), Mapping):
        return sigma, None
    given = {name: _with_dimensions(error) for name, error in given.items()}
    loose = {
        stem: given[stem]
        for stem, grid in grids.items()
        if checks.is_sequence(given.get(stem)) and not any(grid.dims) and not any(grid.labels)
        if any((own := grid_like(stem, given[stem])).dims) or any(own.labels)
    }
    if not loose:
        return given, None
    entries, own_grids = flattened("sigma", loose, gaps=True)
    found = Observations({name: error for name, error in entries.items() if not _is_missing(error)})
    for name, error in found.items():
        checks.positive(f"sigma of {name}", error, or_zero=True)
    found.grids = own_grids
    return {**given, **dict.fromkeys(loose, 0)}, found
