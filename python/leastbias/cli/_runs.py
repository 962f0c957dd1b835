"""Runs of vortices for the commands: those that leastbias stored, and other programs' paths."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

from leastbias import _storage, readers
from leastbias._methods.vortices import sphere
from leastbias._support.checks import Array
from leastbias.cli import _vortex_options
from leastbias.errors import InputError

VORTICES_HELP = (
    "the vortices to use, such as 0-7 (default: all); for paths that come without circulations, "
    "those, such as 4x1,4x-1"
)


def add_keep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep",
        type=_vortex_options.indices,
        metavar="LIST",
        help="the vortices to use, when --vortices gives circulations",
    )


def vortices_and_circulations(
    text: str | None, keep: list[int] | None
) -> tuple[list[int] | None, Array | None]:
    """Return what --vortices and --keep say: which vortices to use, and the circulations of all."""
    if text is None:
        return keep, None
    try:
        chosen = _vortex_options.indices(text)
    except ValueError:
        return keep, readers.parse_vortices(text)
    if keep is not None:
        raise InputError(
            f"--vortices {text} and --keep both choose vortices; give circulations as groups, such "
            "as 1x1,1x2"
        )
    return chosen, None


def open_run(
    path: Path | str,
    circulations: Array | None = None,
    *,
    lazy: bool = True,
    normalised: bool = True,
) -> xr.Dataset:
    """Return a stored result or a file of paths. Any circulations that it has must be these.

    Paths are put exactly on the sphere, which their digits may miss, if `normalised`.
    """
    # A pipe can be read only once, and never holds a stored result.
    if Path(path).is_fifo() or not readers.is_stored_result(path):
        run = readers.read_paths(path, circulations)
        exact = sphere.on_sphere(f"the positions in {path}", run["position"], None)
        return run.assign(position=run["position"].copy(data=exact)) if normalised else run
    run = _storage.read(path, lazy=lazy)
    if circulations is not None:
        stored = np.atleast_1d(run.get("circulation", []))
        if stored.shape != circulations.shape or not np.allclose(stored, circulations, atol=0):
            run.close()
            raise InputError(
                f"{path} stores its circulations, and --vortices gives others; leave it out, or "
                "list the vortices to use, as in 0-7"
            )
    return run


def require_circulations(run: xr.Dataset, path: Path) -> None:
    if "position" in run and "circulation" not in run.coords:
        raise InputError(
            f"{path} has no circulations; add a column for them, or give them as groups, as in "
            "--vortices 2x1,2x-1"
        )
