"""A segment's misses, and the refusal of means that cannot be a sound run's."""

import functools
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.fields import files, units
from leastbias._methods.forcing.fields.field import Block, Field, LevelSums, Role
from leastbias._methods.forcing.verdict import in_other_units
from leastbias.errors import InputError

_FIRST_MISS = 300.0  # times the largest observed value
_JUMP = 10.0  # times the largest error so far
_SETTLED = 1e-4  # of the uncorrected error, below which the forcing hardly changes
_UNIFORM = 0.99  # of the error, which is then an offset
_MOST_LAND = 0.5  # of the observed cells, which the model may lack


class Summary(NamedTuple):
    """Of a field's misses in one segment."""

    error: float  # their root mean square
    bias: float  # the model's mean less the observed one
    largest: float
    mark: float  # a sum that tells these misses from any others
    is_met: bool  # so nearly that the forcing will hardly change
    land: int  # the observed cells that the model lacks
    # Over the uncorrected miss. Both are without what sigma or a region's edge leaves.
    left: float  # the size of this one
    kept: float  # its projection on that
    pushed: float  # the projection of all that the model added, per segment


def misses_of(
    field: Field, mean: Any, past: list[Summary], rate: float
) -> tuple[Field, Any, Summary]:
    """Return the observed mean less the model's, which is NaN where the fit leaves a cell out.

    `past` has the earlier segments, and `rate` is this one's restraint. The field comes back with
    what it must keep of the mean.
    """
    misses, sums, largest, mark, land = field.empty(), LevelSums(field.grid), 0.0, 0.0, 0
    own = {"own": field.empty()} if field.extent.has_gaps and field.role == Role.FORCED else {}
    (most_error, bound), is_blank = _bounds(field, past), True
    for block in field.blocks():
        values = files.without_fills(block.of(mean))
        miss = block["observed"] - values
        is_blank = is_blank and not np.nan_to_num(values).any()
        is_lacking = block.is_used & np.isnan(miss)
        known = np.where(block.is_used & ~is_lacking, miss, 0.0)
        largest = max(largest, known.max(), -known.min())
        if field.role == Role.OTHER:
            known = miss = np.nan_to_num(known, posinf=0, neginf=0)
        elif largest > bound or largest == np.inf:
            raise _blown_up(field, block, values, np.abs(known) == largest, past)
        elif is_lacking.any():
            if past:
                raise _blown_up(field, block, values, is_lacking, past)
            land += int(is_lacking.sum())
        misses[block.index] = miss
        if own:
            own["own"][block.index] = np.where(np.isfinite(values), values, field.extent.mean)
        weights = block.weights * ~is_lacking
        weighted = weights * known
        sums.add(block.index, weight=weights, bias=weighted, squares=(weighted, known))
        excess = known - block.allowance if past else known
        first = weights * (bias := block.before - block.allowance if past else known)
        sums.add(block.index, excess=(weights, excess, excess), first=(first, bias))
        steady = block["tendency"] - rate * block["yielded"]
        sums.add(block.index, kept=(first, excess), pushed=(first, steady))
        mark += float(np.abs(known).ravel() @ _marks(known.size) + 2**0.5 * known.sum())
    if land > _MOST_LAND * field.extent.cells:
        raise InputError(
            f"the model's {field.name!r} is missing in {land:,} of the {field.extent.cells:,} "
            "observed cells, so the model blew up. If they are land, give them no weight"
        )
    levels = field.forced_levels if field.role == Role.FORCED else ...
    error, bias = sums.mean("squares", levels) ** 0.5, -sums.mean("bias", levels)
    # A job that dies may leave a file of zeros.
    if past and error > (2 * max(one.error for one in past) if is_blank else most_error):
        raise InputError(
            f"the model blew up: the error of its {field.name!r} is {error:.3g}, and was "
            f"never above {max(one.error for one in past):.3g}. {_advice(past)}"
        )
    if not past:
        _require_same_units(field, error, bias)
    least = max(_SETTLED * field.uncorrected, field.extent.rounding)
    is_met = field.role != Role.FORCED or sums.mean("excess", levels) ** 0.5 <= least
    size = sums.mean("first", levels)
    size = size if size > field.extent.rounding**2 else np.inf
    left, kept, pushed = (sums.mean(name, levels) / size for name in ("excess", "kept", "pushed"))
    course = left**0.5, kept, pushed + rate * kept
    summary = Summary(error, bias, float(largest), mark, is_met, land, *course)
    return field.with_arrays(own), misses, summary


def _require_same_units(field: Field, error: float, bias: float) -> None:
    """Files often give no units, or wrong ones, and a fit would close even a gap of 273."""
    own, mean = field.attrs.get("units"), np.array([field.extent.mean])
    is_temperature = units.are_alike(own, "K") or units.are_alike(own, "degC")
    hint = in_other_units(mean, mean + bias)
    if hint and is_temperature and abs(bias) > _UNIFORM * error:
        raise InputError(f"{field.name!r} misses by {abs(bias):.0f}: {hint}; convert one")


def _bounds(field: Field, past: list[Summary]) -> tuple[float, float]:
    """Return the error, and the miss in one cell, beyond which a model has blown up."""
    extent = field.extent
    if not past:
        return np.inf, _FIRST_MISS * extent.largest or np.inf
    jump = _JUMP * (1 + (10 / extent.cells) ** 2)  # a few cells may all miss little by chance
    error, largest = (max(getattr(one, k) for one in past) for k in ("error", "largest"))
    return jump * error + extent.scale, 3 * (jump * largest + extent.scale)


@functools.lru_cache(4)
def _marks(size: int) -> np.ndarray:
    return 2 + np.cos(np.arange(size))


def _advice(past: list[Summary]) -> str:
    doubt = (
        "it adds the forcing with the right sign, and in the same unit of time"
        if past
        else "it has the observed units"
    )
    return f"The fit is as it was. If the model itself is sound, make sure that {doubt}"


def _blown_up(
    field: Field, block: Block, values: np.ndarray, where: np.ndarray, past: list[Summary]
) -> InputError:
    cell = where.argmax()
    return InputError(
        f"the model blew up: its {field.name!r} is {values.flat[cell]:g} at {block.place(cell)}, "
        f"where the observed mean is {block['observed'].flat[cell]:g}. {_advice(past)}"
    )
