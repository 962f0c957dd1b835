"""The user's time. Given `t`, a step lasts as long as `t` says, and otherwise dt."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.functions.libraries import library_of
from leastbias.errors import InputError

_ROUNDING = 1e-3  # of dt, by which the stages of a stepper that share a time may differ
_WRAPPED = 2.0  # times dt: the longest step across the end of a year


@dataclass(frozen=True)
class Timing:
    dt: float
    period: float  # of the year, or 0
    longest: float  # step, beyond which the clock must have jumped


class Clock(NamedTuple):
    """Its numbers are Python's in a loop of Python, and are traced in a compiled one."""

    steps: Any  # of this segment
    step: Any  # the length of the last
    began: Any = math.nan  # the t before this segment's first step, once any t was given
    last: Any = math.nan
    jump: Any = 0.0  # any change of t that cannot be a step

    def ticked(self, t: Any, timing: Timing) -> "Clock":
        dt, steps = timing.dt, self.steps + 1
        if t is None:
            return Clock(steps, dt, self.began, self.last + dt, self.jump)
        where = _where if type(t) is type(self.last) is float else _traced(t, self.last).where
        is_first, t = self.last != self.last, t + 0.0
        change = step = where(is_first, dt, t - self.last)
        is_back = change < -_ROUNDING * dt
        if timing.period:  # t may count from the start of each year
            is_new_year = is_back & (change % timing.period <= _WRAPPED * dt)
            step, is_back = (
                where(is_new_year, change % timing.period, change),
                is_back ^ is_new_year,
            )
        return Clock(
            steps,
            where(step > _ROUNDING * dt, step, 0.0),
            where(is_first, t - steps * dt, self.began + (change - step)),
            t,
            where(is_back | (step > timing.longest) | (t != t), change, self.jump),
        )

    def elapsed(self, dt: float) -> float:
        return self.steps * dt if math.isnan(self.last) else self.last - self.began

    def require_steady(self, timing: Timing) -> None:
        if self.jump == 0:
            return
        remedy = (
            "Give a t that carries on across restarts, and call update only for steps that are kept"
            if self.jump < 0
            else "Give t in the unit of dt, at every step"
        )
        raise InputError(
            f"t jumped by {self.jump:.6g} from one step to the next, where dt is {timing.dt:.6g}. "
            f"{remedy}. The correction is as it was before"
        )


def checked_time(t: Any, *, for_each_member: bool = False) -> Any:
    """Return None, a float, numbers that JAX is tracing, or if allowed an array of floats."""
    if t is None or (type(t) is float and math.isfinite(t)):
        return t
    library = library_of(t)
    if library.is_traced(t):
        times = t
    elif isinstance(t, numbers.Real) and not isinstance(t, np.timedelta64):
        times = np.asarray(float(t))
    elif (times := library.on_host(t)).dtype.kind not in "iuf":
        raise InputError(
            f"t must be a number in the unit of dt, such as the days since the first of January, "
            f"not {t!r}"
        )
    if times.size > 1 and not for_each_member:
        if library.is_traced(t) or np.ptp(times):
            raise InputError(
                f"t must be one number, since the members share a clock, but it has the shape "
                f"{times.shape}; leastbias.correct runs members at dates of their own"
            )
        times = times.flat[0]
    if library.is_traced(t):
        return times.reshape(()) if times.size == 1 else times
    if not np.isfinite(times).all():
        raise InputError(f"t must be finite, not {t!r}")
    return float(times.flat[0]) if times.size == 1 else times.astype(float).ravel()


def date_in(period: float, t: Any) -> Any:
    """Return the time since the last whole period. A whole number loses no digit on the way."""
    if type(t) is not float and getattr(t, "dtype", np.dtype(float)).kind in "iu":
        whole = period.as_integer_ratio()[0]  # the shortest such time that is whole
        t = t % whole if whole <= np.iinfo(t.dtype).max else t
    return t % period


def _where(condition: bool, first: float, second: float) -> float:
    return first if condition else second


def _traced(*values: Any) -> Any:
    return next(library_of(value).xp for value in values if type(value) is not float)
