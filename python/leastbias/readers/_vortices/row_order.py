"""Which member, time and vortex each row of a long table belongs to."""

import re
from typing import Any, NamedTuple

import numpy as np

from leastbias._support.checks import MAX_VORTICES, Array
from leastbias.errors import InputError
from leastbias.readers._tables.interface import InputTable
from leastbias.readers._tables.numerals import is_number
from leastbias.readers._tables.times import time_column

KNOWN = {
    "member": ("member",),
    "vortex": ("vortex",),
    "circulation": ("circulation", "circulations", "gamma", "γ", "strength"),
}
VAGUE = {
    "member": ("members", "memberid", "ensemble", "realization", "realisation", "replica", "run"),
    "vortex": ("vortexid", "vortices", "particle", "trajectory", "id", "number", "i", "index"),
    "frame": ("frame", "step", "snapshot", "iteration"),
}


class Index(NamedTuple):
    """The distinct values of a column in their order, and the place of each row among them."""

    labels: np.ndarray
    ranks: np.ndarray


class Arrangement:
    """The rows of a table in the order of their members, times and vortices.

    Attributes:
        rows: (member, time, vortex) numbers of rows.
        indices: an Index for each of member, time and vortex that the table has a column for.
        columns: the columns that were used for them.
    """

    def __init__(self, table: InputTable, count: int) -> None:
        self._table, found = table, table.columns(KNOWN, VAGUE)
        self.columns: dict[str, int] = {
            key: found[key] for key in ("member", "vortex") if key in found
        }
        self.indices = {key: self._index(column) for key, column in self.columns.items()}
        time = time_column(table)
        self.counts_frames = time is None and "frame" in found
        if (time := found.get("frame") if time is None else time) is not None:
            self.columns["time"] = time
            self.indices["time"] = Index(
                *np.unique(table.numbers([time])[:, 0], return_inverse=True)
            )
        everywhere = Index(np.zeros(1), np.zeros(count, dtype=np.intp))
        member, times = (self.indices.get(key, everywhere) for key in ("member", "time"))
        frames = member.ranks * len(times.labels) + times.ranks
        shape = len(member.labels), len(times.labels)
        # A column such as id or index may count the rows of all frames instead.
        is_vague = "vortex" in self.indices and "vortex" not in table.columns(KNOWN)
        if is_vague and len(self.indices["vortex"].labels) == count and shape != (1, 1):
            del self.indices["vortex"]
        self._require_equal_frames(frames, shape)
        vortex = self.indices.get("vortex", everywhere)
        self.rows = np.lexsort((vortex.ranks, frames)).reshape(*shape, -1)
        require_few_vortices(table.path, self.rows.shape[-1])
        if "vortex" in self.indices:
            self._require_same_vortices(vortex)

    def circulations(self, column: int) -> Array:
        """Return the (vortex,) circulations, which every frame must agree on."""
        values = self._table.numbers([column])[self.rows, 0]
        for row in self.rows[values != values[0, 0]][:1]:
            raise InputError(
                f"{self._table.place(row, column)}: this vortex has another circulation in the "
                "first frame, but circulations cannot change"
            )
        return values[0, 0]

    def _index(self, column: int) -> Index:
        table = self._table
        if any(map(is_number, table.first_cells(column))):
            return Index(*np.unique(table.numbers([column])[:, 0], return_inverse=True))
        cells = table.texts(column)
        labels = list(dict.fromkeys(cells))
        if all(re.search(r"\d", label) for label in labels):
            labels.sort(key=_naturally)
        elif labels != sorted(labels):
            table.source.warn(
                f"the names in {table.header[column]!r} are taken in the order in which they first "
                "appear; number them to set another"
            )
        rank = {label: k for k, label in enumerate(labels)}
        return Index(np.array(labels), np.array([rank[cell] for cell in cells]))

    def _require_equal_frames(self, frames: np.ndarray, shape: tuple[int, int]) -> None:
        present, sizes = np.unique(frames, return_counts=True)
        if len(present) < shape[0] * shape[1]:
            absent = np.flatnonzero(np.append(present, -1) != np.arange(len(present) + 1))[0]
            raise InputError(
                f"{self._table.path}: {self._frame(absent, shape)} has no rows; every member needs "
                "the same times"
            )
        for odd in np.flatnonzero(sizes != sizes[0])[:1]:
            raise InputError(
                f"{self._table.path}: {self._frame(odd, shape)} has {sizes[odd]} vortices, but "
                f"{self._frame(0, shape)} has {sizes[0]}"
            )

    def _require_same_vortices(self, vortex: Index) -> None:
        ranks, column = vortex.ranks[self.rows], self.columns["vortex"]
        for row in self.rows[..., 1:][np.diff(ranks) == 0][:1]:
            label = _shown(vortex.labels[vortex.ranks[row]])
            raise InputError(
                f"{self._table.place(row, column)}: vortex {label} is listed twice; a column "
                "headed member or time must tell such rows apart"
            )
        for row in self.rows[ranks != ranks[0, 0]][:1]:
            raise InputError(
                f"{self._table.place(row, column)}: this frame's vortices are not those of the "
                "first; every frame needs the same"
            )

    def _frame(self, frame: Any, shape: tuple[int, int]) -> str:
        places = zip(("member", "time"), divmod(frame, shape[1]), strict=True)
        return " at ".join(
            f"{key} {_shown(self.indices[key].labels[k])}"
            for key, k in places
            if key in self.indices
        )


def require_few_vortices(place: object, count: int) -> None:
    if count > MAX_VORTICES:
        raise InputError(f"{place}: {count:,} vortices are over the limit, {MAX_VORTICES:,}")


def _naturally(label: str) -> list[Any]:
    """Return a key that puts v2 before v10."""
    parts = re.split(r"(\d{1,18})", label)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _shown(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
