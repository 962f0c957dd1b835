"""Methods of `DrivenSystem` that a release offered its workflows, for programs that call them."""

from collections.abc import Sequence

from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.step import DrivenStepper, ForcedMotion
from leastbias._methods.interfaces import Carried, StepOptions
from leastbias._support.checks import Array


class Released:
    dynamics: ForcedMotion

    def pattern_names(self, observed: Sequence[str]) -> list[str]:
        return self.dynamics.push.patterns.names_for(observed)

    def velocity(self, states: Array) -> Array:
        return self.dynamics.motion.velocity(states.reshape(len(states), -1)).reshape(states.shape)

    def forcing(self, drive: Forcing, states: Array, strengths: Array | None = None) -> Array:
        return self.dynamics.pushes(drive, states.reshape(len(states), -1), strengths).reshape(
            states.shape
        )

    def drive(
        self,
        drive: Forcing,
        carried: Carried,
        *,
        strengths: Array | None = None,
        seed: int,
        frames: int,
        steps_per_frame: int,
        threads: int,
    ) -> Carried:
        options = StepOptions(self.dynamics.motion.dt, seed, drive)
        carried = DrivenStepper(self.dynamics, options, threads).start(carried["state"]) | carried
        return self.dynamics.frames(
            options, carried, strengths, (0, 0, frames, steps_per_frame), threads
        )
