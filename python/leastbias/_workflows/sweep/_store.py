"""The folder of finished points, each in a file named after all that it depends on."""

import hashlib
import uuid
from pathlib import Path

import xarray as xr

from leastbias import _storage
from leastbias._support import provenance
from leastbias._support.labels import labelled
from leastbias._support.seeds import child_seed
from leastbias._workflows.sweep._cache_key.fingerprints import Fingerprints
from leastbias._workflows.sweep._grid import Grid
from leastbias._workflows.sweep._point import MADE_BY, Outcome, Task


class PointStore:
    def __init__(
        self, folder: Path, grid: Grid, task: Task, seed: int, fingerprints: Fingerprints
    ) -> None:
        self._folder, self._grid = folder, grid
        self.seeds = [child_seed(seed, name) for name in grid.names]
        version = provenance.attributes("sweep", seed, {})["leastbias_version"]
        shared = fingerprints.of((task.function, sorted(task.settings.items()), seed, version))
        self._unseen = sorted(fingerprints.unseen)
        self._files = [
            f"{name}-{hashlib.sha256((shared + contents).encode()).hexdigest()[:12]}.nc"
            for name, contents in zip(grid.names, grid.contents, strict=True)
        ]

    def finished(self) -> tuple[dict[int, Outcome], list[str]]:
        """Return the stored outcomes that still hold, and what the user should know of the rest."""
        if self._unseen:
            return {}, [
                "This sweep cannot resume, and runs every point, because it cannot see changes in "
                f"{', '.join(self._unseen)}. Make or open such things inside the function."
            ]
        present = {path.name for path in self._folder.glob("*.nc")}
        earlier = {name.partition("-")[0] for name in present}
        outcomes, stale, damaged = {}, 0, 0
        for k, file in enumerate(self._files):
            if file not in present:
                stale += self._grid.names[k] in earlier
                continue
            try:
                outcomes[k] = _outcome_in(self._folder / file)
            except _storage.DamagedFileError:
                damaged += 1
        notes = {
            f"{stale} stored points are stale, as the function, its settings or a library changed; "
            "running them again.": stale,
            f"{damaged} stored points are damaged; running them again.": damaged,
        }
        return outcomes, [note for note, count in notes.items() if count]

    def require_writable(self) -> None:
        """Meet a folder that cannot hold a point now, before any work can be lost."""
        trial = self._folder / f".trial-{uuid.uuid4().hex}"
        _storage.write(xr.Dataset(), trial)
        trial.unlink()

    def store(self, k: int, outcome: Outcome) -> Outcome:
        """Store a point's result. If no file can hold it, return the point as failed."""
        if outcome.result is not None:
            about = {"point": self._grid.describe(k), "warnings": outcome.warnings}
            attrs = provenance.attributes("sweep_point", self.seeds[k], about) | outcome.made_by
            stored = labelled(outcome.result, units=False).assign_attrs(attrs)
            try:
                _storage.write(stored, self._folder / self._files[k], overwrite=True)
            except _storage.UnstorableError as error:
                return Outcome(error=f"InputError: {error}", warnings=outcome.warnings)
            outcome.result = stored
        return outcome


def _outcome_in(path: Path) -> Outcome:
    result = _storage.read(path)
    return Outcome(
        result.drop_encoding(),
        warnings=provenance.settings_of(result.attrs)["warnings"],
        made_by={name: result.attrs[name] for name in MADE_BY},
    )
