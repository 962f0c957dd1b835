"""Computing one point, wherever that happens."""

import inspect
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from leastbias._support import provenance
from leastbias._support.threads import thread_share
from leastbias.errors import InputError, collected_warnings

MADE_BY = ("leastbias_version", "instruction_set")

_LABELS = ("long_name", "units")
_OLD_SEED = "Seed must be between 0 and 2**32 - 1"  # what NumPy's legacy generators say
_SEED_REMEDY = ". A point's seed has 63 bits: take a parameter `rng` instead, or use seed % 2**32"


@dataclass
class Outcome:
    result: xr.Dataset | None = None
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    made_by: dict[str, str] = field(default_factory=dict)  # MADE_BY, where it was computed


class Task:
    """What all the points share: the function and its settings."""

    def __init__(self, function: Any, settings: dict[str, Any], point: Mapping[str, Any]) -> None:
        """Check that the function can be called with these settings at such a point."""
        if not callable(function):
            raise InputError(f"function must be callable, not {function!r}")
        for name in point.keys() & settings.keys():
            raise InputError(f"{name!r} is in both the grid and the settings; keep one")
        signature = inspect.signature(function)
        wanted = {"seed", "threads"} & signature.parameters.keys()
        # An `rng` with a default is the function's own business.
        if "rng" in signature.parameters and signature.parameters["rng"].default is signature.empty:
            wanted.add("rng")
        self.function, self.settings = function, settings
        self._extras = wanted - point.keys() - settings.keys()
        try:
            signature.bind(**point, **settings, **dict.fromkeys(self._extras))
        except TypeError as error:
            raise InputError(
                f"the grid and settings do not fit the function: {error}. It takes "
                f"{', '.join(signature.parameters)}"
            ) from None

    def __call__(self, point: Mapping[str, Any], seed: int, threads: int) -> Any:
        offered = {"seed": seed, "threads": threads, "rng": np.random.default_rng(seed)}
        return self.function(**self.settings, **point, **{k: offered[k] for k in self._extras})


def attempt(task: Callable[..., Any], point: Any, seed: int, threads: int) -> Outcome:
    """Return the task's result at a point, or why there is none."""
    here = provenance.attributes("sweep_point", seed, {})
    outcome = Outcome(made_by={name: here[name] for name in MADE_BY})
    token = thread_share.set(threads)
    try:
        with collected_warnings() as outcome.warnings:
            outcome.result = _as_dataset(task(point, seed, threads))
    except (Exception, SystemExit) as error:
        outcome.error = described(error)
    finally:
        thread_share.reset(token)
    return outcome


def described(error: BaseException) -> str:
    text = traceback.format_exception_only(error)[0].strip().removeprefix("leastbias.errors.")
    # A file name in the message may not be valid Unicode, and could then not be stored.
    text = text.encode(errors="backslashreplace").decode()
    return text + _SEED_REMEDY if _OLD_SEED in text else text


def _as_dataset(result: Any) -> xr.Dataset:
    if hasattr(result, "to_xarray"):
        result = result.to_xarray()
    if isinstance(result, xr.DataArray):
        result = {"value" if result.name is None else result.name: result}
    if not isinstance(result, xr.Dataset):
        arrays = result if isinstance(result, Mapping) else {"value": result}
        result = xr.Dataset({name: _with_axes(name, value) for name, value in arrays.items()})
    variables = {str(name): _storable(name, v) for name, v in result.variables.items()}
    if len(variables) < len(result.variables):
        raise InputError(f"the result's names must differ as text: {list(result.variables)}")
    coords = {str(name): variables.pop(str(name)) for name in result.coords}
    # With coordinates, axes of different lengths can be lined up.
    for dim, size in result.sizes.items():
        axis = coords.setdefault(str(dim), xr.Variable(str(dim), np.arange(size)))
        if axis.dims != (str(dim),) or str(dim) in variables:
            raise InputError(f"the result's {dim!r} is both an axis and another array; rename one")
    return xr.Dataset(variables, coords)


def _with_axes(name: Any, value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return value
    # xarray puts NaN where an array is masked.
    array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    return [f"{name}_{axis}" for axis in range(array.ndim)], array


def _storable(name: Any, variable: xr.Variable) -> xr.Variable:
    """Return a copy in memory, since the function may use its arrays again."""
    values = np.array(variable.values)
    if values.dtype.kind == "f":
        if values.itemsize > 8:
            raise InputError(f"the result's {name!r} is {values.dtype}; a file holds only float64")
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    elif values.dtype.kind not in "biu":
        if not all(isinstance(entry, str) for entry in values.flat):
            raise InputError(
                f"the result's {name!r} must hold real numbers or text, not {values!r}"
            )
        values = values.astype(object).astype(str)
    labels = {k: variable.attrs[k] for k in _LABELS if isinstance(variable.attrs.get(k), str)}
    return xr.Variable(tuple(map(str, variable.dims)), values, labels)
