"""How many threads a call may use."""

import os
from contextvars import ContextVar

from leastbias._support.checks import count
from leastbias._support.cores import usable_cores

MAX_THREADS = 1024

# The threads that one point of a sweep may use.
thread_share: ContextVar[int | None] = ContextVar("thread_share", default=None)


def thread_count(value: int | None) -> int:
    """Return the thread count: `value`, else OMP_NUM_THREADS, else the cores that we may use."""
    value = thread_share.get() if value is None else value
    if value is not None:
        return count("threads", value, most=MAX_THREADS)
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        return min(int(asked), MAX_THREADS)
    return min(usable_cores(), MAX_THREADS)
