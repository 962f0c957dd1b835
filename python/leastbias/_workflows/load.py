"""Opening and saving results."""

import math
import os
from typing import Any

import xarray as xr

from leastbias import _storage
from leastbias._methods import stored
from leastbias._methods.forcing.fields.correction import KIND, FieldCorrection
from leastbias._methods.forcing.fields.folder import Folder
from leastbias._methods.forcing.online.correction import restored
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models.model import model_from
from leastbias._support import provenance
from leastbias._support.checks import PathLike
from leastbias.errors import InputError


def load(
    path: PathLike,
    *,
    lazy: bool = False,
    system: DynamicalSystem | None = None,
    observables: Any = None,
    forcings: Any = None,
    gradients: Any = None,
    project: Any = None,
) -> Any:
    """Open a stored run, model or correction.

    Args:
        path: the file, or the folder of `leastbias field`.
        lazy: whether to read values only when they are used.
        system: that of a model which uses Python functions, since a file holds no code.
        observables: those of an `OnlineCorrection`, for the same reason.
        forcings: likewise, if it had any.
        gradients: likewise.
        project: likewise.

    Returns:
        A Dataset, a `Model`, an `OnlineCorrection` or a `FieldCorrection`.

    Raises:
        InputError: the file is missing, damaged, of a newer format, or too large for memory without
            `lazy`; or the system is not the one that was stored.
    """
    if isinstance(path, str | os.PathLike) and Folder(path).holds_fit():
        return Folder(path).read()
    dataset = _storage.read(path, lazy=lazy)
    if dataset.attrs.get("kind") == KIND:
        return FieldCorrection._restored(dataset, lazy_from=0 if lazy else math.inf)
    if dataset.attrs.get("kind") == "unfinished_fit":
        dataset.close()
        raise InputError(
            f"{path} holds a fit that has not finished; repeat the call of correct, with this "
            f"path=, to carry it on"
        )
    if dataset.attrs.get("kind") == "online":
        with dataset:
            return restored(
                dataset,
                observables,
                {"forcings": forcings, "gradients": gradients, "project": project},
            )
    if dataset.attrs.get("kind") != "model":
        return dataset
    with dataset:
        made_by = stored.system(path, provenance.settings_of(dataset.attrs), system)
        return model_from(dataset, made_by)


def save(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Store a result, or a selection from one, for `load`. It cannot be resumed.

    Args:
        dataset: the result.
        path: the netCDF file.
        overwrite: whether to replace a file that exists.

    Raises:
        InputError: the file exists, or cannot be written.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes a Dataset, not {type(dataset).__name__}; a model has .save")
    _storage.write(dataset, path, overwrite=overwrite)
