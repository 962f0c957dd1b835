"""Checks of arguments, shared so that one kind of fault gets one kind of message."""

import difflib
import math
import numbers
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from leastbias._support.arrays import on_host
from leastbias.errors import InputError

Array: TypeAlias = NDArray[np.float64]
PathLike: TypeAlias = str | os.PathLike[str]
# Dimensions and values by name, as xarray takes them.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], Any]]

MAX_VORTICES = 100_000
_DIMENSIONS = ("member", "time", "vortex", "component", "axis")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or at it."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {result:g}")
    return result


def count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int in [least, most]; whole floats such as 1e6 pass."""
    if not number(name, value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    result = int(value)
    if result < least:
        raise InputError(f"{name} must be at least {least}, not {result}")
    if most is not None and result > most:
        raise InputError(f"{name} must be at most {most}, not {result}")
    return result


def require_unmasked(name: str, values: Any) -> None:
    """Refuse masked entries, even inside lists, where NumPy would drop the mask."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; fill or drop them")
    if isinstance(values, list | tuple) and not set(map(type, values)) <= {float, int}:
        for entry in values:
            require_unmasked(name, entry)


def is_dated(values: Any) -> bool:
    """Say whether an array or an index holds dates or durations, and not plain numbers."""
    if isinstance(values, list | tuple) and values:
        values = values[0]
    return getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M")


def finite_array(name: str, values: Any) -> Array:
    """Return `values` as a float64 array without NaN or infinity.

    A DataArray with the dimensions of a run is first put into their usual order.
    """
    require_unmasked(name, values := on_host(values))
    if is_dated(values):
        raise InputError(
            f"{name} must be numbers, not dates or durations; give them in the model's unit of "
            "time, as in (t - t[0]) / np.timedelta64(1, 'D')"
        )
    if (dims := getattr(values, "dims", ())) and set(dims) <= set(_DIMENSIONS):
        values = values.transpose(*_DIMENSIONS, missing_dims="ignore")
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        index = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise InputError(f"{name} must be finite, but entry {index} is {array[tuple(index)]}")
    return array


def cell_sizes(name: str, values: Any) -> Array:
    """Return the sizes of some cells, with 0 for land, which may have been masked or NaN."""
    if isinstance(values := on_host(values), np.ma.MaskedArray):
        values = values.filled(0)
    if getattr(getattr(values, "dtype", None), "kind", "") == "f":
        values = np.where(np.isnan(values), 0, values)
    sizes = finite_array(name, values)
    if (sizes < 0).any() or not sizes.any():
        raise InputError(f"{name} must be the cells' sizes: none negative, and not all 0")
    return sizes.copy()


def indices(name: str, values: Any, size: int) -> list[int]:
    """Return distinct indices below `size`, from a list, a slice or a mask of that length."""
    try:
        listed = np.arange(size)[values if isinstance(values, slice) else np.asarray(values)]
    except (IndexError, TypeError, ValueError):
        listed = np.arange(0)
    if listed.ndim != 1 or not len(listed):
        raise InputError(f"{name} must list indices from 0 to {size - 1}, not {values!r}")
    if len(set(listed.tolist())) < len(listed):
        raise InputError(f"{name} lists an index twice: {values!r}")
    return listed.tolist()


def suggestion(text: str, options: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the option nearest to `text`, or ""."""
    by_folded = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(text.casefold(), by_folded, n=1, cutoff=0.4)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{name} must be one of {', '.join(options)}, not {value!r}."
            + suggestion(str(value), options)
        )
    return value


def is_sequence(value: Any) -> bool:
    is_listed = isinstance(value, list | tuple | range) and not is_estimate(value)
    return is_listed or getattr(value, "ndim", 0) > 0


def is_estimate(value: Any) -> bool:
    """Tell a mean with its error, as `stats.mean` returns it, from any other pair."""
    return getattr(value, "_fields", None) == ("value", "error")


def by_label(values: Any) -> Any:
    """Return a DataArray over one labelled axis as a dict, so that it is never read by position."""
    if getattr(values, "ndim", 0) == 1 and hasattr(values, "dims"):
        labels = values.indexes.get(values.dims[0])
        if labels is not None:
            for label in labels[labels.duplicated()][:1]:
                raise InputError(f"the label {label!r} is given twice; keep one")
            return dict(zip(labels, values.to_numpy().tolist(), strict=True))
    return values
