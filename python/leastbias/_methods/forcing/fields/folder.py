"""A fit as a folder that batch jobs share.

`forcing.nc` names the checkpoint that it came from, and is replaced last. So a job that is killed
leaves the two in step.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import netCDF4

from leastbias import _storage
from leastbias._methods.forcing.fields.blocks import LARGE
from leastbias._methods.forcing.fields.correction import FieldCorrection
from leastbias._support.checks import PathLike
from leastbias.errors import InputError

FORCING = "forcing.nc"


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self.forcing = self.path / FORCING

    def holds_fit(self) -> bool:
        """A start that was killed has left no forcing, and no later checkpoint."""
        return bool(found := self._checkpoints()) and (self.forcing.exists() or max(found) > 0)

    def read(self) -> FieldCorrection:
        stored = _storage.read(self._current(), lazy=True, in_order=True)
        return FieldCorrection._restored(stored, lazy_from=LARGE)

    @contextmanager
    def locked(self) -> Iterator[None]:
        with _storage.locked(self.forcing):
            yield

    def write(self, fit: FieldCorrection) -> None:
        earlier = self._checkpoints()
        checkpoint = self.path / f"checkpoint-{max(earlier, default=-1) + 1}.nc"
        fit.save(checkpoint, overwrite=True)
        with _storage.replacing(self.forcing) as draft:
            fit.forcing.assign_attrs(checkpoint=checkpoint.name).to_netcdf(draft, engine="netcdf4")
        for path in (*earlier.values(), *self.path.glob(".checkpoint-*")):
            path.unlink(missing_ok=True)

    def update(self, fit: FieldCorrection, means: Sequence[Path]) -> bool:
        """Take in a job's files if they are new, and say whether they were.

        The time at which they were written tells one job from another.
        """
        written = max((path.stat().st_mtime_ns for path in means if path.exists()), default=0)
        if is_new := fit._update(list(dict.fromkeys(means)), str(written)):
            self.write(fit)
        elif all(entry.source != str(written) for entry in fit._entries):
            fit._runs.note_repeat(is_new_run=True)
            self.write(fit)  # with the count, so that a script's loop comes to an end
        return is_new

    def _checkpoints(self) -> dict[int, Path]:
        found = ((re.fullmatch(r"checkpoint-(\d+)\.nc", p.name), p) for p in self.path.glob("*.nc"))
        return {int(match[1]): path for match, path in found if match}

    def _current(self) -> Path:
        checkpoints = self._checkpoints()
        if not checkpoints:
            raise InputError(f"{self.path} holds no fit; make one with `leastbias field start`")
        if len(checkpoints) > 1 and self.forcing.exists():
            with _storage.hdf5_lock, netCDF4.Dataset(self.forcing) as forcing:
                named = self.path / str(getattr(forcing, "checkpoint", ""))
            if named in checkpoints.values():
                return named
        return checkpoints[max(checkpoints)]
