"""Opening stored files, and saying what is wrong with those that cannot be opened."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from leastbias._storage import _format
from leastbias._storage._paths import resolve
from leastbias._support.checks import PathLike
from leastbias._support.memory import require_memory
from leastbias.errors import InputError

_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read(path: PathLike, *, lazy: bool = False) -> xr.Dataset:
    """Return the file's Dataset in memory, or with `lazy` one that reads values on demand."""
    with _reading(path) as file, _format.hdf5_lock, ExitStack() as cleanup:
        with _format.opened(file, "r") as root:  # first, as xarray may fail to decode other files
            _require_format(path, root.__dict__)
        dataset = cleanup.enter_context(xr.open_dataset(file, engine="netcdf4"))
        if lazy:
            cleanup.pop_all()
            return dataset
        require_memory(dataset.nbytes, str(path), "open it with lazy=True, and select a part")
        return dataset.load()


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the attributes and the checkpoint of the last commit, without reading frames."""
    with _reading(path) as file, _format.opened(file, "r") as root:
        attrs = dict(root.__dict__)
        _require_format(path, attrs)
        if "checkpoint" not in root.groups:
            raise InputError(
                f"{path} holds no checkpoint; only a run streamed with path= can be carried on"
            )
        return attrs, _format.get_checkpoint(root.groups["checkpoint"])


@contextmanager
def _reading(path: PathLike) -> Iterator[Path]:
    file = resolve(path)
    try:
        if file.exists() and not file.is_file():
            kind = "a folder" if file.is_dir() else "not an ordinary file"
            raise InputError(f"{path} is {kind}; give the name of a netCDF file")
        with file.open("rb") as opened:
            start = opened.read(4)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if start not in _SIGNATURES:
        kind = "not a netCDF file" if start else "empty"
        raise InputError(f"{path} is {kind}; give a file that leastbias wrote")
    try:
        yield file
    except (OSError, RuntimeError, AttributeError) as error:  # netCDF4 raises all three
        raise InputError(
            f"{path} is truncated or damaged, or another program has it open for writing "
            f"({getattr(error, 'strerror', error)}); if it is a copy, copy it again"
        ) from error


def _require_format(path: PathLike, attrs: Mapping[str, Any]) -> None:
    version = attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(
            f"{path} is not a leastbias file, as it has no format_version that leastbias writes; "
            "open it with xarray.open_dataset"
        )
    if version > _format.FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, newer than format {_format.FORMAT_VERSION}, which "
            "this leastbias reads; upgrade leastbias"
        )
