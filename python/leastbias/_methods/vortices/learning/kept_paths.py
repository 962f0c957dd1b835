"""The paths that the kept vortices have in a reference."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.learning.reference import ReferencePaths, cut, require_reference, thinned
from leastbias._methods.vortices import sphere
from leastbias._methods.vortices.system import PointVortices
from leastbias._support import selection
from leastbias.errors import InputError

# Times are in units of 1/max|Γ|.
_ENOUGH_INTERVAL = 0.5  # closer frames add work and next to no information
_LONGEST_STEP = 0.05


def trial_step(system: PointVortices, span: float) -> float:
    """Return the longest step that is accurate enough and divides `span`."""
    return span / math.ceil(span * system.rate / _LONGEST_STEP - 1e-6)


def read_kept(name: str, run: Any, system: PointVortices, vortices: Any) -> ReferencePaths:
    """Return the paths of the system's vortices, thinned, and cut up if the members are few."""
    require_reference(name, run)
    stored = selection.variable(
        _matching(name, selection.require_dynamics(run), system, vortices), "position"
    )
    paths = thinned(name, stored, _ENOUGH_INTERVAL / system.rate)
    on_sphere = sphere.on_sphere(f"the positions of {name}", paths.positions, len(system))
    paths = replace(paths, positions=on_sphere)
    _require_same_turn(name, paths, system)
    return cut(paths, system.rate)


def _require_same_turn(name: str, paths: ReferencePaths, system: PointVortices) -> None:
    """Refuse paths that run against the vortices' own flow."""
    count = len(paths) * (paths.positions.shape[1] - 1)
    chosen = np.arange(0, count, -(-count // 2_000))
    member, frame = np.divmod(chosen, paths.positions.shape[1] - 1)
    before, after = paths.positions[member, frame], paths.positions[member, frame + 1]
    # Signs alone, since close pairs turn many times between frames.
    along = np.sign(((after - before) * system.velocity(before)).sum(axis=-1)).mean(axis=1)
    if along.mean() < -max(0.1, 4 * along.std() / np.sqrt(len(along))):
        raise InputError(
            f"the paths of {name} turn the other way: here the flow is anticlockwise about a "
            "positive vortex, seen from outside. Reverse every circulation, or mirror one axis"
        )


def _matching(name: str, run: xr.Dataset, system: PointVortices, vortices: Any) -> xr.Dataset:
    """Return the run with the vortices that `system` stands for."""
    run = selection.select_vortices(run, vortices)
    count = selection.variable(run, "position").sizes["vortex"]
    known = "circulation" in run.coords and run["circulation"].dims == ("vortex",)
    if known and vortices is None and count > len(system):
        alike = np.isclose(run["circulation"].to_numpy()[:, None], system.circulations, atol=0)
        if alike.any(axis=1).sum() == len(system):
            run, count = run.isel(vortex=alike.any(axis=1)), len(system)
    if count != len(system):
        raise InputError(
            f"the system has {len(system)} vortices and {name} gives {count}; the system is the "
            "small model, and vortices= lists the stored vortices that it stands for"
        )
    if known and not np.allclose(run["circulation"], system.circulations, atol=0):
        raise InputError(
            f"the system's circulations, {system.circulations.tolist()}, are not those in {name}, "
            f"{run['circulation'].to_numpy().tolist()}; list the vortices in the system's order"
        )
    return run
