"""Tells means that are given again from those of a new run."""

import contextlib
import math
import uuid
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from leastbias._methods.forcing.fields.misses import Summary
from leastbias._methods.forcing.schedule import Phase, Schedule
from leastbias.errors import InputError, suggest

_MOST_REPEATS, _MOST_RERUNS = 10, 3


@dataclass(frozen=True)
class Entry:
    """A segment that has been taken in."""

    start: float | None  # its first time, if its files had any
    source: str | None  # what tells its run from others, or None if no new run is known of
    summaries: dict[str, Summary]


def is_repeat(entry: Entry, entries: Sequence[Entry], schedule: Schedule) -> bool:
    """Say whether a segment's time or its means have been taken in before.

    Equal means are no repeat if a steady model has run again under a steady forcing.
    """
    starts = {one.start for one in entries} - {None}
    if len(starts) > 1 and entry.start is not None:  # the model's clock runs on from job to job
        return entry.start in starts
    for segment, earlier in reversed(list(enumerate(entries))):
        is_other_time = None not in (entry.start, earlier.start) and entry.start != earlier.start
        if not is_other_time and all(
            math.isclose(summary.mark, earlier.summaries[name].mark, rel_tol=1e-12)
            for name, summary in entry.summaries.items()
        ):
            is_met = all(summary.is_met for summary in entry.summaries.values())
            is_new_run = entry.source not in (None, *(one.source for one in entries))
            return not (is_new_run and (is_met or schedule.phase(segment) == Phase.FROZEN))
    return False


class Runs:
    """What a Python loop has done since its last update. A run begins by asking for the forcing."""

    def __init__(self, last_means: Any = None, repeats: int = 0) -> None:
        self.is_begun, self.repeats = False, repeats
        self._last = weakref.WeakValueDictionary[int, Any]()
        with contextlib.suppress(TypeError):  # a path or a list
            self._last[id(last_means)] = last_means

    def __reduce__(self) -> tuple[Any, ...]:
        return Runs, ()

    def source_of(self, means: Any) -> str | None:
        return uuid.uuid4().hex if self.is_begun and id(means) not in self._last else None

    def note_repeat(self, *, is_new_run: bool) -> None:
        """A loop that waits for `done` must not go on for ever."""
        self.repeats += 1
        if self.repeats >= (_MOST_RERUNS if is_new_run else _MOST_REPEATS):
            raise InputError("the means are the same each time; does the model add the forcing?")
        doubt = ". If they are from a new run, the model does not add the forcing" * is_new_run
        suggest(f"the fit has had these means before, so it leaves them out{doubt}")
