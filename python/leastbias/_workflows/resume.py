"""Carrying a run on."""

import dataclasses
from typing import Any

import xarray as xr

from leastbias import _storage
from leastbias._storage import frame_writer
from leastbias._support import provenance
from leastbias._support.checks import PathLike
from leastbias._support.threads import thread_count
from leastbias._systems import stored
from leastbias._systems.interfaces import DynamicalSystem, require_density
from leastbias._workflows.adapt import Adaptation
from leastbias._workflows.simulate import Run, whole_steps
from leastbias.errors import InputError


def resume(
    path: PathLike,
    *,
    duration: float | None = None,
    system: DynamicalSystem | None = None,
    observed: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Carry a streamed run on to the total `duration`, by default the one that it was given.

    The result is the same, bit for bit, as that of an unbroken run. A run that uses Python
    functions needs its `system` again, or its `observed` if that was a function given to `adapt`.
    """
    with _storage.Stream.reopen(path) as stream:
        attrs, checkpoint = _storage.read_checkpoint(path)
        settings = provenance.settings_of(attrs)
        system = stored.system(path, settings, system)
        threads = thread_count(threads)
        if attrs["kind"] == "adapt":
            adaptation = Adaptation.stored(
                path, require_density(system), observed, duration, threads
            )
            frame_writer.stream_pieces(
                adaptation.pieces_after(checkpoint, progress),
                stream,
                coords=adaptation.coordinates(),
                attrs=provenance.carried_on(attrs, adaptation.settings()),
                path=path,
            )
            return frame_writer.read_back(path)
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
        frame_writer.stream_pieces(
            run.pieces(stepper, checkpoint, step=step, saved_step=saved_step, progress=progress),
            stream,
            coords=run.coordinates(checkpoint),
            attrs=provenance.carried_on(attrs, run.settings()),
            path=path,
        )
    stepper.review()
    return frame_writer.read_back(path)
