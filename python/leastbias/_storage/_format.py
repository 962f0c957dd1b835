"""How frames, attributes and a checkpoint lie in a netCDF-4 file."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from leastbias._storage._hdf5 import hdf5_lock
from leastbias._storage._seal import GROUP, Seal
from leastbias.errors import InputError

FORMAT_VERSION = 1
_LATER_FORMATS = {"online": 2}  # by kind, so that other files still open in earlier releases

_SMALLEST_CHUNK, _USUAL_CHUNK, _LARGEST_CHUNK = 2**12, 2**17, 2**20  # bytes
_BATCH = 2**24  # bytes
_FRAMES_IN_CHUNK = 64
_OVERHEAD = 2**14  # bytes; more than HDF5's headers and index take for one variable

# The dimensions, the shape of one frame and the type of each variable that has a time dimension.
FrameLayout = dict[str, tuple[tuple[Any, ...], tuple[int, ...], str]]

# Files that HDF5 failed to close. If they were dropped, netCDF4 would try again without our lock.
_unclosed: list[netCDF4.Dataset] = []


@dataclass(frozen=True)
class FrameBatch:
    """The arrays of a commit, and the index in time at which they start."""

    arrays: dict[str, np.ndarray]
    start: int


def version_for(attrs: Mapping[Any, Any]) -> int:
    """Return the present format of a file's kind."""
    return _LATER_FORMATS.get(str(attrs.get("kind")), FORMAT_VERSION)


def layout_of(dataset: xr.Dataset) -> FrameLayout:
    return {
        str(name): (
            variable.dims,
            tuple(1 if dim == "time" else n for dim, n in variable.sizes.items()),
            variable.dtype.name,
        )
        for name, variable in dataset.variables.items()
        if "time" in variable.dims
    }


def checkpoint_arrays(checkpoint: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(values) for name, values in checkpoint.items()}
    for name, values in arrays.items():
        if "/" in name or values.dtype not in (np.float64, np.int64):
            raise InputError(
                f"checkpoint {name!r} is {values.dtype}; it must be float64 or int64, with no / "
                "in its name"
            )
    return arrays


