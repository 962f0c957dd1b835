"""The errors and the warning that leastbias raises."""

import functools
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_OURS = f"{Path(__file__).parent}{os.sep}", functools.__file__  # which dispatches some of our calls
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class LeastBiasError(Exception):
    """Base of every error that leastbias raises on purpose."""


class InputError(LeastBiasError, ValueError):
    """An argument or a file is wrong; the message names the value and the remedy."""


class InfeasibleError(LeastBiasError):
    """No density or state has the values that were asked for."""


class ConvergenceError(LeastBiasError):
    """An iteration did not converge, or a run went non-finite."""


class SamplingWarning(UserWarning):
    """A result stands, but should not be trusted as it is."""


def warn(message: str) -> None:
    """Issue a SamplingWarning that points at the user's own line."""
    if (collector := _collector.get()) is not None:
        collector.append(message)
        return
    _at_users_line(message, SamplingWarning)


def suggest(message: str) -> None:
    """Issue a plain UserWarning, for advice that casts no doubt on a result."""
    _at_users_line(message, UserWarning)


def _at_users_line(message: str, category: type[Warning]) -> None:
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's SamplingWarnings in a list. The warnings module is not thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)
