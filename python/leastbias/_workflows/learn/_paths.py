"""The kept vortices' paths in a reference, and their division between fitting and judging."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from leastbias._support import checks, selection
from leastbias._support.checks import Array
from leastbias._systems.vortices import sphere
from leastbias._systems.vortices.system import PointVortices
from leastbias.errors import InputError

# Times are in units of the system's own, which is 1/max|Γ| for vortices.
_ENOUGH_INTERVAL = 0.5  # closer frames add work and next to no information
_SHORTEST_PIECE, _USUAL_LAG = 48.0, 24.0
_LONGEST_STEP = 0.05

_WANTED_MEMBERS = 32
_FEWEST_MEMBERS = 2  # on each side of the division, for a spread between them
_FEWEST_FRAMES = 5


def time_step(system: PointVortices, span: float) -> float:
    """Return the longest step that is accurate enough and divides `span`."""
    return span / math.ceil(span * system.rate / _LONGEST_STEP - 1e-6)


@dataclass(frozen=True)
class Paths:
    """Positions (member, time, vortex, 3), with `interval` between the frames."""

    positions: Array
    interval: float

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def duration(self) -> float:
        return self.interval * (self.positions.shape[1] - 1)


def read(name: str, run: Any, system: PointVortices, vortices: Any) -> Paths:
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


def require_reference(name: str, run: Any) -> None:
    if not isinstance(run, xr.Dataset):
        raise InputError(
            f"{name} must be a Dataset from simulate or load, not {type(run).__name__}"
        )


def thinned(name: str, stored: xr.DataArray, enough: float) -> Paths:
    """Return states (member, time, ...) at intervals of up to `enough`, if they are closer."""
    if "time" not in stored.coords:
        raise InputError(f"{name} has no time coordinate; give one, as in assign_coords(time=...)")
    lags = selection.even_lags(stored)
    if len(lags) < _FEWEST_FRAMES:
        raise InputError(
            f"{name} is too short: it has {len(lags)} frames, and a fit needs {_FEWEST_FRAMES}"
        )
    interval = float(lags[-1]) / (len(lags) - 1)
    stride = max(1, min(int(enough / interval + 1e-6), len(lags) // _FEWEST_FRAMES))
    return Paths(stored[:, : len(lags) : stride].to_numpy(), stride * interval)


def divide(
    paths: Paths, held_out: Any, read_run: Callable[[str, Any], Paths], pace: float
) -> tuple[Paths, Paths]:
    """Return the members to fit on, and those to judge on: the last ones, or another run's."""
    if isinstance(held_out, xr.Dataset):
        fitted, unseen = paths, read_run("held_out", held_out)
        if not math.isclose(unseen.interval, paths.interval, rel_tol=1e-6):
            raise InputError(
                f"held_out has frames every {unseen.interval:g} and the reference every "
                f"{paths.interval:g}; save both at the same interval"
            )
        known = {frame.tobytes() for frame in fitted.positions[:, 1]}
        if any(frame.tobytes() in known for frame in unseen.positions[:, 1]):
            raise InputError("held_out shares members with the reference; give another run")
    else:
        share = checks.number("held_out", held_out)
        if not 0 < share < 1:
            raise InputError(f"held_out must be a share between 0 and 1 or a run, not {share:g}")
        first = max(0, len(paths) - max(_FEWEST_MEMBERS, round(share * len(paths))))
        fitted, unseen = (replace(paths, positions=x) for x in np.split(paths.positions, [first]))
    if min(len(fitted), len(unseen)) < _FEWEST_MEMBERS:
        raise InputError(
            f"the reference is too short: it leaves {len(fitted)} members to fit on and "
            f"{len(unseen)} to judge on, and each needs {_FEWEST_MEMBERS}. Give more members, or "
            f"longer ones, which count as one for every "
            f"{_SHORTEST_PIECE / pace:g} time units"
        )
    return fitted, unseen


def _require_same_turn(name: str, paths: Paths, system: PointVortices) -> None:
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


def cut(paths: Paths, pace: float) -> Paths:
    """Let stretches of long members stand in for members. `pace` is the system's rate."""
    shortest = max(_SHORTEST_PIECE / pace, _FEWEST_FRAMES * paths.interval)
    pieces = max(1, min(-(-_WANTED_MEMBERS // len(paths)), int(paths.duration / shortest)))
    frames = paths.positions.shape[1] // pieces
    whole = paths.positions[:, : pieces * frames]
    return replace(paths, positions=whole.reshape(-1, frames, *whole.shape[2:]))


def count_lags(max_lag: float | None, pace: float, interval: float, duration: float) -> int:
    """Return the number of lags to compare, with lag zero."""
    if max_lag is None:
        longest = max(2 * interval, min(_USUAL_LAG / pace, duration / 2))
    else:
        longest = checks.positive("max_lag", max_lag)
        if not 2 * interval * (1 - 1e-6) <= longest <= duration * (1 + 1e-6):
            raise InputError(
                f"max_lag must lie between two frames, {2 * interval:g}, and the length of a "
                f"member, {duration:g}, not at {longest:g}"
            )
    return 1 + int(longest / interval * (1 + 2e-6))
