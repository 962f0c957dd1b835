"""Whether the means answered the push, and whether that answer has settled.

A push at the rate Gθ promises a shift of τGθ, which arrives in the time τ.
"""

from collections.abc import Iterator

import numpy as np

from leastbias._methods.forcing import drift, verdict
from leastbias._methods.forcing.online.law.patterns import stems_of
from leastbias._methods.forcing.online.review.frozen import Frozen
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._support.checks import Array

_LEAST_SHARE = 0.35  # of the promised shift, that a mean is taken to make unless it shows less
_EVIDENT = 3.5  # standard errors; θ sums the misses, which alone feigns a response of 1.5
_CLEAR_SHIFT = 5.0  # standard errors, so that the response is known to a fifth
_STRONGEST = 1.5  # times the promised shift, beyond which a far start must have swollen the miss
# A slow reservoir adds to the push that fills it, and hides in the noise. That one way of drifting
# gets nearly all the false alarms that a verdict can afford.
_CHANCE_OF_A_RESERVOIR = 0.03
_LEAST_GROWTH = 0.02  # of the shift
_DURATIONS = 10  # for which a drift is taken to go on
_NIL = 3.0  # standard errors


def promised_shifts(tuning: Tuning) -> Array:
    """Return (segment, mean)."""
    assert tuning.controller and tuning.coupling
    record, times = tuning.record, tuning.controller.response_times
    rates = tuning.coupling.rates(record.multipliers[: record.count])
    shifts, arrived = -tuning.controller.signs * times * rates, 0.0
    for row, length in enumerate(record.lengths[: record.count]):
        left = (arrived - shifts[row]) * (1 - np.exp(-length / times))
        arrived, shifts[row] = arrived - left, shifts[row] + left * times / length
    return shifts


