"""The verdict on an online fit, with its tables."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from leastbias._methods.forcing.online.review import causes, response
from leastbias._methods.forcing.online.review.frozen import Frozen
from leastbias._methods.forcing.online.review.side_effects import SideEffects, on_dither
from leastbias._methods.forcing.online.review.still_cells import land_counted
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._methods.forcing.verdict import critical, ratio
from leastbias._methods.models.verdict import MISS, Check, Verdict, tabulate

_SEEN, _PLAIN = 2.0, 5.0  # standard errors of a shift, with and without a field that shows it too


class OnlineCheck(Check):
    """A DataFrame with a row for each mean, a `verdict`, and a table of the state's `fields`."""

    _metadata: ClassVar[list[str]] = ["verdict", "fields"]
    fields: pd.DataFrame

    def _more(self) -> list[Mapping[str, Any]]:
        return [self.fields.reset_index().to_dict("list")] if len(self.fields) else []  # type: ignore[list-item]


def judge(tuning: Tuning, *, has_feedback: bool) -> OnlineCheck:
    frozen, observed = Frozen(tuning), tuning.request.observed
    table, effects = _table(frozen), SideEffects.of(tuning, frozen.rows)
    table.fields = effects.table() if effects else pd.DataFrame()
    noise = np.hypot(frozen.noise.errors, frozen.tolerated / 3) * math.sqrt(len(frozen.series))
    unmoved, wild = response.unmoved(tuning, noise), frozen.wild
    ignored = response.ignored(tuning, unmoved)
    is_missed = bool(frozen.missed.any() or frozen.miss_together)
    faults = list(effects.broken()) if effects else []
    unsettled = [] if wild.any() else list(_unsettled(frozen, effects, bool(ignored.any())))
    doubts = list(_doubts(frozen, is_missed))
    faults += filter(None, [land_counted(tuning.still_cells, observed)])
    faults += causes.other_units(observed, tuning.targets + frozen.before)
    if wild.any():
        faults.append(
            f"Once the forcing was frozen, {causes.listed(observed, wild)} left all earlier "
            f"bounds; try a smaller dt or limit={causes.or_feedback(has_feedback)}, and "
            f"{causes.LEAPFROG}."
        )
    if is_missed:
        opening = " ".join(_on_misses(frozen, unmoved, has_feedback=has_feedback))
    elif wild.any():
        opening = "The corrected model is unstable."
    elif ignored.any():
        opening = f"No mean is seen to miss, but {causes.no_response(observed, ignored)}"
    elif faults or unsettled:
        state = "the correction cannot stand" if faults else "the fit has not settled"
        opening = f"No mean is seen to miss yet, but {state}."
    elif doubts:
        opening = "No mean is seen to miss, but this run could not tell."
    else:
        opening = (
            "The means agree under the frozen forcing, and the run had the power to show otherwise."
        )
    agrees = not (is_missed or ignored.any() or faults or unsettled)
    remarks = [*(effects.remarks() if effects else ()), *on_dither(tuning)]
    remarks += response.on_hidden_growth(frozen) if agrees and not doubts else ()
    text = " ".join([opening, *faults, *unsettled, *doubts, *remarks])
    table.verdict = Verdict(agrees, not (doubts or wild.any()), text)
    return table


def _table(frozen: Frozen) -> OnlineCheck:
    targets, observed = frozen.tuning.targets, frozen.tuning.request.observed
    columns = {
        "observed": targets,
        "expected": targets + frozen.misses - frozen.excess,
        "simulated": targets + frozen.misses,
        "standard_error": frozen.noise.errors,
        "spread": frozen.spreads,
        "mixing": 1.0,
    }
    table = OnlineCheck(tabulate(pd.DataFrame(columns, list(observed))).drop(columns="mixing"))
    table.insert(1, "uncorrected", targets + frozen.before)
    table["allowed"] = frozen.allowed
    for place, (name, labels) in enumerate(observed.coordinates().items()):
        table.insert(place, f"{name}_" if name in table else name, labels)
    return table


