"""Targets that change with time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from leastbias._observables.definitions import ObservableSet, numbers_by_name
from leastbias._support import checks
from leastbias._support.checks import Array, Variables
from leastbias.errors import InputError


class RunningMean:
    """The mean of all that a time series has shown so far, as a function of time.

    Args:
        times: increasing times (time,). The function's clock starts from 0 at the first.
        series: each observable's values at those times, as (time,) or (member, time). A DataFrame
            serves.

    Raises:
        InputError: the times do not increase, or do not match the series.

    >>> RunningMean([10, 11, 12], {"H": [1, 2, 6]})(1.5)
    {'H': 1.5}
    """

    time_scale: float | None = None

    def __init__(self, times: Any, series: Any) -> None:
        self.times = checks.finite_array("times", times).copy()
        if self.times.ndim != 1 or not self.times.size:
            raise InputError(f"times must be a flat list, not of shape {self.times.shape}")
        if (backward := np.diff(self.times) <= 0).any():
            index = backward.argmax()
            raise InputError(
                f"times must increase, but {self.times[index + 1]:g} follows {self.times[index]:g}"
            )
        if not hasattr(series, "items") or not len(series.keys()):
            raise InputError("series must map observables to their values, as in {'H': [0.1, 0.2]}")
        self.series = {name: self._column(name, values) for name, values in series.items()}
        self._elapsed = self.times - self.times[0]
        self._means = self._averaged(np.column_stack(list(self.series.values())))

    def __call__(self, time: float) -> dict[str, float]:
        # A value counts at its own time, even if rounding puts that a little later.
        reached = checks.positive("time", time, or_zero=True) + 1e-12 * (time + abs(self.times[0]))
        latest = np.searchsorted(self._elapsed, reached, side="right") - 1
        return dict(zip(self.series, self._means[latest].tolist(), strict=True))

    def _column(self, name: str, values: Any) -> Array:
        column = checks.finite_array(f"series[{name!r}]", values)
        if column.ndim not in (1, 2) or column.shape[-1] != len(self.times) or not column.size:
            raise InputError(
                f"series[{name!r}] has the shape {column.shape}, but there are {len(self.times)} "
                "times; give (time,) or (member, time)"
            )
        return np.atleast_2d(column).mean(axis=0)

    def _averaged(self, values: Array) -> Array:
        return np.cumsum(values, axis=0) / np.arange(1, len(values) + 1)[:, None]


class LocalMean(RunningMean):
    """Like `RunningMean`, but a value of age a has the weight exp(−a / time_scale).

    Args:
        times: increasing times (time,). The function's clock starts from 0 at the first.
        series: each observable's values at those times, as (time,) or (member, time). A DataFrame
            serves.
        time_scale: the time in which the past is forgotten.

    Raises:
        InputError: the times do not increase, or do not match the series.
    """

    time_scale: float

    def __init__(self, times: Any, series: Any, *, time_scale: float) -> None:
        self.time_scale = checks.positive("time_scale", time_scale)
        super().__init__(times, series)

    def _averaged(self, values: Array) -> Array:
        means, total = values.copy(), 1.0
        for index, decay in enumerate(np.exp(-np.diff(self.times) / self.time_scale).tolist(), 1):
            total = total * decay + 1
            means[index] = means[index - 1] + (values[index] - means[index - 1]) / total
        return means


def as_function(observed: Any) -> Callable[[float], Mapping[str, float]]:
    """Return any of the forms of a target as a function of time."""
    if callable(observed):
        return observed
    if not hasattr(observed, "items"):
        raise InputError(
            "observed must map observables to means, as in {'H': 0.1}, or be a function of time "
            f"that returns such a mapping, a RunningMean or a LocalMean; not {observed!r}"
        )
    entries = dict(observed.items())
    return lambda time: {k: v(time) if callable(v) else v for k, v in entries.items()}


def describe(observed: Any) -> dict[str, Any]:
    """Return what a file's settings say of a target."""
    if isinstance(observed, RunningMean):
        return {"type": "series", "time_scale": observed.time_scale}
    if callable(observed) or any(callable(value) for _, value in observed.items()):
        return {"type": "function"}
    return {"type": "constant", "means": numbers_by_name("observed", observed)}


def coordinates(observed: Any) -> Variables:
    """Return the time series behind a target, if it has one, for the result to hold."""
    if not isinstance(observed, RunningMean):
        return {}
    return {
        "series_time": (("series_time",), observed.times),
        "series": (("series_time", "observable"), np.column_stack(list(observed.series.values()))),
    }


def restored(
    stored: xr.Dataset, description: Mapping[str, Any], given: Any, vocabulary: ObservableSet
) -> Any:
    """Return the target of a stored run. `given` is the user's function, if it had one."""
    names = stored["observable"].to_numpy().tolist()
    if description["type"] == "function":
        if given is None:
            raise InputError(
                "this run's target is a Python function, which a file does not hold; pass it "
                "again, as leastbias.resume(path, observed=...)"
            )
        function = as_function(given)
        time, last = float(stored["time"][-1]), stored["target"][-1].to_numpy().tolist()
        now = vocabulary.numbers("observed", function(time))
        if now.keys() != set(names) or not np.allclose([now[k] for k in names], last, 1e-9, 0):
            raise InputError(
                f"observed is not this run's target: at time {time:g} it gives {now}, but the "
                f"run had {dict(zip(names, last, strict=True))}"
            )
        return given
    if given is not None:
        raise InputError("the file holds this run's target; leave observed= out")
    if description["type"] == "constant":
        return description["means"]
    series = dict(zip(names, stored["series"].to_numpy().T, strict=True))
    if description["time_scale"] is None:
        return RunningMean(stored["series_time"], series)
    return LocalMean(stored["series_time"], series, time_scale=description["time_scale"])
