"""Opening stored files, and saying what is wrong with those that cannot be opened."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from leastbias._storage import _format
from leastbias._storage._faults import DamagedFileError, has_endless_heap, read_fault
from leastbias._storage._migrations import migrated
from leastbias._storage._names import with_true_names
from leastbias._storage._open_file import OpenFile
from leastbias._storage._seal import GROUP, Seal
from leastbias._support.checks import PathLike
from leastbias._support.memory import require_memory
from leastbias._support.paths import resolve
from leastbias.errors import InputError

_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_CHECKED_AT_ONCE = 2**22  # bytes of a variable in a lazy result; larger ones are checked by chunk


def read(path: PathLike, *, lazy: bool = False, in_order: bool = False) -> xr.Dataset:
    """Return the file's Dataset in memory, or with `lazy` one that reads values on demand.

    It keeps less of them in memory if they will be read `in_order`.
    """
    file = _checked(path)
    opened = OpenFile(file)
    with ExitStack() as cleanup:
        cleanup.callback(opened.close)
        with opened:
            root = opened.acquire()
            attrs, seal = _header(path, root)  # first, as xarray may fail to decode other files
            sizes = {k: v.size * np.dtype(v.dtype).itemsize for k, v in root.variables.items()}
            large = [name for name, size in sizes.items() if size > _CHECKED_AT_ONCE]
            for name in sizes.keys() - large:
                seal.check(name, root[name])
            for name in large if in_order else ():
                _format.limit_cache(root[name])
            ancestors = getattr(root.groups.get(GROUP), "ancestors", "").split()
            # A sweep holds no dates, whatever units its function gave.
            dates = not str(attrs.get("kind")).startswith("sweep")
            store = NetCDF4DataStore(opened, mode="r", lock=opened)
            dataset = xr.open_dataset(store, engine="store", decode_times=dates)
            if not lazy:
                remedy = "open it with lazy=True, and select a part"
                require_memory(dataset.nbytes, str(path), remedy)
                dataset.load()
                for name in large:
                    # Values that xarray has not had to decode need not be read twice.
                    values = dataset[name].to_numpy()
                    if values.dtype != root[name].dtype or not seal.passes(name, values):
                        seal.check(name, root[name])
        dataset = with_true_names(dataset)
        dataset.attrs = migrated(dataset.attrs)
        dataset.encoding["source"] = str(file)
        dataset.encoding["lineage"] = (*ancestors, opened.token)
        dataset.set_close(opened.close if lazy else None)
        if lazy:
            cleanup.pop_all()
        return dataset


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the attributes and the checkpoint of the last commit, without reading frames."""
    with closing(OpenFile(_checked(path))) as opened, opened:
        root = opened.acquire()
        attrs, seal = _header(path, root)
        if "checkpoint" not in root.groups:
            raise InputError(
                f"{path} holds no checkpoint; only a run streamed with path= can be carried on"
            )
        return migrated(attrs), _format.get_checkpoint(root.groups["checkpoint"], seal)


def identify(path: PathLike) -> tuple[Any, str]:
    """Return a file's kind and its token, without reading any values."""
    with closing(OpenFile(_checked(path))) as opened, opened:
        return _header(path, opened.acquire())[0].get("kind"), opened.token


def require_intact(path: PathLike) -> None:
    """Check every variable of a file, however large, in little memory."""
    with closing(OpenFile(_checked(path))) as opened, opened:
        root = opened.acquire()
        seal = _header(path, root)[1]
        for name, variable in root.variables.items():
            seal.check(name, variable)


def _header(path: PathLike, root: netCDF4.Dataset) -> tuple[dict[str, Any], Seal]:
    attrs = dict(root.__dict__)
    _require_format(path, attrs)
    seal = Seal(root)
    seal.check_attributes(root)
    return attrs, seal


def _checked(path: PathLike) -> Path:
    file = resolve(path)
    try:
        if file.exists() and not file.is_file():
            kind = "a folder" if file.is_dir() else "not an ordinary file"
            raise InputError(f"{path} is {kind}; give the name of a netCDF file")
        with file.open("rb") as opened:
            start = opened.read(_CHECKED_AT_ONCE)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not start.startswith(_SIGNATURES):
        kind = "not a netCDF file" if start else "empty"
        raise DamagedFileError(f"{path} is {kind}; give a file that leastbias wrote")
    if has_endless_heap(start):
        raise read_fault(file, OSError("a part of its index is blank"))
    return file


def _require_format(path: PathLike, attrs: Mapping[str, Any]) -> None:
    version = attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(
            f"{path} is not a leastbias file, as it has no format_version that leastbias writes; "
            "open it with xarray.open_dataset"
        )
    if version > (latest := _format.version_for(attrs)):
        raise InputError(
            f"{path} is in format {version}, newer than format {latest}, which "
            "this leastbias reads; upgrade leastbias"
        )
