"""What a segment's records show beyond their mean: how much they vary, and their signs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._methods.forcing.fields import files
from leastbias._methods.forcing.fields.field import Field, LevelSums, Weather
from leastbias._methods.forcing.fields.output import Output

_FEWEST_VALUES = 8  # fewer may all have one sign by chance


def weather_of(field: Field, mean: Any, output: Output) -> Weather:
    """Signs count wherever the model has a value, observed or not."""
    records, least = output.records_in_mean(field), field.extent.rounding
    signs = (lambda x: x < -least), (lambda x: x > least)
    if records > 1:
        squares, *shares = (output.mean_of(field, f) for f in (np.square, *signs))
    sums, cells, counts = LevelSums(field.grid), 0, np.zeros(2)
    for block in field.blocks():
        values = files.without_fills(block.of(mean))
        is_known = np.isfinite(values)
        cells += int(is_known.sum())
        if records > 1:
            counts += [block.of(share)[is_known].sum() for share in shares]
            variance = np.where(is_known, block.of(squares), 0) - np.where(is_known, values, 0) ** 2
            weights = block.weights * is_known
            sums.add(block.index, weight=weights, variance=(weights, variance.clip(0)))
        else:
            counts += [sign(values).sum() for sign in signs]
        if not field.weather:  # the model alone keeps no sign that the observations lack
            counts += [sign(block["observed"]).sum() for sign in signs]
    negative, positive = counts / cells if cells * records >= _FEWEST_VALUES else (1, 1)
    variance = sums.mean("variance") if records > 1 and cells else 0.0
    return Weather(variance if variance > least**2 else 0.0, float(negative), float(positive))


def variability(weather: Sequence[Weather]) -> float:
    """Return the standard deviation in time of the free segments, over that of the first."""
    first, *free = (one.variance for one in weather)
    return float(np.mean(free) / first) ** 0.5 if first else np.nan


def lost_sign(weather: Sequence[Weather]) -> tuple[str, list[float]] | None:
    """Return a sign that only the corrected model has, and its share of each free segment."""
    first, *free = weather
    for sign, other in ("negative", "positive"), ("positive", "negative"):
        shares = [getattr(one, sign) for one in free]
        if not getattr(first, sign) and getattr(first, other) and any(shares):
            return sign, shares
    return None
