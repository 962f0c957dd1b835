"""Accurate paths of point vortices, by the core's adaptive steps.

The run's `dt` is then only a tick, in which times are counted. Steps land on every `granule` ticks,
however the work is cut up, so that a path depends on the saving times and nothing else.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias import _core
from leastbias._methods.interfaces import Carried, StepOptions
from leastbias._methods.vortices.stepper import VortexStepOptions, VortexStepper, Vortices
from leastbias._support import checks
from leastbias._support.checks import Array, Variables
from leastbias.errors import ConvergenceError, InputError

# Times are in units of 1/max|Γ|.
_FIRST_STEP = 0.02
_SHORTEST_STEP = 1e-7  # which a pair needs at a distance of about 10⁻⁴, if it is not averaged
_LONGEST_LEG, _PAIRS_IN_LEG = 8.0, 1e5  # so that Ctrl-C and checkpoints are not kept waiting


@dataclass(frozen=True)
class AdaptiveOptions(StepOptions):
    tolerance: float = 1e-8

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"tolerance": self.tolerance, "granule": self.granule}


def adaptive_options(dt: float, seed: int, tolerance: Any, granule: int) -> AdaptiveOptions:
    tolerance = checks.positive("tolerance", tolerance)
    if not 1e-15 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-15 and 0.1, not at {tolerance:g}")
    return AdaptiveOptions(dt, seed, tolerance=tolerance, granule=granule)


def ticks(vortices: int, rate: float, duration: float, interval: float) -> tuple[float, int]:
    """Return the tick and the granule. Powers of two keep the saving times exact."""
    in_frame = 2 ** int(np.clip(42 - math.log2(max(duration / interval, 1)), 0, 36))
    longest = np.clip(_PAIRS_IN_LEG / vortices**2, 0.01, _LONGEST_LEG) / rate
    legs = 2 ** max(0, math.ceil(math.log2(interval / longest)))
    return interval / in_frame, max(1, in_frame // legs)


class AdaptiveStepper(VortexStepper):
    drift_remedy = "use a smaller tolerance"

    def __init__(self, system: Vortices, options: AdaptiveOptions, threads: int) -> None:
        super().__init__(system, VortexStepOptions(options.dt, options.seed), threads)
        self._own = options

    def start(self, states: Array) -> Carried:
        first = np.full(len(states), _FIRST_STEP / self._system.rate)
        return super().start(states) | {"next_step": first}

    def advance(
        self, carried: Carried, *, step: int, first_member: int, frames: int, steps_per_frame: int
    ) -> Carried:
        options, states = self._own, carried["state"]
        landings = np.arange(
            -step % options.granule or options.granule, steps_per_frame, options.granule
        )
        legs = np.diff([0, *landings, steps_per_frame]) * options.dt
        shortest = _SHORTEST_STEP / self._system.rate
        course = _core.Course(
            options.tolerance, shortest, legs, frames, step * options.dt, first_member
        )
        try:
            paths = _core.follow(
                self._system.core, course, states, carried["next_step"], self._threads
            )
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}; give a core_radius, or stop before then") from None
        return {
            "state": paths.positions.reshape(len(states), frames, *states.shape[1:]),
            "next_step": paths.steps.reshape(len(states), frames),
        }

    def record(self, frames: Carried) -> Variables:
        return {}
