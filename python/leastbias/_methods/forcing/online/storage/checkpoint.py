"""An online fit as named variables: PART_NAME for each field of each of its parts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.cells import Cells
from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.law.segment import Tally
from leastbias._methods.forcing.online.review.controller import Controller
from leastbias._methods.forcing.online.review.coupling import Coupling
from leastbias._methods.forcing.online.review.fingerprint import Fingerprint
from leastbias._methods.forcing.online.review.limit import Limit
from leastbias._methods.forcing.online.review.record import Record
from leastbias._methods.forcing.online.review.runaway import Runaway
from leastbias._methods.forcing.online.review.snapshots import Snapshots
from leastbias._methods.forcing.online.review.still_cells import StillCells
from leastbias._methods.forcing.online.review.tuning import Feedback, Progress, Request, Tuning
from leastbias._methods.forcing.online.review.warm_up import WarmUp
from leastbias._methods.forcing.online.seasons import Cycle
from leastbias._methods.forcing.schedule import Phase
from leastbias.errors import InputError

PARTS: dict[str, Any] = {
    "progress": Progress,
    "record": Record,
    "limit": Limit,
    "cycle": Cycle,
    "tally": Tally,
    "warm_up": WarmUp,
    "runaway": Runaway,
    "climate": Climate,
    "coupling": Coupling,
    "controller": Controller,
    "feedback": Feedback,
    "fingerprint": Fingerprint,
    "cells": Cells,
    "still_cells": StillCells,
    "snapshots": Snapshots,
}
_ALWAYS, _TUNED = ("progress", "record", "limit"), ("climate", "coupling", "controller")


def arrays_of(tuning: Tuning) -> dict[str, np.ndarray]:
    arrays = {
        f"{name}_{field.name}": np.asarray(getattr(part, field.name))
        for name in PARTS
        if (part := getattr(tuning, name))
        for field in dataclasses.fields(part)
    }
    return arrays | {"progress_phase": np.array(list(Phase).index(tuning.phase))}


def described(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple[Any, ...]]:
    """Return variables for xarray."""
    return {
        key: (field.metadata["dimensions"], arrays[key], {"long_name": field.metadata["meaning"]})
        for name, kind in PARTS.items()
        for field in dataclasses.fields(kind)
        if (key := f"{name}_{field.name}") in arrays
    }


def tuning_from(request: Request, arrays: Mapping[str, np.ndarray]) -> Tuning:
    needed = _ALWAYS + (_TUNED if arrays.get("progress_phase") else ())
    parts = {}
    for name, kind in PARTS.items():
        keys = {f"{name}_{field.name}": field for field in dataclasses.fields(kind)}
        if name in needed or keys.keys() & arrays.keys():
            for key in sorted(keys.keys() - arrays.keys())[:1]:
                raise InputError(f"the stored correction lacks a part of its state: {key}")
            parts[name] = kind(**{field.name: _value(arrays[key]) for key, field in keys.items()})
    parts["progress"].phase = list(Phase)[parts["progress"].phase]
    if warm_up := parts.get("warm_up"):
        warm_up.kept = list(warm_up.kept)
    return Tuning(request, **parts)


def _value(array: np.ndarray) -> Any:
    return array.copy() if array.ndim else array.item()
