"""Refusing at once what cannot fit in memory."""

import os
from functools import cache

from leastbias._support import cgroups
from leastbias.errors import InputError


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise InputError if `what`, of that size, exceeds all the memory that we may use."""
    limit = _limit()
    if n_bytes > limit:
        raise InputError(
            f"{what} would take {_size(n_bytes)} of memory, and there is {_size(limit)}; {remedy}"
        )


@cache
def _limit() -> int:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    files = ("memory.max", "memory.limit_in_bytes")
    return min([physical, *(n for file in files for (n,) in cgroups.limits("memory", file))])


def _size(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
