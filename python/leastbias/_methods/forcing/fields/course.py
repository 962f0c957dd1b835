"""What the course of a fit shows: whether the model answers, and whether it has settled.

Each segment's miss and forcing are projected on the uncorrected miss. That pattern is known before
any of them, so its noise is not theirs, and a few numbers serve a field of any size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leastbias._methods.forcing import drift
from leastbias._methods.forcing.fields.field import Field
from leastbias._methods.forcing.fields.misses import Summary
from leastbias._methods.forcing.verdict import TOLERANCE, critical
from leastbias._support.checks import Array

_STAYS, _ALIKE = 0.7, 0.3  # of the uncorrected miss: in size, and along it
_GROWING, _GROWTH = 4, 3.0  # segments, and the factor over them
_PATIENCE = 4  # segments, in which a tendency alone is too weak for a quick model
_RUSHED = 3  # tuning segments, in which the model is still on its way to the target
_FEWEST_FOR_TREND = 6
_MIXED = 1.5  # by which a secant overrates the damping, if some cells are slow
_CLEAR = 3.0  # times the noise
_CALMER = 2.0
_FALSE_TRENDS, _FALSE_CURVES = 0.01, 0.05
_NEGLIGIBLE = 0.003  # of the tendency, over the whole fit
_WHITE = 0.3  # segments: the correlation time of what the model needs


class Need(NamedTuple):
    """The trend of the tendency that the model needs, in shares of the frozen one."""

    change: float
    hidden: float  # the most that noise could hide of that
    is_settled: bool


def unanswered(
    field: Field, tuned: Sequence[Summary], *, is_relaxed: bool, fields: int
) -> str | None:
    """Return what is wrong, if the latest tuning segments show that the forcing does no good."""
    kept = np.array([one.kept for one in tuned])
    latest = kept[-_GROWING:]
    if (
        len(latest) == _GROWING
        and (np.diff(latest) > 0).all()
        and latest[-1] > _GROWTH * max(latest[0], 1)
        and tuned[-1].error > TOLERANCE * field.extent.scale
    ):
        return (
            f"The forcing drives {field.name} away from the observed mean; make sure that the "
            "model adds the tendency with the right sign."
        )
    for count in range(2, len(tuned) + 1 - _PATIENCE * (not is_relaxed)):
        shares, left = kept[-count:], [one.left for one in tuned[-count:]]
        noise = critical(fields, count - 1) * shares.std(ddof=1) / count**0.5
        if shares.mean() > max(_ALIKE, noise) and np.median(left) > _STAYS:
            return (
                f"{field.name} does not answer the forcing, and keeps {np.median(left):.0%} of its "
                "error; make sure that the model adds all of it, with the right sign and in the "
                "same unit of time, and that land has no weight. If so, the model is too quick for "
                "its noise, and needs more segments."
            )
    return None


def need(field: Field, forced: Sequence[Summary], *, tendency: float, fields: int) -> Need | None:
    """Return how the tendency that the model needs trends, as it does over a slow reservoir.

    `forced` has the segments since the tuning began. `tendency` is the frozen one's size, per
    segment, over that of the uncorrected miss.
    """
    pushed, kept = np.transpose([(one.pushed, one.kept) for one in forced[_RUSHED - 1 :]])
    if len(kept) <= _FEWEST_FOR_TREND or not tendency:
        return None
    # What was added, what the miss would have taken, and what its change left unbalanced.
    damping = max(pushed[-1] / max(1 - kept[-field.free :].mean(), _ALIKE), np.mean(field.damping))
    needed = (pushed[1:] + damping * kept[1:] + np.diff(kept) - pushed[-1]) / tendency
    whole = _need_of(needed, fields)
    # The swings of a far start would hide a trend.
    late = _need_of(needed[-max(len(needed) // 2, _FEWEST_FOR_TREND) :], fields)
    return late if late.hidden < whole.hidden / _CALMER else whole


def _need_of(series: Array, fields: int) -> Need:
    (change,), noise = drift.trend(series[:, None], np.array([_WHITE]))
    (error,), (freedom,) = noise.errors, noise.freedom
    to_come = drift.yet_to_come(series, error)
    is_minor = to_come is not None and abs(series[-2:].mean() + to_come) < TOLERANCE
    hidden = float(critical(fields, freedom, _FALSE_TRENDS) * error)
    return Need(abs(change), hidden, is_minor or abs(change) <= max(hidden, _NEGLIGIBLE))


def own_bias(forced: Sequence[Summary], free: int, noise: float) -> float:
    """Return the most of the uncorrected miss that is the model's bias, and not a far start.

    A tuning segment has forgotten the start, so its secant with the free ones gives the damping
    that the frozen tendency works against. `noise` is over the uncorrected miss.
    """
    pushed, kept = forced[-1].pushed, float(np.mean([one.kept for one in forced[-free:]]))
    first, middle, shares = forced[0], forced[(len(forced) - free) // 2], [1.0]
    # In a slow model the first push exceeds the last, and the start is a part of its bias.
    if pushed > first.pushed > 0:
        response = max(first.kept - kept, 0) + noise
        shares.append(abs(kept) + pushed * response / (pushed - first.pushed))
    response, step = middle.kept - kept, pushed - middle.pushed
    if response * step > 0 and abs(response) > _CLEAR * noise:  # it was still on its way
        shares.append(abs(kept + pushed * response / step))
    return float(min(_MIXED * min(shares), 1))


def lasting(free: Sequence[Summary]) -> float | None:
    """Return the share of the uncorrected miss at which the free segments are seen to level off."""
    kept = np.array([one.kept for one in free])
    # Third differences hardly see a slow curve. They have 20 times the variance, and second ones 6.
    if not len(jitter := np.diff(kept, 3)):
        return None
    error = np.sqrt(np.mean(jitter**2) * 6 / 20 / (len(kept) // 3))
    widened = error * critical(1, len(jitter), _FALSE_CURVES) / critical(1, np.inf, _FALSE_CURVES)
    to_come = drift.yet_to_come(kept, float(widened))
    return None if to_come is None else abs(kept[-1] + to_come)
