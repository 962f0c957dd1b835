"""The control groups with which containers and batch systems limit a job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def limits(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in `files`, for our group and each one above it that has set them."""
    for folder in _folders(controller):
        with suppress(OSError, ValueError):  # absent, or "max"
            yield [int(word) for file in files for word in (folder / file).read_text().split()]


def _folders(controller: str) -> Iterator[Path]:
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, listed, name = line.split(":", 2)
            # Version 2 has one tree and lists no controller. Version 1 has a tree for each.
            if not listed or controller in listed.split(","):
                root, group = MOUNT / controller if listed else MOUNT, Path(name.lstrip("/"))
                yield from (root / level for level in (group, *group.parents))
