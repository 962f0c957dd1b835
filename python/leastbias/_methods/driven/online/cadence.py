"""When to look at the model. A look takes the observables; between looks there is only the push."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._methods.driven.online.dither import GOLDEN
from leastbias._methods.driven.online.record import Schedule
from leastbias._support.checks import Array

_LONGEST_STRIDE = 59  # a look costs about twenty pushes, and is where a blow-up is noticed
_LONGEST_WATCHING_STRIDE, _LOOKS_IN_BIN = 19, 8
_EARLY_LOOKS = 16  # while the watch doubles in length, so that a quick blow-up is seen coming
# JAX works some steps behind the user's loop. A look is read this much later, so that JAX has work
# left meanwhile, unless that is over this share of the shortest τ.
_LAG, _LAG_IN_MEMORY = 3, 0.1


@dataclass
class Look:
    """One that has been asked for, and that JAX may still be working out."""

    step: int
    due: int  # the step at which it is read
    rows: Any  # while watching
    values: Any


def stride_for(steps: float) -> int:
    """Return an odd number, so that looks do not fall in step with a map's cycle of two."""
    whole = int(min(steps, _LONGEST_STRIDE))
    return max(1, whole - 1 + whole % 2)


def watching_stride(schedule: Schedule, step: int) -> int:
    if step < schedule.first_step(schedule.bin_of(step)) + 2:
        return 1  # three looks in a row show how fast and how smoothly the model moves
    usual = min(schedule.steps // schedule.bins // _LOOKS_IN_BIN, _LONGEST_WATCHING_STRIDE)
    return stride_for(min(usual, 3 + step // _EARLY_LOOKS))


def next_look(schedule: Schedule, step: int, stride: int) -> int:
    """Every bin opens with a look."""
    if year := schedule.year:
        stride = min(stride, stride_for(year.period / year.looks / schedule.dt))
    return min(step + stride, schedule.first_step(schedule.bin_of(step) + 1))


def scattered_lags(schedule: Schedule, step: int, count: int) -> Array:
    """Return how far back to date some states, since in a run of whole years the bins would show
    one season alone. Without a known year, they go back by the third that a watch leaves out."""
    if year := schedule.year:
        return (GOLDEN * step + np.arange(year.looks) / year.looks) % 1 * year.period
    return GOLDEN * (step + np.arange(count)) % 1 * step * schedule.dt / 3


def lag_for(memory: float) -> int:
    """`memory` is the shortest τ, in steps."""
    return int(min(_LAG, _LAG_IN_MEMORY * memory))
