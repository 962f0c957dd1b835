"""The checkpoint of a fit: what each of its runs found, and the ensemble after the last.

A fit's decisions follow from those findings alone. So one that is started again takes the same
decisions with no work, and carries on to the same result.
"""

import json
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import xarray as xr

from leastbias import _storage
from leastbias._support import provenance
from leastbias._support.checks import PathLike
from leastbias.errors import InputError

Findings: TypeAlias = dict[str, np.ndarray]

_SEARCH = 1  # raise it when the same findings would lead a fit to other decisions
_SECONDS_BETWEEN_WRITES = 2.0
_SHARE_FOR_WRITING = 0.05  # of the time


def stored_seed(path: PathLike | None, *, overwrite: bool) -> int | None:
    """Return the seed of the fit that a checkpoint holds, if there is one."""
    if path is None or not Path(path).expanduser().exists():
        return None
    try:
        with _storage.read(path, lazy=True) as stored:
            return int(stored.attrs["seed"]) if "journal" in stored.attrs else None
    except InputError:
        if overwrite:
            return None
        raise


class Journal:
    def __init__(
        self,
        path: PathLike | None = None,
        request: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        overwrite: bool = False,
    ) -> None:
        """A checkpoint is carried on only if it was made for the same `request` and seed."""
        self._path, self._seed = path, seed
        self._request = json.loads(
            json.dumps({**(request or {}), "seed": seed, "version of the search": _SEARCH})
        )
        self._entries: list[Findings] = []
        self.latest: Findings = {}  # the ensemble after the last entry
        self._read, self._due = 0, 0.0
        self._stored = 0  # of the entries
        self._overwrite, self._lineage = overwrite, list[str]()
        self._bounds_all = True
        if path is not None:
            _storage.check_writable(path, overwrite=True)
            if Path(path).expanduser().exists():
                self._open(path, overwrite=overwrite)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        if kind is not None:
            self.write()

    @property
    def is_replaying(self) -> bool:
        return self._read < len(self._entries)

    def bound(self, duration: float | None) -> float | None:
        """Return the most model time in all. A stored fit may have had its spin-up on top."""
        return duration if self._bounds_all else None

    def recall(self, work: Callable[[Findings], tuple[Findings, Findings]]) -> Findings:
        """Return the next findings. `work` takes the ensemble, and returns them with the new
        one."""
        if not self.is_replaying:
            found, latest = work(self.latest)
            found = {name: np.asarray(values) for name, values in found.items()}
            # One assignment, so that Ctrl-C cannot come between an entry and its ensemble.
            self._entries, self.latest = [*self._entries, found], latest
            if time.monotonic() >= self._due:
                self.write()
        self._read += 1
        return self._entries[self._read - 1]

    def write(self, result: xr.Dataset | None = None) -> None:
        """Store the journal, beside the fit's result once there is one."""
        if self._path is None or len(self._entries) <= (self._stored if result is None else 0):
            return
        began, groups = time.monotonic(), [*self._entries, self.latest]
        shapes = [{k: [v.dtype.name, *v.shape] for k, v in group.items()} for group in groups]
        numbers = np.concatenate(
            [v.ravel() for group in groups for v in group.values()], dtype=float
        )
        dataset = (
            xr.Dataset(attrs=provenance.attributes("unfinished_fit", self._seed, {}))
            if result is None
            else result
        )
        dataset = dataset.assign(journal=("journal_entry", numbers))
        about = {"request": self._request, "shapes": shapes, "bounds_all": self._bounds_all}
        dataset = dataset.assign_attrs(journal=json.dumps(about))
        _storage.write(dataset, self._path, overwrite=self._overwrite, lineage=self._lineage)
        self._stored, self._overwrite = len(self._entries), False
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_WRITES, (now - began) / _SHARE_FOR_WRITING)

    def _open(self, path: PathLike, *, overwrite: bool) -> None:
        try:
            stored = _storage.read(path)
            if "journal" not in stored.attrs:
                raise InputError(f"{path} exists, and is not a checkpoint of correct")
            about = json.loads(stored.attrs["journal"])
            for name, value in self._request.items():
                if about["request"].get(name) != value:
                    raise InputError(f"{path} is the checkpoint of a fit with another {name}")
        except InputError as error:
            if overwrite:
                return
            raise InputError(
                f"{error}; choose another path, or overwrite it to start afresh"
            ) from None
        numbers, end, groups = stored["journal"].to_numpy(), 0, []
        for shapes in about["shapes"]:
            groups.append(Findings())
            for name, (dtype, *shape) in shapes.items():
                begin, end = end, end + math.prod(shape)
                groups[-1][name] = numbers[begin:end].reshape(shape).astype(dtype)
        *self._entries, self.latest = groups
        self._bounds_all = about["bounds_all"]
        self._stored, self._lineage = len(self._entries), list(stored.encoding["lineage"])
