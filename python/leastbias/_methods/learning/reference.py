"""The paths in a reference, and their division between fitting and judging."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from leastbias._support import checks, selection
from leastbias._support.checks import Array
from leastbias.errors import InputError

# Times are in units of the system's own, which is 1/max|Γ| for vortices.
_SHORTEST_PIECE, _USUAL_LAG = 48.0, 24.0

_WANTED_MEMBERS = 32
_FEWEST_MEMBERS = 2  # on each side of the division, for a spread between them
_FEWEST_FRAMES = 5
_FEWEST_IN_TRIAL = 16  # members


@dataclass(frozen=True)
class ReferencePaths:
    """States (member, time, ...), with `interval` between the frames."""

    positions: Array
    interval: float

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def duration(self) -> float:
        return self.interval * (self.positions.shape[1] - 1)


@dataclass(frozen=True)
class Request:
    """The arguments of `learn` that every kind of system takes, as the user gave them."""

    reference: xr.Dataset
    held_out: Any
    max_lag: float | None
    members: int | None

    def trial_members(self, usual: int) -> int:
        members = usual if self.members is None else self.members
        return checks.count("members", members, least=_FEWEST_IN_TRIAL)

    def divided(
        self, read: Callable[[str, Any], ReferencePaths], pace: float
    ) -> tuple[ReferencePaths, ReferencePaths, int]:
        """Return the paths to fit on, those to judge on, and the number of lags to compare."""
        fitted, unseen = _divide(read("the reference", self.reference), self.held_out, read, pace)
        duration = min(fitted.duration, unseen.duration)
        return fitted, unseen, _count_lags(self.max_lag, pace, fitted.interval, duration)


def require_reference(name: str, run: Any) -> None:
    if not isinstance(run, xr.Dataset):
        raise InputError(
            f"{name} must be a Dataset from simulate or load, not {type(run).__name__}"
        )


def thinned(name: str, stored: xr.DataArray, enough: float) -> ReferencePaths:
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
    return ReferencePaths(stored[:, : len(lags) : stride].to_numpy(), stride * interval)


def _divide(
    paths: ReferencePaths,
    held_out: Any,
    read_run: Callable[[str, Any], ReferencePaths],
    pace: float,
) -> tuple[ReferencePaths, ReferencePaths]:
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


def cut(paths: ReferencePaths, pace: float) -> ReferencePaths:
    """Let stretches of long members stand in for members. `pace` is the system's rate."""
    shortest = max(_SHORTEST_PIECE / pace, _FEWEST_FRAMES * paths.interval)
    pieces = max(1, min(-(-_WANTED_MEMBERS // len(paths)), int(paths.duration / shortest)))
    frames = paths.positions.shape[1] // pieces
    whole = paths.positions[:, : pieces * frames]
    return replace(paths, positions=whole.reshape(-1, frames, *whole.shape[2:]))


def _count_lags(max_lag: float | None, pace: float, interval: float, duration: float) -> int:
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
