"""What a segment's misses do to a field's fit. Time is counted in segments."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing import gains
from leastbias._methods.forcing.averaging import Trend, lags, running_mean
from leastbias._methods.forcing.fields import months
from leastbias._methods.forcing.fields.field import Block, Field, LevelSums
from leastbias._methods.forcing.schedule import RAMP
from leastbias._support.checks import Array

# With no relaxation: the first tendency and the later pull, over the miss. The damping cannot be
# told from a drift at first, so its estimate may only grow by steps.
_FIRST_PULL, _PULL = 2.0, 0.5
_DAMPING_GROWTH, _FIRST_DAMPING = 3.0, 0.5
_SECANTS = 3  # segments; in later ones a windup would pass for damping


class Tuning(NamedTuple):
    """What one tuning segment ran under, and what its review is to do."""

    rate: float  # 0 for the form that has no relaxation
    steps: float
    years: int
    number: int  # 1 for the first tuning segment
    is_early: bool  # so that the average may yet start afresh


def started(field: Field, misses: Any, *, is_relaxed: bool) -> Field:
    """Take in the uncorrected segment."""
    field = field.with_arrays({"before": misses})
    if is_relaxed or not field.forced_levels.any():
        return field
    tendency = field.empty()
    for block in field.blocks():
        tendency[block.index] = _FIRST_PULL * block.region * block.excess(misses)
    return field.with_arrays({"tendency": tendency})


def tuned(field: Field, misses: Any, tuning: Tuning) -> Field:
    """Return the field with the next tendency, and with one more estimate in its average."""
    field, is_stalled = _with_gains(field, misses, tuning)
    # Noise and windup also lead the tendency away from its average, and are best averaged out.
    may_lag = tuning.is_early and field.averaged and not is_stalled
    new = {name: field.empty() for name in ("tendency", "last", "average", "held")}
    new["boost"], sums = field.empty(np.float32), LevelSums(field.grid)
    for block in field.blocks():
        miss, last = block.excess(misses), _last(field, block)
        boost = gains.boost(block["boost"], miss, last) if "last" in field.arrays else 1.0
        # What the model would take to lose this miss at once: against its damping, and to follow
        # the months.
        damping, trust = block.by_level(field.damping), block.by_level(field.trust)
        needed = damping * boost * miss
        if field.grid.is_monthly:
            needed += tuning.years * months.slope(miss)
        needed *= trust
        # A change in the miss is a tendency that the forcing failed to balance.
        if tuning.rate:
            end = gains.at_end(miss, last, tuning.rate * block["region"] + damping)
            tendency = _applied(block, miss, tuning) + block["region"] * needed
            estimate = tendency + block["region"] * (end - last)
        else:
            end, applied = miss, (block["tendency"] + block["earlier"]) / 2
            change, pull = (_trusted_cycle(v, trust) for v in (end - last, _PULL * miss))
            estimate = applied + block["region"] * (needed + change)
            tendency = estimate + block["region"] * pull
        scale = np.maximum(np.abs(block.before), field.uncorrected)
        limit = gains.limit(scale, damping, cycles=tuning.years)
        tendency, estimate = (block.used(v.clip(-limit, limit)) for v in (tendency, estimate))
        values = {
            "tendency": tendency,
            "last": end,
            "boost": boost,
            "average": running_mean(block["average"], field.averaged, estimate),
            "held": running_mean(block["held"], field.averaged, miss + block["yielded"]),
        }
        for name, value in values.items():
            new[name][block.index] = value
        if may_lag:
            errors = {name: estimate - block[name] for name in ("average", "tendency")}
            sums.add(block.index, **{k: (block.weights, v, v) for k, v in errors.items()})
    restarts = (tuning.is_early and tuning.number == 1) or (
        may_lag and lags(sums["average"].sum(), sums["tendency"].sum())
    )
    field = replace(field, averaged=0 if restarts else field.averaged + 1)
    earlier = {} if tuning.rate else {"earlier": field.arrays["tendency"]}
    return field.with_arrays(new | earlier, "earlier")


def frozen(field: Field) -> Field:
    return field.with_arrays(
        {"tendency": field.arrays["average"]}, "average", "boost", "earlier", "last"
    )


def thawed(field: Field) -> Field:
    """Return a field ready for more tuning, with its frozen tendency as the average so far."""
    # A slow model's drift in the free segments is undone later, so they count too.
    field, last = replace(field, free=0, averaged=field.averaged + field.free), field.empty()
    field = replace(field, weather=field.weather[:1])
    if not field.forced_levels.any():
        return field.with_arrays({}, *Trend._fields)
    for block in field.blocks():
        last[block.index] = block["mean"] - block.kept
    tendency = field.arrays["tendency"]
    arrays = {"average": tendency, "earlier": tendency, "last": last}
    return field.with_arrays(arrays, *Trend._fields)


def confirmed(field: Field, misses: Any) -> Field:
    """Take in a free segment."""
    # Squares need more range than single precision has.
    new = {name: field.empty(float if name == "squares" else None) for name in Trend._fields}
    for block in field.blocks():
        trend = trend_in(block).added(field.free, block.used(block.of(misses)))
        for name, values in trend._asdict().items():
            new[name][block.index] = values
    return replace(field.with_arrays(new), free=field.free + 1)


def trend_in(block: Block) -> Trend:
    return Trend(*(block[name] for name in Trend._fields))


def _with_gains(field: Field, misses: Any, tuning: Tuning) -> tuple[Field, bool]:
    """Return the field with its new damping and trust, and whether its fit has stalled."""
    sums, is_secant = LevelSums(field.grid), tuning.number <= _SECANTS or not tuning.rate
    for block in field.blocks():
        miss, last = block.excess(misses), _last(field, block)
        applied, weights = _applied(block, miss, tuning), block.weights
        pairs = {"overlap": (miss, last), "last": (last, last), "miss": (miss, miss)}
        if is_secant:
            response = block.before - block.kept - miss
            pairs |= {
                "along": (applied, response),
                "applied": (applied, applied),
                "response": (response, response),
            }
        sums.add(block.index, weight=weights, **{k: (weights, *v) for k, v in pairs.items()})
    forced = field.forced_levels
    damping, trust = (np.broadcast_to(v, forced.shape) for v in (field.damping, field.trust))
    if is_secant:
        most = np.inf if tuning.rate else _DAMPING_GROWTH * damping + _FIRST_DAMPING
        found = gains.damping(*(forced * sums[name] for name in ("along", "applied", "response")))
        damping = np.minimum(found, np.minimum(most, tuning.steps))
    if "last" in field.arrays:
        last = np.where(sums["last"] > 0, sums["last"], np.inf)
        # Only the months can resonate with a wave, which grows without changing its sign.
        growth = sums["miss"] / last * field.grid.is_monthly
        trust = gains.trust(trust, sums["overlap"] / last, growth)
    error = sums.mean("miss", forced) ** 0.5
    field = replace(field, relaxed=error) if tuning.number == 1 else field
    can_stall = bool(tuning.rate) and not field.grid.is_monthly  # months need their gain to the end
    is_stalled = can_stall and gains.has_stalled(error, field.relaxed)
    if tuning.number >= RAMP:
        trust = gains.earned(trust, is_stalled=is_stalled)
    return replace(field, damping=tuple(damping.tolist()), trust=tuple(trust.tolist())), is_stalled


def _trusted_cycle(step: Array, trust: Array) -> Array:
    """A slow model answers a cycle a quarter of a year late, so a steady pull would drive it up."""
    yearly = step.mean(axis=0)
    return yearly + trust * (step - yearly)


def _last(field: Field, block: Block) -> Array:
    return block["last"] if "last" in field.arrays else block.before - block.allowance


def _applied(block: Block, miss: Array, tuning: Tuning) -> Array:
    """Return the mean of all that the model added in a segment."""
    return block["tendency"] + tuning.rate * block["region"] * miss