def chunk_shape(dims: Sequence[Any], frame: Sequence[int], itemsize: int) -> tuple[int, ...]:
    """Return a chunk of many small frames, or of part of one large frame."""
    shape = [max(n, 1) for n in frame]
    size = itemsize * math.prod(shape)
    wanted = min(max(_FRAMES_IN_CHUNK * size, _SMALLEST_CHUNK), _USUAL_CHUNK)
    shape[dims.index("time")] = max(1, wanted // size)
    for axis, length in enumerate(shape):
        parts = math.ceil(itemsize * math.prod(shape) / _LARGEST_CHUNK)
        shape[axis] = math.ceil(length / parts)
    return tuple(shape)


def _fixed_chunk_shape(variable: xr.Variable) -> tuple[int, ...]:
    """Return a chunk that suits a selection along any axis, and is no larger than Dask's."""
    shape = list(map(max, variable.chunks) if variable.chunks else variable.shape)
    while variable.dtype.itemsize * math.prod(shape) > _LARGEST_CHUNK:
        axis = shape.index(max(shape))
        shape[axis] = math.ceil(shape[axis] / 2)
    return tuple(shape)


def room_for(arrays: Sequence[Any], attrs: Mapping[str, Any]) -> int:
    """Return a bound on the bytes that these add to a file, with chunks left part empty."""
    total = 4 * _OVERHEAD + 4 * sum(np.asarray(value).nbytes for value in attrs.values())
    for array in arrays:
        text = 64 * array.size if array.dtype.kind in "OUT" else 0
        last_chunk = min(_FRAMES_IN_CHUNK * array.nbytes, _USUAL_CHUNK)
        total += 2 * array.nbytes + text + last_chunk + _OVERHEAD
    return int(total)


def create(
    file: Path, dataset: xr.Dataset, *, growing: FrameLayout, ancestors: Sequence[str] = ()
) -> str:
    """Write a new file, in which the variables of `growing` can be extended in time.

    Return its token. `ancestors` are the tokens of the checkpoints that led to this one.
    """
    stamped = dataset.drop_encoding().assign_attrs(format_version=version_for(dataset.attrs))
    encoding: dict[Any, dict[str, Any]] = {
        name: {
            "chunksizes": chunk_shape(dims, frame, np.dtype(dtype).itemsize),
            "fletcher32": True,
            "_FillValue": None,
        }
        for name, (dims, frame, dtype) in growing.items()
    }
    for name, variable in stamped.variables.items():
        if variable.chunks is None or variable.dtype.kind not in "biuf":
            variable.load()  # before our lock, since xarray may take its own to read them
        # Text goes in as characters: netCDF crashes on opening a file with variable-length
        # strings several times at once.
        if variable.dtype.kind in "OUT" and all(isinstance(v, str) for v in variable.values.flat):
            encoding[name] = {"dtype": "S1", "fletcher32": bool(variable.size)}
        elif variable.ndim and variable.size:
            encoding[name] = {"fletcher32": True}
            if variable.dtype.kind != "S":  # which gains an axis in the file
                encoding[name]["chunksizes"] = _fixed_chunk_shape(variable)
    writer = _BlockWriter()
    # Not `to_netcdf`, which would ask a Dask scheduler for a lock if there were one.
    with _opened(file, "w") as root:
        with hdf5_lock:
            store = NetCDF4DataStore(root, mode="w", lock=hdf5_lock)
            unlimited = ["time"] if growing else []
            stamped.dump_to_store(store, writer=writer, encoding=encoding, unlimited_dims=unlimited)
        writer.finish()
        with hdf5_lock:
            if ancestors:
                root.createGroup(GROUP).setncattr("ancestors", " ".join(ancestors))
            return writer.seal.put(root)


def update(
    file: Path,
    stretches: Sequence[FrameBatch],
    checkpoint: Mapping[str, np.ndarray],
    attrs: Mapping[str, Any],
    variable_attrs: Mapping[Any, Mapping[str, Any]],
) -> None:
    with hdf5_lock, _opened(file, "r+") as root:
        seal = Seal(root)
        for frames in stretches:
            stored = len(root.dimensions["time"])
            for name, values in frames.arrays.items():
                axis = root[name].dimensions.index("time")
                before = (slice(None),) * axis
                if name in seal.sums:  # a run that began without sums goes on without them
                    seal.add(name, values)
                    if frames.start < stored:
                        root[name].set_auto_maskandscale(False)
                        seal.add(name, root[name][(*before, slice(frames.start, stored))], -1)
                span = slice(frames.start, frames.start + values.shape[axis])
                _put(root[name], (*before, span), values)
        _put_checkpoint(root.createGroup("checkpoint"), checkpoint)
        for name, values in checkpoint.items():
            seal.sums.pop(f"checkpoint/{name}", None)
            seal.add(f"checkpoint/{name}", values)
        _put_attributes(root, attrs)
        for name in variable_attrs.keys() & root.variables.keys():
            _put_attributes(root[name], variable_attrs[name])
        seal.put(root)


class _BlockWriter:
    """Stores xarray's arrays. Dask's wait for `finish`, as computing them may need the lock."""

    def __init__(self) -> None:
        self._chunked: list[tuple[Any, Any]] = []
        self.seal = Seal()

    def add(self, source: Any, target: Any) -> None:
        if hasattr(source, "blocks") or source.nbytes > _LARGEST_CHUNK:
            limit_cache(target.get_array())
        if hasattr(source, "blocks"):
            self._chunked.append((source, target))
        else:
            self._store(target, ..., source)

    def finish(self) -> None:
        for source, target in self._chunked:
            import dask
            from dask.array.core import slices_from_chunks

            blocks, places = source.to_delayed().ravel(), slices_from_chunks(source.chunks)
            # Each call of Dask takes milliseconds, so small blocks go together.
            batch = max(1, _BATCH // (source.dtype.itemsize * math.prod(source.chunksize) or 1))
            for first in range(0, len(places), batch):
                computed = dask.compute(*blocks[first : first + batch])
                for where, values in zip(places[first:], computed, strict=False):
                    self._store(target, where, values)

    def _store(self, target: Any, where: Any, values: Any) -> None:
        target[where] = values = np.asarray(values)
        if not values.dtype.hasobject:
            self.seal.add(target.variable_name, values)


@contextmanager
def _opened(file: Path, mode: Any) -> Iterator[netCDF4.Dataset]:
    with hdf5_lock:
        root = netCDF4.Dataset(file, mode)
    try:
        yield root
    finally:
        with hdf5_lock:
            _unclosed.append(root)
            root.close()
            _unclosed.pop()


def _put_attributes(holder: netCDF4.Dataset | netCDF4.Variable, attrs: Mapping[str, Any]) -> None:
    for name, value in attrs.items():
        if name not in holder.ncattrs() or not np.array_equal(holder.getncattr(name), value):
            holder.setncattr(name, value)


def get_checkpoint(group: netCDF4.Group, seal: Seal) -> dict[str, np.ndarray]:
    group.set_auto_maskandscale(False)
    checkpoint = {
        name: np.asarray(group[name][: math.prod(shape)]).reshape(shape)
        for name, shape in json.loads(group.getncattr("shapes")).items()
    }
    for name, values in checkpoint.items():
        seal.check(f"checkpoint/{name}", values)
    return checkpoint


def _put_checkpoint(group: netCDF4.Group, checkpoint: Mapping[str, np.ndarray]) -> None:
    # netCDF can neither shrink nor delete a variable, so arrays lie flat and `shapes` says how
    # much of each is in use.
    for name, values in checkpoint.items():
        if name not in group.variables:
            length = min(max(values.nbytes, _SMALLEST_CHUNK if values.ndim else 0), _USUAL_CHUNK)
            dimension = group.createDimension(f"{name}_index", None)
            group.createVariable(
                name, values.dtype, (dimension,), chunksizes=(length // 8,), fletcher32=True
            )
        if group[name].dtype != values.dtype:
            raise InputError(f"checkpoint {name!r} was {group[name].dtype}, not {values.dtype}")
        _put(group[name], (slice(values.size),), values.ravel())
    old = getattr(group, "shapes", "")
    # An attribute whose length changes is made anew, which HDF5 allows only 65,535 times.
    new = json.dumps({name: values.shape for name, values in checkpoint.items()}).ljust(len(old))
    if new != old:
        group.setncattr("shapes", new)


def limit_cache(variable: netCDF4.Variable) -> None:
    """For a variable that is gone through in order. HDF5 would keep 64 MB of each."""
    variable.set_var_chunk_cache(size=2 * _LARGEST_CHUNK)


def _put(variable: netCDF4.Variable, where: tuple[slice, ...], values: np.ndarray) -> None:
    if values.size:
        variable.set_auto_maskandscale(False)
        limit_cache(variable)
        variable[where] = values
