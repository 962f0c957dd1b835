"""Stand-ins for the names that netCDF cannot hold, such as <H> or dH/dt."""

import json
import re
import unicodedata
from collections.abc import Hashable

import xarray as xr

from leastbias._storage._faults import DamagedFileError
from leastbias.errors import InputError

_TRUE_NAMES = "leastbias_names"  # an attribute: JSON, from each stand-in to its true name

# The rule of netCDF's NC_check_name. It also changes a name that is not in normal form C.
_LEGAL = re.compile(r"[\w\x80-\U0010ffff][^\x00-\x1f\x7f/]*(?<! )", re.ASCII)
_LONGEST = 255  # bytes


def with_stand_ins(dataset: xr.Dataset) -> xr.Dataset:
    """Return the Dataset under names that can be stored, with a record of the true ones."""
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        for name in attrs:
            if not _is_legal(name):
                raise InputError(f"netCDF cannot hold an attribute named {name!r}; rename it")
    names = dict.fromkeys([*dataset.variables, *dataset.dims])
    # xarray lists these in one attribute, with spaces between them.
    listed = dataset.coords.keys() - dataset.dims
    true_names: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"the name {name!r} must be text to be stored; rename it")
        if not _is_legal(name) or (name in listed and len(name.split()) > 1):
            stand_in = re.sub(r"\W", "_", name[:100], flags=re.ASCII) or "_"
            while stand_in in names or stand_in in true_names:
                stand_in = f"{stand_in[:100]}_{len(true_names)}{stand_in[100:]}"
            true_names[stand_in] = name
    if not true_names:
        return dataset
    renamed = dataset.rename({name: stand_in for stand_in, name in true_names.items()})
    return renamed.assign_attrs({_TRUE_NAMES: json.dumps(true_names)})


def with_true_names(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `with_stand_ins`."""
    if _TRUE_NAMES not in dataset.attrs:
        return dataset
    present = {*dataset.variables, *dataset.dims}  # another program may have dropped some
    try:
        true_names = dict(json.loads(dataset.attrs[_TRUE_NAMES]))
        restored = dataset.rename({k: name for k, name in true_names.items() if k in present})
    except (TypeError, ValueError) as error:
        raise DamagedFileError(f"the file's attribute {_TRUE_NAMES} is damaged: {error}") from None
    restored.attrs = {k: value for k, value in dataset.attrs.items() if k != _TRUE_NAMES}
    return restored


def _is_legal(name: Hashable) -> bool:
    return (
        isinstance(name, str)
        and _LEGAL.fullmatch(name) is not None
        and name == unicodedata.normalize("NFC", name.encode(errors="replace").decode())
        and len(name.encode()) <= _LONGEST
    )
