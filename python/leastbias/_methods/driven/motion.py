"""A model's own motion, whether it is a vector field, a stepper, a fixed step or a random one."""

from typing import Any

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._methods.functions.model_function import Binder, Parameters
from leastbias._methods.functions.noise import Noise
from leastbias._support.arrays import namespace
from leastbias._support.checks import Array
from leastbias.errors import InputError

_INSTANT = 1e-9  # of a step: so short that even a stiff model hardly moves


class Motion:
    def __init__(
        self,
        bind: Binder,
        vector_field: Any,
        step: Any,
        takes: Parameters,
        dt: float,
        probes: Array,
    ) -> None:
        """`takes` are the parameters of `step`, and the functions are tried on `probes`."""
        self.dt, self.is_timed, self.is_random = dt, bind.layout.is_timed, bool(takes.random)
        self.has_field, self.is_fixed = vector_field is not None, False
        # The model time that one call stands for. Runge–Kutta makes four in a step.
        self.time_of_a_call = dt / 4 if self.has_field else dt
        if self.has_field:
            self._function = bind("the vector field", vector_field, vector=True)
            self._function.try_on(probes)
            wrong = self._function(probes).any(axis=0) & ~bind.layout.floats()
            if wrong.any():
                name = bind.layout.column_name(int(wrong.argmax()))
                raise InputError(
                    f"the vector field moves {name}, which start gives as a whole number; "
                    "start it as a float"
                )
            self._clock = np.eye(1, bind.layout.size, bind.layout.size - 1)
        else:
            self._function = bind.step(step, takes)
            self._function.try_on(probes, dt, *self._seeds(probes))
            self.is_fixed = takes.second is None or self._ignores_dt(probes)

    def step(
        self,
        rows: Array,
        dt: float,
        seeds: Array | None = None,
        push: Array | None = None,
        *,
        symmetric: bool = False,
    ) -> Array:
        """Return the rows a step later, during which a constant `push` adds to dx/dt."""
        if self.has_field:
            field = self._field if push is None else lambda x: self._field(x) + push
            moved = calculus.runge_kutta(field, rows, dt)
        else:
            arguments = (dt, seeds) if self.is_random else (dt,)
            if push is None:
                moved = self._function(rows, *arguments)
            elif symmetric:
                moved = self._function(rows + dt / 2 * push, *arguments) + dt / 2 * push
            else:
                moved = self._function(rows, *arguments) + dt * push
        if not self.is_timed:
            return moved
        # Counting the steps keeps rounding from adding up in the time.
        xp = namespace(rows)
        return xp.concatenate([moved[:, :-1], (xp.round(rows[:, -1:] / dt) + 1) * dt], axis=1)

    def velocity(self, rows: Array) -> Array:
        """Return dx/dt as the time step resolves it, which leaves out what a stepper steps over."""
        if self.has_field:
            return self._field(rows)
        return (self.step(rows, self.dt, *self._seeds(rows)) - rows) / self.dt

    def marks(self, probes: Array) -> Array:
        """Return values that tell this motion from another. Stored files depend on them."""
        if self.has_field:
            return self._function(probes).copy()
        if self.is_random or self.is_timed:
            return self.step(probes, self.dt, np.arange(1.0, len(probes) + 1)) - probes
        try:
            return calculus.velocity_of(self._function, self.dt, probes)
        except Exception:  # a fixed step may refuse another dt in any way
            return np.zeros_like(probes)

    def _field(self, rows: Array) -> Array:
        return self._function(rows) + self._clock if self.is_timed else self._function(rows)

    def _seeds(self, rows: Array) -> tuple[Array, ...]:
        return (Noise(0, 0, len(rows)).kicks(0, 1)[:, 0],) if self.is_random else ()

    @np.errstate(all="ignore")
    def _ignores_dt(self, probes: Array) -> bool:
        whole = self._function(probes, self.dt, *self._seeds(probes)).copy()
        try:
            return np.array_equal(whole, self._function(probes, self.dt / 2, *self._seeds(probes)))
        except Exception:  # as above
            return True


def takes_length(bind: Binder, step: Any, dt: float, probes: Array) -> bool:
    """Say whether a step's second argument is its length, whatever that parameter is called."""
    function = bind.step(step)
    with np.errstate(all="ignore"):
        rows = function(probes, dt).copy()
        short, whole = (np.abs(function(rows, k * dt) - rows).mean() for k in (_INSTANT, 1))
    return bool(short < 0.01 * whole)
