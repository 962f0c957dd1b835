"""The two ways to run a user's functions: as they are in NumPy, or compiled by JAX."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from leastbias._methods.functions.noise import Noise
from leastbias._methods.functions.user_function import UserFunction
from leastbias._support.checks import Array

Arrays: TypeAlias = tuple[Array, ...]  # each has a row for each member

_NUMBERS_IN_CACHE = 2**15


@dataclass(frozen=True)
class March:
    """A stretch of time steps.

    `step(moving, fixed, kicks, rates)` returns the arrays `moving` one step later. `kicks` are
    `width` normal numbers for each member, and `rates` are numbers that all the members share.
    Steps with the same `key` are the same function. `visit(states, steps)` sees the first members
    now and then, with the number of steps since it last did.
    """

    step: Callable[[Arrays, Arrays, Array, Any], Arrays]
    key: Hashable
    rates: Any
    width: int
    seed: int
    first_step: int
    first_member: int
    frames: int
    steps_per_frame: int
    visit: Callable[[Array, int], None] | None = None


class Backend:
    """NumPy's way, which `JaxBackend` overrides."""

    name = "numpy"

    def function(
        self, label: str, function: Any, *, vector: bool, copies: bool = False
    ) -> UserFunction:
        return UserFunction(label, function, vector=vector, copies=copies)

    def of_integrals(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a user's function of the integrals, fit to be called with NumPy's arrays."""
        return function

    def gradient(self, function: Callable[[Array], Array], label: str) -> UserFunction | None:
        """Return the exact gradient of a function, if this back end can find it."""
        return None

    def divergence(self, field: UserFunction) -> UserFunction | None:
        return None

    def refresh(self) -> None:
        """Drop whatever was compiled from values that the user has changed since."""

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def members_per_call(self, members: int, threads: int) -> int:
        return 1

    def march(self, march: March, moving: Arrays, fixed: Arrays, threads: int) -> Arrays:
        """Return the moving arrays at the end of each frame, as (member, frame, ...)."""
        moving = tuple(np.array(values, order="C") for values in moving)
        saved = tuple(np.empty((len(v), march.frames, v.shape[1])) for v in moving)
        noise, step = Noise(march.seed, march.first_member, len(moving[0])), march.first_step
        visit, kicks = None if march.first_member else march.visit, np.empty(0)
        with np.errstate(all="ignore"):
            for frame in range(march.frames):
                for _ in range(march.steps_per_frame):
                    step += 1
                    if march.width:
                        kicks = noise.kicks(step, march.width)
                    moving = march.step(moving, fixed, kicks, march.rates)
                    if visit:
                        visit(moving[0], 1)
                for frames, values in zip(saved, moving, strict=True):
                    frames[:, frame] = values
        return saved

    def apply(
        self,
        function: Callable[..., Arrays],
        key: Hashable,
        rows: Arrays,
        shared: Any,
        threads: int,
    ) -> Arrays:
        """Return `function(*rows, shared)`, which must treat each member on its own."""
        block = max(16, _NUMBERS_IN_CACHE // rows[0].shape[1])
        parts = [
            function(*(values[begin : begin + block] for values in rows), shared)
            for begin in range(0, len(rows[0]), block)
        ]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))
