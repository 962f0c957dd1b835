"""Runs that survive being killed."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import leastbias as lb


@dataclass(frozen=True)
class RunStore:
    """Where runs are streamed, if anywhere."""

    # A sweep leaves such fields out of its settings, so a folder that has moved is not stale.
    folder: Path | None = field(default=None, repr=False)

    def simulate(self, system: lb.PointVortices, start: np.ndarray, **options: Any) -> xr.Dataset:
        """Call `leastbias.simulate`, or carry on from where a call like this one was stopped."""
        if self.folder is None:
            return lb.simulate(system, start, progress=False, **options)
        recipe = repr((system.circulations.tolist(), len(start), sorted(options.items())))
        path = self.folder / f"{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.nc"
        if path.exists():
            return lb.resume(path, progress=False)
        self.folder.mkdir(parents=True, exist_ok=True)
        return lb.simulate(system, start, path=path, progress=False, **options)
