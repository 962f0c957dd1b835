"""What all systems that are made of a user's functions have in common."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.functions import calculus, scales
from leastbias._methods.functions.backends import Backend
from leastbias._methods.functions.layout import Layout
from leastbias._methods.functions.user_function import UserFunction
from leastbias._methods.functions.wrapping import Maker
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._observables.definitions import Integrals
from leastbias._support import checks
from leastbias._support.checks import Array, Variables
from leastbias.errors import InputError

_NUMBERS_PER_CALL = 2**17


class UserSystem(DynamicalSystem):
    state_variable = "state"
    layout: Layout
    backend: Backend
    step: Callable[[Array, float], Array]  # of rows
    _velocity: calculus.Function
    _make: Maker
    _given_dt: float | None
    _settings: dict[str, Any]

    def unpack(self, states: Any) -> Any:
        """Return stored states, such as `run.state`, as the user's functions take them."""
        stored = np.asarray(states)
        return stored[..., 0] + 1j * stored[..., 1] if self.layout.is_complex else stored

    def _set_motion(
        self, velocity: UserFunction | None, step: Any, probes: Array, states: Array
    ) -> None:
        """Take a vector field or a time-stepper, and the scales of time that it has at `states`."""
        if (velocity is None) == (step is None):
            raise InputError("give either a vector field or step=, your own time-stepper")
        if velocity is not None:
            velocity.try_on(probes)
            self._velocity, self.step = velocity, partial(calculus.runge_kutta, velocity)
        else:
            self.step = stepper = self._make("step", step, vector=True, copies=True)
            dt = self._given_dt or scales.step_of(stepper, states)
            stepper.try_on(probes, dt)
            self._velocity = partial(calculus.velocity_of, stepper, dt)
        self.rate, fastest = scales.rates(self._velocity, states)
        self.default_dt = self._given_dt or scales.time_step(fastest)
        self.default_duration = scales.duration(self.rate)

    def _measure(self, table: Callable[[Array], Array], states: Any) -> Integrals:
        """Return the named columns that `table(rows)` gives, for states with any leading axes."""
        if np.iscomplexobj(states):
            states = np.stack([states.real, states.imag], axis=-1)
        rows = states.reshape(-1, self.layout.size)
        parts = np.array_split(rows, min(len(rows), -(-rows.size // _NUMBERS_PER_CALL)))
        columns = np.concatenate([table(part) for part in parts]).T
        shape = states.shape[: -len(self.state_shape)]
        names = self.vocabulary.integrals
        return {name: column.reshape(shape) for name, column in zip(names, columns, strict=True)}

    def members_per_call(self, members: int, threads: int) -> int:
        return self.backend.members_per_call(members, threads)

    def step_within(self, longest: float, span: float) -> float:
        return longest if self._given_dt else super().step_within(longest, span)

    def kept(self, keep: Any) -> list[int] | None:
        return None if keep is None else checks.indices("keep", keep, self.state_shape[0])

    def variables(self, states: Array, keep: list[int] | None, threads: int) -> Variables:
        frame = ("member", "time")
        stored = states if keep is None else states[:, :, keep]
        integrals = {name: (frame, values) for name, values in self.integrals(states).items()}
        return {"state": ((*frame, *self.layout.dimensions), stored), **integrals}

    def coordinates(self, keep: list[int] | None) -> Variables:
        return self.layout.coordinates(keep)

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)
