"""Opening stored runs and models, and carrying runs on."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from leastbias import _checks, recording, storage
from leastbias._checks import PathLike
from leastbias.adaptive._run import Adaptation
from leastbias.errors import InputError
from leastbias.model import model_from
from leastbias.simulation import Run, whole_steps
from leastbias.systems.base import Dynamical, require_system
from leastbias.systems.vortices import PointVortices


def load(path: PathLike, *, lazy: bool = False, system: Dynamical | None = None) -> Any:
    """Return a stored run as a Dataset, or a stored model.

    `lazy=True` reads values only when they are used. A file holds no code, so a model that uses
    Python functions needs its `system` again.
    """
    dataset = storage.read(path, lazy=lazy)
    if dataset.attrs.get("kind") != "model":
        return dataset
    with dataset:
        return model_from(dataset, _system_of(path, json.loads(dataset.attrs["settings"]), system))


def save(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Store a result, or a selection from one, for `load`. It cannot be resumed."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save takes a Dataset, not {type(dataset).__name__}; a model has .save")
    storage.write(dataset, path, overwrite=overwrite)


def resume(
    path: PathLike,
    *,
    duration: float | None = None,
    system: Dynamical | None = None,
    observed: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Carry a streamed run on to the total `duration`, by default the one that it was given.

    The result is the same, bit for bit, as that of an unbroken run. A run that uses Python
    functions needs its `system` again, or its `observed` if that was a function given to `adapt`.
    """
    with storage.Stream.reopen(path) as stream:
        attrs, checkpoint = storage.read_checkpoint(path)
        settings = json.loads(attrs["settings"])
        system = _system_of(path, settings, system)
        threads = _checks.threads(threads)
        if attrs["kind"] == "adapt":
            adaptation = Adaptation.stored(path, system, observed, duration, threads)
            recording.stream_pieces(
                adaptation.pieces_after(checkpoint, progress),
                stream,
                coords=adaptation.coordinates(),
                attrs=_carried_on(attrs, adaptation.settings()),
                path=path,
            )
            return recording.read_back(path)
        if observed is not None:
            raise InputError(f"observed= is for runs of adapt, which {path} is not")
        run = Run.from_settings(system, settings, int(attrs["seed"]), threads)
        step, saved_step = int(checkpoint.pop("step")), int(checkpoint.pop("saved_step"))
        if duration is not None:
            run = dataclasses.replace(run, steps=whole_steps("duration", duration, run.options.dt))
        if run.steps < step:
            raise InputError(
                f"{path} has reached time {step * run.options.dt:g}, beyond duration = "
                f"{duration:g}, which is the total and not the time to add"
            )
        stepper = system.stepper(run.options, run.threads)
        recording.stream_pieces(
            run.pieces(stepper, checkpoint, step=step, saved_step=saved_step, progress=progress),
            stream,
            coords=run.coordinates(checkpoint),
            attrs=_carried_on(attrs, run.settings()),
            path=path,
        )
    stepper.review()
    return recording.read_back(path)


def _carried_on(attrs: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes, listing every version and instruction set that took part."""
    now = recording.attributes(attrs["kind"], int(attrs["seed"]), settings)
    for name in ("leastbias_version", "instruction_set"):
        now[name] = ", ".join(dict.fromkeys([*attrs[name].split(", "), now[name]]))
    return now


def _system_of(path: PathLike, settings: Mapping[str, Any], given: Dynamical | None) -> Dynamical:
    stored = settings["system"]
    if given is not None:
        for name, value in require_system(given).settings().items():
            if stored.get(name) != value:
                raise InputError(f"{path} was made with another system: its {name} differs")
        return given
    if stored["type"] != "PointVortices" or stored["functions"]:
        raise InputError(
            f"{path} was made with Python functions, which a file does not hold; pass the same "
            "system again as system="
        )
    return PointVortices(
        stored["circulations"], core_radius=stored["core_radius"], screening=stored["screening"]
    )
