"""Gathers the frames of a long computation, in memory or in a file with checkpoints."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _storage
from leastbias._support.checks import PathLike, Variables
from leastbias._support.labels import labelled
from leastbias._support.memory import require_memory
from leastbias.errors import LeastBiasError

SECONDS_BETWEEN_CHECKPOINTS = 2.0
CHUNK_BYTES = 4 * 2**20  # frames are computed and written about this much at a time


@dataclass(frozen=True)
class Piece:
    """Some progress. Its arrays must never change afterwards: they may be written much later."""

    frames: Variables  # each has a time dimension, and "time" is among them; empty between frames
    checkpoint: Mapping[str, Any]  # enough to go on from the end of this piece
    replaces_last: bool = False  # the first of these frames takes the place of the last stored one


def record(
    pieces: Iterable[Piece],
    *,
    frames: int,
    coords: Variables,
    attrs: Mapping[str, Any],
    path: PathLike | None,
    overwrite: bool,
) -> xr.Dataset:
    """Gather pieces that hold `frames` frames in all, the first piece at least one."""
    if path is None:
        return _in_memory(pieces, frames, coords, attrs)
    with _storage.Stream.create(path, overwrite=overwrite) as stream:
        stream_pieces(pieces, stream, coords=coords, attrs=attrs, path=path)
    return read_back(path)


def read_back(path: PathLike) -> xr.Dataset:
    """Return a finished file. A large one is read on demand, which keeps memory bounded."""
    return _storage.read(path, lazy=Path(path).expanduser().stat().st_size > CHUNK_BYTES)


def stream_pieces(
    pieces: Iterable[Piece],
    stream: _storage.Stream,
    *,
    coords: Variables,
    attrs: Mapping[str, Any],
    path: PathLike,
) -> None:
    """Commit pieces as they come, and what is pending if the work is stopped or fails."""
    pending: list[Piece] = []
    no_frames = xr.Dataset(coords={"time": np.empty(0)}, attrs=attrs)
    due, size = 0.0, 0

    def commit() -> None:
        nonlocal pending
        # Taken first, so that an interrupted commit is never made twice.
        batch, pending = pending, []
        if batch:
            filled = [piece.frames for piece in batch if piece.frames]
            dataset = labelled(xr.Dataset(_joined(filled), coords, attrs)) if filled else no_frames
            replaces = any(piece.replaces_last for piece in batch)
            stream.commit(dataset, dict(batch[-1].checkpoint), replace_last=replaces)

    try:
        for piece in pieces:
            # Only the last checkpoint counts. One assignment, so that Ctrl-C cannot split it.
            pending[-1:] = [*(replace(p, checkpoint={}) for p in pending[-1:] if p.frames), piece]
            size += sum(np.asarray(values).nbytes for _, values in piece.frames.values())
            if time.monotonic() >= due or size >= CHUNK_BYTES:
                commit()
                due, size = time.monotonic() + SECONDS_BETWEEN_CHECKPOINTS, 0
        commit()
    except (KeyboardInterrupt, LeastBiasError) as stop:
        commit()
        if isinstance(stop, KeyboardInterrupt) and due:
            stop.add_note(f"Carry on with `leastbias resume {path}`, or leastbias.resume.")
        raise


def _joined(stretches: Sequence[Variables]) -> Variables:
    return {
        name: (dims, np.concatenate([s[name][1] for s in stretches], axis=dims.index("time")))
        for name, (dims, _) in stretches[0].items()
    }


def _in_memory(
    pieces: Iterable[Piece], frames: int, coords: Variables, attrs: Mapping[str, Any]
) -> xr.Dataset:
    whole: Variables = {}
    filled = 0
    for piece in filter(lambda piece: piece.frames, pieces):
        whole = whole or _allocate(piece.frames, frames)
        span = slice(filled, filled + len(piece.frames["time"][1]))
        for name, (dims, values) in piece.frames.items():
            whole[name][1][(slice(None),) * dims.index("time") + (span,)] = values
        filled = span.stop
    return labelled(xr.Dataset(whole, coords, attrs))


def _allocate(first: Variables, frames: int) -> Variables:
    arrays = {name: (dims, np.asarray(values)) for name, (dims, values) in first.items()}
    frame_bytes = sum(values.nbytes for _, values in arrays.values()) // len(first["time"][1])
    require_memory(
        frame_bytes * frames,
        f"a result of {frames:,} frames",
        "stream it to a file with path=, or store less with a longer save_every or with keep=",
    )
    whole: Variables = {}
    for name, (dims, values) in arrays.items():
        shape = [frames if d == "time" else n for d, n in zip(dims, values.shape, strict=True)]
        whole[name] = dims, np.empty(shape, values.dtype)
    return whole
