"""A progress bar on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

LONG_SECONDS = 1200.0
_SECONDS_BETWEEN_LOG_LINES = 10.0
_SECONDS_TO_TIME = 3.0  # of steady work, from which its pace is believed


class Reporter:
    """Hears of work as it is done, and here says nothing of it."""

    def __init__(self, label: str, total: float) -> None:
        self.label, self.done, self.total, self.note = label, 0.0, total, ""
        self._marks: list[tuple[float, float]] = []  # times, and the work done by then

    def __call__(
        self, amount: float, *, left: float | None = None, note: str | None = None
    ) -> None:
        """Add an amount of work. `left` revises what remains, and `note` says how things stand."""
        self.done += amount
        self.total = self.total if left is None else self.done + left
        self.note = self.note if note is None else note
        # The first second goes on compiling and on finding the pace, so it is not timed.
        if (
            amount
            and len(self._marks) < 2
            and (not self._marks or time.monotonic() - self._marks[0][0] > 1)
        ):
            self._marks.append((time.monotonic(), self.done))
        self._show()

    def _seconds_left(self) -> float | None:
        if len(self._marks) < 2 or self.done >= self.total:
            return None
        then, before = self._marks[1]
        seconds = time.monotonic() - then
        if seconds < _SECONDS_TO_TIME or self.done == before:
            return None
        return seconds * (self.total - self.done) / (self.done - before)

    def _show(self) -> None:
        pass


class _Forecast(Reporter):
    """Speaks once, and only of work that will take long."""

    _has_spoken = False

    def _show(self) -> None:
        if not self._has_spoken and (left := self._seconds_left() or 0) > LONG_SECONDS:
            self._has_spoken = True
            _say(f"{self.label} will take about {in_words(left)}.")


class _LogLines(Reporter):
    def __init__(self, label: str, total: float) -> None:
        super().__init__(label, total)
        self._last, self._has_noted = time.monotonic(), False
        _say(f"{label} ...")

    def _show(self) -> None:
        is_due = time.monotonic() - self._last >= _SECONDS_BETWEEN_LOG_LINES
        if is_due or (self.note and not self._has_noted):
            self._last, self._has_noted, left = (
                time.monotonic(),
                bool(self.note),
                self._seconds_left(),
            )
            parts = (
                f"{min(self.done / self.total, 0.99):.0%}",
                left and f"about {in_words(left)} left",
                self.note,
            )
            _say(f"{self.label}: {', '.join(str(part) for part in parts if part)}")


class _Bar(Reporter):
    def __init__(self, label: str, total: float, bar: Any) -> None:
        super().__init__(label, total)
        self._bar, self._task = bar, bar.add_task(label, total=total)

    def _show(self) -> None:
        words = f"{self.label}: {self.note}" if self.note else self.label
        self._bar.update(
            self._task, completed=self.done, total=max(self.total, self.done), description=words
        )


@contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Reporter]:
    """Yield a function that advances the bar by an amount of work.

    `show=None` draws a bar on a terminal, and elsewhere speaks only of work that will take long.
    `show=True` also writes a line now and then when standard error is a log file.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if show is False:
        yield Reporter(label, total)
    elif show is None and not terminal:
        yield _Forecast(label, total)
    elif terminal or "ipykernel" in sys.modules:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield _Bar(label, total, bar)
    else:
        yield _LogLines(label, total)


def in_words(seconds: float) -> str:
    """Return a rough length of time.

    >>> in_words(42), in_words(1300), in_words(40_000)
    ('42 s', '22 min', '11.1 h')
    """
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _say(line: str) -> None:
    if sys.stderr is not None:
        print(line, file=sys.stderr, flush=True)