def _on_misses(frozen: Frozen, unmoved: np.ndarray, *, has_feedback: bool) -> Iterator[str]:
    tuning, observed, missed = frozen.tuning, frozen.tuning.request.observed, frozen.missed
    sizes = np.abs(frozen.excess) * frozen.per_error
    order = np.argsort(-ratio(np.abs(frozen.excess), frozen.tolerated))
    if missed.any():
        opening = f"The run misses {causes.listed(observed, order[missed[order]])}:"
    else:
        opening, missed = "The means miss as a whole, though no one alone would show it:", sizes > 1
    k = int(np.argmax(sizes * missed))
    simulated, error = tuning.targets[k] + frozen.misses[k], frozen.noise.errors[k]
    digits = int(np.clip(2 + math.log10(1 + abs(simulated / frozen.excess[k])), 4, 15))
    away = ratio(abs(frozen.excess[k]), error)
    yield (
        f"{opening} {observed.spoken(list(observed)[k])} is {simulated:.{digits}g} and should be "
        f"{simulated - frozen.excess[k]:.{digits}g}"
        + (f", which is {away:.3g} standard errors away." if away < 1e6 else ".")
    )
    gains = (frozen.before - frozen.misses) * np.sign(frozen.before)
    errors = np.hypot(frozen.noise.errors, frozen.errors_before)
    noise = MISS * errors + frozen.tolerated
    # The miss is certain by now, so its likely cause needs less evidence.
    is_worse = np.abs(frozen.misses) > np.abs(frozen.before) + _SEEN * errors + frozen.tolerated
    # A mean that had nothing to gain says nothing of the loop.
    is_stuck = (gains < noise) & (np.abs(frozen.before) > noise)
    if (is_spent := missed & frozen.controller.is_spent(frozen.misses)).any():
        yield causes.too_stiff(observed, is_spent)
    yield from causes.of_misses(
        observed,
        missed & ~is_spent,
        frozen.coupling.has_effect(),
        (frozen.controller.signs <= 0) | is_worse,
        unmoved | (is_stuck & (is_stuck.mean() > 0.5)),
        is_at_limit=any(map(tuning.record.is_at_limit, (frozen.averaged, frozen.rows))),
        has_feedback=has_feedback,
    )


def _unsettled(frozen: Frozen, effects: SideEffects | None, is_ignored: bool) -> Iterator[str]:
    drifts = list(effects.drifts()) if effects else []
    yield from drifts or ([] if is_ignored else response.drifts(frozen))
    shifts = np.abs(frozen.before - frozen.misses) - frozen.tolerated
    errors = np.hypot(frozen.errors_before, frozen.noise.errors)
    more = float(critical(len(shifts), np.inf) - critical(1, np.inf))
    if (shifts > (_SEEN + more) * errors).any() and response.needs_no_push(frozen):
        course = effects.displaced("drifted") if effects else None
        if course or (shifts > (_PLAIN + more) * errors).any():
            yield f"{course or 'The state has drifted'}, and {causes.KEPT_ALONE}."


def _doubts(frozen: Frozen, is_missed: bool) -> Iterator[str]:
    tuning, observed = frozen.tuning, frozen.tuning.request.observed
    record, controller = tuning.record, frozen.controller
    if advice := causes.too_few_years(tuning.timetable):
        yield advice
    if frozen.slow.any():
        yield causes.too_short(observed, frozen.values, frozen.slow, tuning.timetable.duration)
    if record.touches_limit(frozen.late) and not is_missed:
        # Meeting the means under control proves nothing, but failing to does.
        left = controller.mean(record, record.misses, frozen.late)
        chance = 2 * np.sqrt(3) * controller.noise(record, frozen.averaged, tuning.progress.members)
        if (short := np.abs(left) > tuning.sigma + chance + frozen.tolerated).any():
            yield (
                "The push reached its limit, and while it was tuned "
                f"{causes.listed(observed, short)} still missed; check that the loop adds the "
                "push, or raise limit=."
            )
