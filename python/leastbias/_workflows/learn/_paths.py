"""The kept vortices' paths in a reference, and their division between fitting and judging."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from leastbias._support import checks, selection
from leastbias._support.checks import Array
from leastbias._systems.vortices import sphere
from leastbias._systems.vortices.system import PointVortices
from leastbias.errors import InputError

# Times are in units of 1/max|Γ|.
_ENOUGH_INTERVAL = 0.5  # closer frames add work and next to no information
_SHORTEST_PIECE = 48.0
_LONGEST_STEP = 0.05

_WANTED_MEMBERS = 32
_FEWEST_MEMBERS = 2  # on each side of the division, for a spread between them
_FEWEST_FRAMES = 5


def rate(system: PointVortices) -> float:
    """Return max|Γ|, which sets the unit of time."""
    return float(np.abs(system.circulations).max())


def time_step(system: PointVortices, span: float) -> float:
    """Return the longest step that is accurate enough and divides `span`."""
    return span / math.ceil(span * rate(system) / _LONGEST_STEP - 1e-6)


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
    if not isinstance(run, xr.Dataset):
        raise InputError(
            f"{name} must be a Dataset from simulate or load, not {type(run).__name__}"
        )
    stored = selection.variable(
        _matching(name, selection.require_dynamics(run), system, vortices), "position"
    )
    if "time" not in stored.coords:
        raise InputError(f"{name} has no time coordinate; give one, as in assign_coords(time=...)")
    lags = selection.even_lags(stored)
    if len(lags) < _FEWEST_FRAMES:
        raise InputError(
            f"{name} is too short: it has {len(lags)} frames, and a fit needs {_FEWEST_FRAMES}"
        )
    interval = float(lags[-1]) / (len(lags) - 1)
    enough = int(_ENOUGH_INTERVAL / rate(system) / interval + 1e-6)
    stride = max(1, min(enough, len(lags) // _FEWEST_FRAMES))
    thinned = stored[:, : len(lags) : stride].to_numpy()
    paths = Paths(
        sphere.on_sphere(f"the positions of {name}", thinned, len(system)), stride * interval
    )
    _require_same_turn(name, paths, system)
    return _cut(paths, max(_SHORTEST_PIECE / rate(system), _FEWEST_FRAMES * paths.interval))


def divide(
    paths: Paths, held_out: Any, system: PointVortices, vortices: Any
) -> tuple[Paths, Paths]:
    """Return the members to fit on, and those to judge on: the last ones, or another run's."""
    if isinstance(held_out, xr.Dataset):
        fitted, unseen = paths, read("held_out", held_out, system, vortices)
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
            f"{_SHORTEST_PIECE / rate(system):g} time units"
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


def _cut(paths: Paths, shortest: float) -> Paths:
    """Let stretches of long members stand in for members."""
    pieces = max(1, min(-(-_WANTED_MEMBERS // len(paths)), int(paths.duration / shortest)))
    frames = paths.positions.shape[1] // pieces
    whole = paths.positions[:, : pieces * frames]
    return replace(paths, positions=whole.reshape(-1, frames, *whole.shape[2:]))
