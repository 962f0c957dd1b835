"""What is known of a fit while it runs, so that the user can still stop it."""

from collections.abc import Iterator

import numpy as np

from leastbias._methods.forcing import drift
from leastbias._methods.forcing.online.review import causes, response
from leastbias._methods.forcing.online.review.controller import BLOCK
from leastbias._methods.forcing.online.review.frozen import ENOUGH_VALUES, TOLERANCE
from leastbias._methods.forcing.online.review.side_effects import SideEffects
from leastbias._methods.forcing.online.review.still_cells import land_counted
from leastbias._methods.forcing.online.review.tuning import Tuning
from leastbias._methods.forcing.schedule import Phase
from leastbias._support.checks import Array

_PATIENCE = 3 * BLOCK  # segments at the limit
_LOOKS = 4 * BLOCK, 12 * BLOCK  # segments of tuning, after which the slower faults are looked for
_STAYS = 0.5  # of the uncorrected miss
_CLEAR = 4.0  # standard errors


def early_warnings(tuning: Tuning) -> Iterator[tuple[str, str]]:
    """Yield each under a topic, at the first state or just after a segment has ended."""
    record, observed, progress = tuning.record, tuning.request.observed, tuning.progress
    if not record.count:
        yield from _on_units(tuning, progress.centre)
    since = record.count - progress.tuned_from
    if tuning.phase is not Phase.TUNING or since % BLOCK:
        return
    assert tuning.controller and tuning.coupling
    controller, (before, errors) = tuning.controller, tuning.controller.before
    if not since:
        yield from _on_units(tuning, before)
        # In a steady model, only the push can show which cells are land.
        if not tuning.is_steady and (land := land_counted(tuning.still_cells, observed)):
            yield "land", land
        idle = ~tuning.coupling.has_effect() & (np.abs(before) > tuning.sigma + errors)
        if (idle := idle & (np.abs(before) > 1e-9 * np.abs(tuning.targets))).any():
            yield "pattern", causes.no_pattern(observed, idle)
        return
    recent = slice(record.count - min(since, _PATIENCE), record.count)
    if since >= _PATIENCE and record.is_at_limit(recent):
        yield from (("limit", text) for text in _at_limit(tuning, recent))
    if since not in _LOOKS:
        return
    rows = slice(progress.tuned_from, record.count)
    if effects := SideEffects.of(tuning, rows):
        yield from ((text[:20], text) for text in effects.broken())
    if since == _LOOKS[-1]:
        yield from _too_slow(tuning, later := slice(record.count - since // 2, record.count))
        times = controller.correlation_times / tuning.timetable.length
        noise = drift.noise_of_mean(record.misses[rows], times).errors * since**0.5
        ignored = response.ignored(tuning, response.unmoved(tuning, noise))
        # So short a record can hide a response, but then most of the misses have gone.
        stays = record.mean(record.misses, later) * before > _STAYS * before**2
        is_plain = stays[ignored].sum() > ignored.sum() / 2
        if is_plain and not tuning.timetable.year:  # whose cycle is still being learned
            yield "limit", causes.no_response(observed, ignored)


def _on_units(tuning: Tuning, misses: Array) -> Iterator[tuple[str, str]]:
    for text in causes.other_units(tuning.request.observed, tuning.targets + misses):
        yield text, text


def _at_limit(tuning: Tuning, rows: slice) -> Iterator[str]:
    assert tuning.controller
    record, controller, observed = tuning.record, tuning.controller, tuning.request.observed
    misses, (before, errors_before) = record.mean(record.misses, rows), controller.before
    errors = record.errors(rows, controller.correlation_times, tuning.progress.members)
    missed = np.abs(misses) > tuning.sigma + _CLEAR * errors + TOLERANCE * record.spreads(rows)
    if missed.any():
        moved = np.abs(before - misses) > _CLEAR * np.hypot(errors, errors_before)
        loop = "" if moved.any() else ", and that the loop adds the push"
        yield (
            f"The push has reached its limit, and the run still misses "
            f"{causes.listed(observed, missed)}; check the observed means and their units{loop}, "
            "or raise limit=."
        )


def _too_slow(tuning: Tuning, rows: slice) -> Iterator[tuple[str, str]]:
    """Only a duration that is far too short is plain so soon."""
    assert tuning.controller
    timetable, times = tuning.timetable, tuning.controller.correlation_times
    values = tuning.progress.members * timetable.frozen * timetable.duration / (2 * times)
    slow = (values < ENOUGH_VALUES / 3) & (tuning.record.spreads(rows) > 0)
    if slow.mean() > 0.5 and not tuning.is_steady:
        yield (
            "duration",
            causes.too_short(tuning.request.observed, values, slow, timetable.duration),
        )
