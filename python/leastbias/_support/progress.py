"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LONG_SECONDS = 1200.0
_SECONDS_BETWEEN_LOG_LINES = 10.0


@contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar by an amount of work.

    `show=None` draws a bar on a terminal, and elsewhere speaks only of work that will take long.
    `show=True` also writes a line now and then when standard error is a log file.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if show is False:
        yield lambda amount: None
    elif show is None and not terminal:
        yield _forecast(label, total)
    elif terminal or "ipykernel" in sys.modules:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda amount: bar.advance(task, amount)
    else:
        yield _log_lines(label, total)


def in_words(seconds: float) -> str:
    """Return a rough length of time.

    >>> in_words(42), in_words(1300), in_words(40_000)
    ('42 s', '22 min', '11.1 h')
    """
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _forecast(label: str, total: float) -> Callable[[float], None]:
    marks: list[tuple[float, float]] = []  # times, and the work done by then
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        # The first seconds go on compiling and on finding the pace, so the next one is timed.
        if len(marks) < 3 and (not marks or time.monotonic() - marks[-1][0] > 1):
            marks.append((time.monotonic(), done))
            if len(marks) == 3 and sys.stderr is not None:
                (then, before), (now, _) = marks[1:]
                left = (now - then) * (total - done) / max(done - before, 1e-300)
                if left > LONG_SECONDS:
                    print(f"{label} will take about {in_words(left)}.", file=sys.stderr, flush=True)

    return advance


def _log_lines(label: str, total: float) -> Callable[[float], None]:
    start = last = time.monotonic()
    done = 0.0
    print(f"{label} ...", file=sys.stderr, flush=True)

    def advance(amount: float) -> None:
        nonlocal done, last
        done += amount
        now = time.monotonic()
        if now - last >= _SECONDS_BETWEEN_LOG_LINES and 0 < done < total:
            last, left = now, (now - start) * (total / done - 1)
            print(f"{label}: {done / total:.0%}, {left:.0f} s left", file=sys.stderr, flush=True)

    return advance