def unmoved(tuning: Tuning, noise: Array) -> np.ndarray:
    """Return a mask of the means of each observable that is seen not to follow θ.

    The misses are regressed on a θ that is older than their `noise`, which is that of a segment.
    """
    assert tuning.controller
    record, shifts = tuning.record, promised_shifts(tuning)
    time = float(np.median(tuning.controller.correlation_times)) / tuning.timetable.length
    rows = np.arange(tuning.uncorrected.start, record.count)
    older = shifts[np.maximum(rows - 1 - min(round(2 * time), len(rows) // 8), 0)]
    per_noise = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    older = (older - older.mean(axis=0)) * per_noise
    made, promised = ((older * one[rows]).sum(0) * per_noise for one in (record.misses, shifts))
    squares = (older**2).sum(axis=0)
    found = np.zeros(len(made), bool)
    for _, own in stems_of(tuning.request.observed):
        if (own := own & (promised > 0)).any():
            most = (made[own].sum() + 2 * squares[own].sum() ** 0.5) / promised[own].sum()
            scores = made[own] / squares[own] ** 0.5
            # A few means that resist get the largest pushes, and must not hide all the others.
            evidence = max(
                abs(np.average(scores, weights=promised[own])), np.quantile(scores, 0.75)
            )
            found[own] = most < _LEAST_SHARE and evidence < _EVIDENT
    return found


def ignored(tuning: Tuning, unmoved: np.ndarray) -> np.ndarray:
    """Return those of the unmoved means whose push may never have been added.

    A chaotic flow can undo a push on one mean, while another mean shows that push at work.
    """
    assert tuning.coupling
    return unmoved & ~tuning.coupling.shared_with(tuning.coupling.has_effect() & ~unmoved)


def needs_no_push(frozen: Frozen) -> bool:
    """Say whether the frozen θ is no more than its own noise."""
    errors = _NIL * frozen.errors_over(frozen.averaged) + frozen.tolerated
    return bool((np.abs(frozen.promised) < errors).mean() > 0.9)


def drifts(frozen: Frozen) -> Iterator[str]:
    """Yield the drift of a mean under the frozen θ, or else that of the θ which it needs."""
    tuning, observed = frozen.tuning, frozen.tuning.request.observed
    changes, noise = drift.trend(frozen.series)
    horizon = tuning.timetable.duration / tuning.record.time(frozen.rows)
    if found := drift.plainest(
        frozen.series, changes, noise, frozen.tolerated / _DURATIONS, horizon
    ):
        yield found.described(observed.spoken(list(observed)[found.series])) + "."
        return
    growths, errors, is_clear = _growths(frozen)
    if is_clear.any():
        k = int(np.argmax(is_clear * np.abs(growths) / errors))
        names = [*observed, "the means" if len(observed) > 1 else next(iter(observed))]
        yield (
            f"θ still drifts: the shift that one push makes in {observed.spoken(names[k])} "
            f"{'grew' if growths[k] > 0 else 'fell'} by {abs(growths[k]):.0%} ± {errors[k]:.0%} "
            "during the fit, as it does while a slow part of the model catches up. Under the "
            "frozen forcing that goes on, perhaps by several times as much; give a longer duration."
        )


def on_hidden_growth(frozen: Frozen) -> Iterator[str]:
    """Yield how much of a slow drift the noise could hide, if that matters."""
    growths, errors, _ = _growths(frozen)
    if (most := abs(growths[-1]) + 2 * errors[-1]) > 2 * verdict.TOLERANCE:
        yield (
            "A much slower part of the model, if it has one, could hide in the noise, and have "
            f"added up to {most:.0%} to the shift so far."
        )


def _growths(frozen: Frozen) -> tuple[Array, Array, np.ndarray]:
    """Return by what share the response grew since θ arrived, for each mean and then for their sum.

    Taking the response off the misses leaves a free run, far longer than the frozen stretch.
    """
    tuning, weights = frozen.tuning, frozen.toward_shift
    rows = slice(frozen.averaged.start, frozen.rows.stop)
    misses, promised = (
        np.column_stack([one[rows], one[rows] @ weights])
        for one in (tuning.record.misses, promised_shifts(tuning))
    )
    times, errors_before = np.append(frozen.times, frozen.longest_time), frozen.errors_before
    # The weights share the warm-up's noise, which would add to the sum's shift.
    before = np.append(
        frozen.before, frozen.before @ weights - np.sum((errors_before * frozen.per_error) ** 2)
    )
    shifts, usual = misses.mean(axis=0) - before, promised.mean(axis=0)
    shares = np.divide(shifts, usual, out=np.zeros_like(usual), where=usual != 0)
    changes, noise = drift.trend(misses - shares.clip(0, _STRONGEST) * promised, times)
    of_sum = (
        noise.errors[-1] * (len(misses) / 12 / len(tuning.record.misses[tuning.uncorrected])) ** 0.5
    )
    is_known = np.abs(shifts) > _CLEAR_SHIFT * np.append(errors_before, of_sum)
    is_known &= (shares > 0) & (shifts * before < 0)
    sizes = np.where(is_known, shifts, np.inf)
    growths, errors = changes / sizes, noise.errors / np.abs(sizes) + 1e-12
    is_clear = np.abs(growths) > verdict.critical(is_known.sum(), noise.freedom) * errors
    lenient = verdict.critical(1, noise.freedom[-1], 2 * _CHANCE_OF_A_RESERVOIR)
    is_clear[-1] |= growths[-1] > max(lenient * errors[-1], verdict.TOLERANCE)
    # With little noise, the frozen stretch alone would have shown a drift that is real.
    free = misses[frozen.rows.start - rows.start :]
    (seen, own), share = drift.trend(free, times), len(free) / len(misses)
    is_refuted = seen * np.sign(changes) + 3 * own.errors < share * np.abs(changes) / 3
    return growths, errors, is_clear & ~is_refuted & (np.abs(growths) > _LEAST_GROWTH)
