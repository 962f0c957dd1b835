"""What the time steps of all users' systems share."""

import math
from typing import Any

import numpy as np

from leastbias._methods.functions.backends import Arrays, Backend, March
from leastbias._methods.interfaces import Carried, StepOptions
from leastbias.errors import ConvergenceError


def ornstein_uhlenbeck(gamma: float, dt: float) -> dict[str, Any]:
    """Return the factors of ξ and of the noise in an exact step."""
    return {"decay": math.exp(-gamma * dt), "kick": math.sqrt(-math.expm1(-2 * gamma * dt))}


def marched(
    backend: Backend, march: March, carried: Carried, fixed: Arrays, threads: int
) -> Carried:
    """Return the frames of the states, and of ξ if a run carries it."""
    names = [name for name in ("state", "xi") if name in carried]
    moving = tuple(carried[name].reshape(len(carried[name]), -1) for name in names)
    frames = zip(names, backend.march(march, moving, fixed, threads), strict=True)
    return {k: v.reshape(*v.shape[:2], *carried[k].shape[1:]) for k, v in frames}


def require_finite(frames: Carried, march: March, options: StepOptions) -> None:
    for values in frames.values():
        if not np.isfinite(values).all():
            frame, member = np.argwhere(~np.isfinite(values.swapaxes(0, 1)))[0, :2]
            time = (march.first_step + (frame + 1) * march.steps_per_frame) * options.dt
            weaker = " or a weaker thermostat" if options.thermostat else ""
            raise ConvergenceError(
                f"member {march.first_member + member} is not finite by time {time:g}; try a "
                f"smaller dt{weaker}"
            )
