"""What lets a result in memory be carried on, and notices a continuation that repeats its noise."""

import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from leastbias._storage import frame_writer
from leastbias._storage.frame_writer import Piece
from leastbias._support.checks import Array, PathLike, Variables
from leastbias.errors import InputError, warn

_KEY = "leastbias_checkpoint"  # in a Dataset's encoding, which no comparison or file looks at
_recent_ends: deque[tuple[int, int]] = deque(maxlen=256)


def record(
    pieces: Iterable[Piece],
    *,
    frames: int,
    coords: Variables,
    attrs: Mapping[str, Any],
    path: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Gather pieces as `frame_writer.record` does, and keep the last checkpoint."""
    last: dict[str, Any] = {}
    marks: list[tuple[int, int]] = []

    def watched() -> Iterator[Piece]:
        for piece in pieces:
            if "state" in piece.checkpoint:
                marks[1:] = [_mark(int(attrs["seed"]), piece.checkpoint["state"])]
            last.update(piece.checkpoint)
            yield piece

    result = frame_writer.record(
        watched(), frames=frames, coords=coords, attrs=attrs, path=path, overwrite=overwrite
    )
    if marks[0] != marks[-1]:  # a run that ends at its start may simply be repeated
        _recent_ends.append(marks[-1])
    if path is None:
        layout = {k: v.dims for k, v in result.variables.items() if "time" in v.dims}
        result.encoding[_KEY] = last, layout, float(result["time"][-1])
    return result


def reopened(run: xr.Dataset) -> tuple[dict[str, Any], Variables]:
    """Return the checkpoint of a result in memory, and its frames so far."""
    if _KEY not in run.encoding:
        raise InputError(
            "this Dataset cannot be carried on; give the result of simulate or adapt as it was "
            "returned, or the path of the file to which it was streamed"
        )
    checkpoint, layout, end = run.encoding[_KEY]
    whole = all(k in run.variables and set(run[k].dims) == set(dims) for k, dims in layout.items())
    if not whole or run["time"][-1] != end:
        raise InputError("to be carried on, a run needs all of its variables and its last frame")
    frames = {k: (dims, run[k].transpose(*dims).to_numpy()) for k, dims in layout.items()}
    return dict(checkpoint), frames


def require_whole(run: xr.Dataset, coords: Variables) -> None:
    for name, (_, values) in coords.items():
        if name not in run.coords or not np.array_equal(run[name], values):
            raise InputError(f"a run cannot be carried on after a selection by {name}")


def warn_if_repeated(seed: int, states: Array) -> None:
    """Warn if a run starts where one with the same seed has just ended."""
    if _mark(seed, states) in _recent_ends:
        warn(
            f"this run starts where another with seed {seed} ended, so it repeats that one's "
            "noise, which biases the means; carry on with leastbias.resume(run, duration=...), or "
            "use a new seed"
        )


def _mark(seed: int, states: Array) -> tuple[int, int]:
    # Single precision, since checking the states again may change their last bits.
    with np.errstate(over="ignore"):
        return seed, zlib.crc32(states[0].astype(np.float32).tobytes())
