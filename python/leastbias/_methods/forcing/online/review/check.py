"""Judges the frozen stretch of an online fit. A controlled one meets its targets by
construction."""

import math
from collections.abc import Iterator

import numpy as np

from leastbias import stats
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._methods.forcing.online.timetable import Timetable
from leastbias._methods.models import verdict
from leastbias._methods.models.verdict import Check, Verdict
from leastbias._support.checks import Array
from leastbias.errors import collected_warnings

TOLERANCE = 0.03  # standard deviations, by which a mean may miss without a word
ENOUGH_VALUES = 30  # independent ones, below which their own error is too uncertain
_AMPLE_VALUES = 300  # from a few batches, which then need not show that the correlations end
_BATCHES = 6
_STEADY = 0.1  # of the shift that is asked for, or of a cycle: it stands in for a lack of noise
_FEWEST_YEARS = 10  # four to watch and to reach the means, four to average and two to confirm
_WILD = 30.0  # times the earlier misses, which even a rare burst seldom reaches
_NAMED = 5
_SETTLING = 0.05  # of the frozen stretch, which is left out


def judge(tuning: Tuning, *, has_feedback: bool) -> Check:
    assert tuning.controller and tuning.coupling
    observed, timetable, progress = tuning.request.observed, tuning.timetable, tuning.progress
    record, controller, members = tuning.record, tuning.controller, progress.members
    names, targets = np.array(list(observed)), tuning.targets
    swings = tuning.cycle.swings if tuning.cycle else 0.0  # which the record is without
    warm_up = slice(0, progress.tuned_from)
    averaged = slice(progress.averaged_from, progress.frozen_from)
    late = slice((averaged.start + 2 * averaged.stop) // 3, averaged.stop)
    settling = round(_SETTLING * (record.count - progress.frozen_from))
    confirmed = slice(progress.frozen_from + settling, record.count)
    series, spreads = record.misses[confirmed], record.spreads(confirmed)
    misses, (before, errors_before) = record.mean(record.misses, confirmed), controller.before
    errors, is_resolved = (np.array(column) for column in zip(*map(_error, series.T), strict=True))
    yardsticks = np.maximum(
        spreads, np.where(spreads < 0.01 * np.abs(before), _STEADY * np.abs(before), 0)
    ) + 1e-9 * np.abs(targets)
    yardsticks = np.maximum(yardsticks, _STEADY * swings)
    values = (yardsticks / np.maximum(errors, 1e-300 + 1e-9 * yardsticks)) ** 2
    spreads, yardsticks = np.hypot(spreads, swings), np.hypot(yardsticks, swings)
    sigma = np.array([observed.errors.get(name, 0.0) for name in observed])
    expected = targets + misses.clip(-sigma, sigma)
    columns = {
        "observed": targets,
        "expected": expected,
        "simulated": targets + misses,
        "standard_error": errors,
        "spread": spreads,
        "mixing": np.ones(len(names)),
    }
    table = verdict.tabulate(
        {name: {k: v[row] for k, v in columns.items()} for row, name in enumerate(observed)}
    )
    table.insert(1, "uncorrected", targets + before)
    del table["mixing"]

    # The average that gave θ has an error too.
    lengths = [record.time(rows) for rows in (confirmed, averaged)]
    noise = among(len(names), verdict.MISS) * errors * math.sqrt(1 + lengths[0] / lengths[1])
    missed = np.abs(targets + misses - expected) > noise + TOLERANCE * yardsticks
    slow = values < members * np.where(is_resolved, ENOUGH_VALUES / members, _AMPLE_VALUES)
    faults = []
    # The errors of a run that explodes grow with it, and would excuse any miss.
    earlier = np.maximum(*map(record.root_mean_squares, (warm_up, late)))
    wild = record.root_mean_squares(confirmed) > _WILD * earlier + 1e-9 * np.abs(targets)
    if wild.any():
        slow &= ~wild
        faults.append(
            f"Once the forcing was frozen, {_listed(names[wild])} left all earlier bounds; "
            f"try a smaller dt or limit={_or_feedback(has_feedback)}."
        )
    if advice := too_few_years(timetable):
        faults.append(advice)
    if slow.any():
        faults.append(too_short(names, values, slow, timetable.duration))
    if record.touches_limit(late) and not missed.any():
        # Meeting the means under control proves nothing, but failing to does.
        left = controller.mean(record, record.misses, late)
        chance = 2 * np.sqrt(3) * controller.noise(record, averaged, members)
        if (short := np.abs(left) > sigma + chance + TOLERANCE * yardsticks).any():
            faults.append(
                f"The push reached its limit, and while it was tuned {_listed(names[short])} "
                "still missed; check that the loop adds the push, or raise limit=."
            )
    if missed.any():
        if 0 < timetable.period < record.time(warm_up):
            # The warm-up took its first year's cycle for noise.
            errors_before = errors * math.sqrt(2 * lengths[0] / record.time(warm_up))
        gains = (
            (before - misses)
            * np.sign(before)
            / (verdict.MISS * np.hypot(errors, errors_before) + TOLERANCE * yardsticks)
        )
        is_at_limit = any(map(record.is_at_limit, (averaged, confirmed)))
        reasons = causes(
            names,
            missed,
            tuning.coupling.has_effect(),
            (controller.signs <= 0) | (gains < -1),
            gains < 1,
            is_at_limit=is_at_limit,
            has_feedback=has_feedback,
        )
        opening = " ".join(
            [
                verdict.describe_miss(
                    table,
                    names[missed][np.argsort(-np.abs(misses / yardsticks)[missed])][
                        :_NAMED
                    ].tolist(),
                ),
                *reasons,
            ]
        )
    elif wild.any():
        opening = "The corrected model is unstable."
    elif faults:
        opening = "No mean is seen to miss, but this run could not tell."
    else:
        opening = (
            "The means agree under the frozen forcing, and the run had the power to show otherwise."
        )
    table.verdict = Verdict(not (missed | wild).any(), not faults, " ".join([opening, *faults]))
    return table


def _error(series: Array) -> tuple[float, bool]:
    """Return the standard error of a series' mean, and whether its correlations were seen to
    end."""
    with collected_warnings() as remarks:
        error = stats.mean(series).error
    if not remarks:
        return error, True
    # Those of a season never end, though its mean is soon known.
    batches = [batch.mean() for batch in np.array_split(series, _BATCHES)]
    return float(np.std(batches, ddof=1) / math.sqrt(_BATCHES)), False


def among(count: int, errors: float) -> float:
    """Return so many standard errors, or more where some of `count` means exceed that by chance."""
    return max(errors, 1 + math.sqrt(2 * math.log(count)))


def too_short(names: np.ndarray, values: Array, slow: np.ndarray, duration: float) -> str:
    """`values` are the numbers of independent ones in the frozen stretch."""
    longer = max(2, math.ceil(2 * ENOUGH_VALUES / values[slow].min()))
    return (
        f"The duration is too short for {_listed(names[slow])}: the frozen stretch holds too few "
        f"independent values to judge the fit. It needs about {longer} times as long, "
        f"{longer * duration:.3g} or more."
    )


def too_few_years(timetable: Timetable) -> str | None:
    if timetable.duration >= (_FEWEST_YEARS - 0.5) * timetable.period:
        return None
    return (
        f"The duration is too short for the seasons: a fit and its check need {_FEWEST_YEARS} "
        f"periods, {_FEWEST_YEARS * timetable.period:.3g} or more."
    )


def causes(
    names: np.ndarray,
    missed: np.ndarray,
    has_effect: np.ndarray,
    backward: np.ndarray,
    unmoved: np.ndarray,
    *,
    is_at_limit: bool,
    has_feedback: bool,
    is_online: bool = True,
) -> Iterator[str]:
    """Yield what is likely to lie behind some misses. Only a user's own loop can be at fault."""
    if (chosen := missed & ~has_effect).any():
        yield (
            f"No pattern acts on {_listed(names[chosen])} directly. Smooth an observable that only "
            "jumps, or give other forcings=; a pattern that acts only through the model's "
            "dynamics needs the ensemble search of leastbias.correct."
        )
    missed = missed & has_effect
    if (chosen := missed & backward).any():
        loop = "with which the loop adds the push, and " if is_online else ""
        yield (
            f"{_listed(names[chosen])} moved the wrong way; check the sign {loop}of any "
            "gradients= or forcings=."
        )
    elif (chosen := missed & unmoved).any():
        loop = "check that the loop adds the push, or " if is_online else ""
        yield (
            f"{_listed(names[chosen])} did not respond by more than the noise; {loop}give other "
            "forcings=."
        )
    if is_at_limit:
        limit = ", or raise limit=" if is_online else ""
        yield (
            "The push reached its limit, so the means are out of reach; check their values, "
            f"or give their errors as sigma{limit}."
        )
    elif (missed & ~backward & ~unmoved).any():
        yield (
            "The means may contradict each other, or drift once the forcing is frozen; try a "
            f"longer duration{_or_feedback(has_feedback)}."
        )


def _or_feedback(has_feedback: bool) -> str:
    return "" if has_feedback else ", or feedback=True"


def _listed(names: np.ndarray) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
