"""Gives up the part of a target that the model cannot hold.

An unstable column mixes away whatever pushes it, so its miss stays while its tendency winds up.
Those pushes cancel, and an ocean tips under them once it runs free. So the tuning begins anew,
toward the state that the model did hold. A field does so as a whole: of two pushes that cancel,
one alone is far worse than both.
"""

from dataclasses import replace
from typing import Any

from leastbias._methods.forcing.averaging import running_mean
from leastbias._methods.forcing.fields.field import Field, LevelSums
from leastbias._methods.forcing.schedule import RAMP

# Tuning segments that are past the first rush, and whose restraint still stills the weather.
STILL = range(2, 5)
_STAYS = 0.75, 1.5  # of their miss. It falls in a stiff model, and grows as the weather returns
_ANSWERED = 0.8  # of the uncorrected error. A model that leaves more may not add the forcing
_STALLED = 0.7  # of the first tuning segment's error


def watched(field: Field, misses: Any, number: int) -> Field:
    """Take in a tuning segment. After the ramp, only a field that winds up keeps its `stuck`."""
    if number in STILL and 0 < field.relaxed < _ANSWERED * field.uncorrected:
        stuck, count = field.empty(), STILL.index(number)
        for block in field.blocks():
            stuck[block.index] = running_mean(block["stuck"], count, block.excess(misses))
        return field.with_arrays({"stuck": stuck})
    # Each later segment must show that miss again, since in a few cells one may do so by chance.
    if "stuck" in field.arrays and number <= RAMP and not _is_stuck(field, misses, number):
        return field.with_arrays({}, "stuck")
    return field


def begun_anew(field: Field) -> Field:
    """Return a forced field as it was before its tuning, but for what it gives up."""
    yielded = {"yielded": field.arrays["stuck"]} if "stuck" in field.arrays else {}
    dropped = "stuck", "tendency", "last", "boost", "average", "held"
    return replace(field.with_arrays(yielded, *dropped), trust=(1.0,), averaged=0)


def _is_stuck(field: Field, misses: Any, number: int) -> bool:
    sums = LevelSums(field.grid)
    for block in field.blocks():
        miss, stuck = block.excess(misses) / field.relaxed, block["stuck"] / field.relaxed
        # Few cells are stuck, so the largest misses count most.
        weights = block.weights * stuck**2
        pairs = {"stuck": (weights, stuck, stuck), "overlap": (weights, stuck, miss)}
        sums.add(block.index, weight=block.weights, miss=(block.weights, miss, miss), **pairs)
    mean = sums.means(field.forced_levels)
    least, most = (share * mean["stuck"] for share in _STAYS)
    return least < mean["overlap"] < most and (number < RAMP or mean["miss"] > _STALLED**2)
