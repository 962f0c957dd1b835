"""Carrying a run on."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import xarray as xr

from leastbias import _storage
from leastbias._methods import stored
from leastbias._methods.density.adaptive.adaptation import Adaptation
from leastbias._methods.density.system import require_density
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models import continuation
from leastbias._methods.models.simulate import Run, whole_steps
from leastbias._storage import frame_writer
from leastbias._storage.frame_writer import Piece
from leastbias._support import provenance
from leastbias._support.checks import PathLike, Variables
from leastbias._support.threads import thread_count
from leastbias.errors import InputError


def resume(
    path: PathLike | xr.Dataset,
    *,
    duration: float | None = None,
    system: DynamicalSystem | None = None,
    observed: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Finish a stopped run, or extend a finished one.

    On the same build and instruction set, the result has the same bits as an unbroken run.

    Args:
        path: a file to which the run was streamed, or a result in memory, which is left as it is.
        duration: the total time to reach; by default the one that the run was given.
        system: that of a run which uses Python functions, since a file holds no code.
        observed: the target of a run of `adapt`, if that was a function.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        The whole run, as a Dataset.

    Raises:
        InputError: the file has no checkpoint or is being written, or the system is not the one
            that was stored.
        ConvergenceError: a member went non-finite.
    """
    request = _Request(duration, system, observed, thread_count(threads), progress)
    if isinstance(path, xr.Dataset):
        checkpoint, frames = continuation.reopened(path)
        rest = request.rest("the run", path, checkpoint)
        continuation.require_whole(path, rest.coords)
        kept = path.sizes["time"] - rest.replaces_last
        frames = {k: (d, v.take(range(kept), d.index("time"))) for k, (d, v) in frames.items()}
        result = continuation.record(
            itertools.chain([Piece(frames, checkpoint)] if kept else [], rest.pieces),
            frames=kept + rest.frames,
            coords=rest.coords,
            attrs=rest.attrs,
        )
    else:
        with _storage.Stream.reopen(path) as stream:
            _, checkpoint = _storage.read_checkpoint(path)
            with _storage.read(path, lazy=True) as so_far:
                rest = request.rest(path, so_far, checkpoint)
            frame_writer.stream_pieces(
                rest.pieces, stream, coords=rest.coords, attrs=rest.attrs, path=path
            )
        result = frame_writer.read_back(path)
    rest.review(result)
    return result


@dataclasses.dataclass(frozen=True)
class _Rest:
    """The work that is left of a run."""

    pieces: Iterator[Piece]
    frames: int
    replaces_last: bool
    coords: Variables
    attrs: Mapping[str, Any]
    review: Callable[[xr.Dataset], None]


@dataclasses.dataclass(frozen=True)
class _Request:
    duration: float | None
    system: DynamicalSystem | None
    observed: Any
    threads: int
    progress: bool | None

    def rest(self, source: Any, so_far: xr.Dataset, checkpoint: Mapping[str, Any]) -> _Rest:
        attrs, carried = so_far.attrs, dict(checkpoint)
        settings = provenance.settings_of(attrs)
        system = stored.system(source, settings, self.system)
        if attrs["kind"] == "adapt":
            adaptation = Adaptation.stored(
                so_far, require_density(system), self.observed, self.duration, self.threads
            )
            left = adaptation.updates - int(carried["done"])
            self._require_ahead(source, left, float(so_far["time"][-1]))
            return _Rest(
                adaptation.pieces_after(carried, self.progress),
                left,
                False,
                adaptation.coordinates(),
                provenance.carried_on(attrs, adaptation.settings()),
                adaptation.review,
            )
        if self.observed is not None:
            raise InputError(f"observed= is for runs of adapt, which {source} is not")
        run = Run.from_settings(system, settings, int(attrs["seed"]), self.threads)
        step, saved_step = int(carried.pop("step")), int(carried.pop("saved_step"))
        if self.duration is not None:
            steps = whole_steps("duration", self.duration, run.options.dt)
            run = dataclasses.replace(run, steps=steps)
        self._require_ahead(source, run.steps - step, step * run.options.dt)
        stepper, stride = system.stepper(run.options, run.threads), run.steps_per_frame
        goes_on = run.steps > saved_step
        return _Rest(
            run.pieces(stepper, carried, step=step, saved_step=saved_step, progress=self.progress),
            goes_on * (-(-run.steps // stride) - saved_step // stride),
            goes_on and saved_step % stride != 0,
            run.coordinates(carried),
            provenance.carried_on(attrs, run.settings()),
            lambda _: stepper.review(),
        )

    def _require_ahead(self, source: Any, left: int, time: float) -> None:
        if left < 0:
            raise InputError(
                f"{source} has reached time {time:g}, beyond duration = {self.duration:g}, which "
                "is the total and not the time to add"
            )
