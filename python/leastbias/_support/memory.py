"""Refusing at once what cannot fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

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
    return min([physical, *_cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def _cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """Yield the limits of our control group and those above it, as containers and SLURM set."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers:
                root, file = mount, "memory.max"
            elif "memory" in controllers.split(","):
                root, file = mount / "memory", "memory.limit_in_bytes"
            else:
                continue
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / level / file).read_text())


def _size(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
