"""Running an ensemble in time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.interfaces import (
    Carried,
    DynamicalSystem,
    HasTolerance,
    StepOptions,
    Stepper,
    require_system,
)
from leastbias._methods.models import continuation
from leastbias._methods.thermostats import Correction
from leastbias._storage import frame_writer
from leastbias._storage.frame_writer import Piece
from leastbias._support import checks, provenance
from leastbias._support.checks import PathLike, Variables
from leastbias._support.chunks import ChunkSize
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias.errors import InputError, warn

MAX_STEPS = 2**52
_DEFAULT_FRAMES = 100
_WORTH_CHECKING = 50_000  # member-steps; a shorter run could not show a bias of its step


def simulate(
    system: DynamicalSystem,
    positions: Any,
    *,
    duration: float,
    dt: float | None = None,
    save_every: float | None = None,
    thermostat: Correction | None = None,
    order: int = 2,
    hold_energy: bool | float = False,
    tolerance: float | None = None,
    keep: Any = None,
    path: PathLike | None = None,
    overwrite: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run one state or an ensemble, and return the saved frames.

    `duration` and `save_every` are each rounded to the nearest whole number of steps, and at least
    one. The first and last states are always saved, so the last interval may be shorter than the
    others.

    Args:
        system: `PointVortices`, a `System` or a `DrivenSystem`.
        positions: one state, or an ensemble with the members first: (vortex, 3) or (member, vortex,
            3) for vortices.
        duration: the length of the run, in units of time.
        dt: the time step, which is never changed if you give it. By default it is 0.02/max|Γ|,
            shortened for weak vortices to divide `save_every`; or your own system's.
        save_every: the time between frames; by default about a hundredth of the duration.
        thermostat: a `Thermostat` or a `Langevin`; by default none.
        order: for vortices, 2, 4 or 6. A step then costs 1, 5 or 9 times as much as the first.
        hold_energy: for vortices with no thermostat, whether to keep H, in the run and in each
            frame. A number sets how far H may stray.
        tolerance: for vortices with no thermostat, take adaptive steps of order 8 in place of `dt`,
            which each add at most this error to a position. They land on the saving times, which
            are then not rounded.
        keep: the vortices, components or named fields to store; by default all.
        path: a netCDF file to stream to, with checkpoints for `resume`.
        overwrite: whether to replace a file that exists.
        seed: the seed of the random numbers; by default a fresh one.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        A Dataset. For vortices it has position (member, time, vortex, axis), and the whole system's
        H (member, time) and J (member, time, axis). For your own system it has state (member, time,
        component), and each integral or observable as (member, time). Under a `Thermostat` it also
        has xi (member, time, field).

    Raises:
        InputError: an argument is wrong, the multipliers have no density, or the file exists.
        ConvergenceError: a member went non-finite, or under `tolerance` a pair came too close. The
            message names the member and the time.
    """
    system = require_system(system)
    if not isinstance(thermostat, Correction | None):
        raise InputError("thermostat must be a Thermostat(multipliers), a Langevin(...) or None")
    own: dict[str, Any] = {}
    if tolerance is not None:
        if not isinstance(system, HasTolerance):
            raise InputError(
                "tolerance is for point vortices; a system of your own can bring its own step="
            )
        if dt is not None:
            raise InputError("give dt or tolerance, not both: a tolerance chooses its own steps")
        duration = checks.positive("duration", duration, or_zero=True)
        if save_every is None:
            save_every = (duration or system.default_duration) / _DEFAULT_FRAMES
        save_every = min(checks.positive("save_every", save_every), duration or math.inf)
        dt, granule = system.ticks(duration, save_every)
        own = {"tolerance": tolerance, "granule": granule}
    if dt is None:
        dt = default_step(system, system.default_dt, duration, save_every)
    dt = checks.positive("dt", dt)
    steps = whole_steps("duration", duration, dt, or_zero=True)
    stride = (
        even_stride(steps, _DEFAULT_FRAMES)
        if save_every is None
        else whole_steps("save_every", save_every, dt)
    )
    # Only some systems have these, so they are passed on only where the user has set them.
    asked = {"order": (order, 2), "hold_energy": (hold_energy, False)}
    own |= {k: value for k, (value, usual) in asked.items() if not np.array_equal(value, usual)}
    if own.keys() - set(system.own_step_options):
        raise InputError(
            "order and hold_energy are for point vortices; a System takes its own step=, and "
            "conserve= to keep an integral exact"
        )
    # A learned model's motion is fitted to the plain step, with whatever that does to tight pairs.
    if dt != getattr(thermostat, "_fitted_dt", None):
        own |= system._new_step_options
    options = system.step_options(dt, seed_or_fresh(seed), thermostat, **own)
    run = Run(system, options, steps, stride, system.kept(keep), thread_count(threads))
    stepper = system.stepper(options, run.threads)
    states = system.states(positions)
    carried = stepper.start(states)
    if thermostat is not None and steps:
        continuation.warn_if_repeated(options.seed, states)
        if dt > thermostat._fitted_dt and len(states) * steps >= _WORTH_CHECKING:
            warn_of_step(system, options, run.threads)
    result = continuation.record(
        run.pieces(stepper, carried, step=0, saved_step=None, progress=progress),
        frames=1 + -(-steps // stride),
        coords=run.coordinates(carried),
        attrs=provenance.attributes("run", options.seed, run.settings()),
        path=path,
        overwrite=overwrite,
    )
    stepper.review()
    return result


def default_step(system: DynamicalSystem, longest: float, duration: Any, save_every: Any) -> float:
    """Return the step of a run that was given none."""
    name, span = ("duration", duration) if save_every is None else ("save_every", save_every)
    return system.step_within(longest, checks.positive(name, span, or_zero=True))


def warn_of_step(system: DynamicalSystem, options: StepOptions, threads: int) -> None:
    if reason := system.why_step_too_long(options, threads):
        warn(reason)


def whole_steps(name: str, span: Any, dt: float, *, or_zero: bool = False) -> int:
    """Return the nearest whole number of steps in a span of time, and at least one."""
    steps = checks.positive(name, span, or_zero=or_zero) / dt
    if steps > MAX_STEPS:
        raise InputError(
            f"{name} = {span:g} is {steps:.2g} steps of dt = {dt:g}; the limit is 2^52"
        )
    return max(round(steps), 1) if steps else 0


def even_stride(steps: int, frames: int) -> int:
    """Return the steps between about that many frames, evenly spaced to the end if that can be."""
    counts = (count for count in range(frames, 2 * frames) if steps % count == 0)
    return max(1, steps // next(counts, frames))


def advance(
    stepper: Stepper,
    pacer: ChunkSize,
    carried: Carried,
    *,
    step: int,
    frames: int,
    steps_per_frame: int,
    granule: int = 1,
) -> tuple[Carried, Carried]:
    """Return the frames (member, frame, ...), and the carried arrays at the last of them."""
    parts = [
        stepper.advance(
            {name: values[part] for name, values in carried.items()},
            step=step,
            first_member=part.start,
            frames=frames,
            steps_per_frame=steps_per_frame,
        )
        for part in pacer.slices(len(carried["state"]), -(-frames * steps_per_frame // granule))
    ]
    joined = (
        parts[0]
        if len(parts) == 1
        else {k: np.concatenate([p[k] for p in parts]) for k in parts[0]}
    )
    return joined, carried | {name: values[:, -1].copy() for name, values in joined.items()}


@dataclass(frozen=True)
class Run:
    """Everything about a run but its state."""

    system: DynamicalSystem
    options: StepOptions
    steps: int
    steps_per_frame: int
    keep: list[int] | None
    threads: int

    def settings(self) -> dict[str, Any]:
        return {
            "system": self.system.settings(),
            **self.options.settings(),
            "steps": self.steps,
            "steps_per_frame": self.steps_per_frame,
            "keep": self.keep,
        }

    @classmethod
    def from_settings(
        cls, system: DynamicalSystem, settings: Mapping[str, Any], seed: int, threads: int
    ) -> "Run":
        lengths = settings["steps"], settings["steps_per_frame"]
        return cls(
            system, system._stored_options(settings, seed), *lengths, settings["keep"], threads
        )

    def coordinates(self, carried: Carried) -> Variables:
        members = np.arange(len(carried["state"]))
        return {"member": (("member",), members), **self.system.coordinates(self.keep)}

    def pieces(
        self,
        stepper: Stepper,
        carried: Carried,
        *,
        step: int,
        saved_step: int | None,
        progress: bool | None,
    ) -> Iterator[Piece]:
        """Go from `step` to the end. `saved_step` is that of the last frame, if there is one."""
        if saved_step is None or saved_step < step == self.steps:
            replaces, saved_step = (saved_step or 0) % self.steps_per_frame != 0, step
            first = self._variables(
                stepper, {k: v[:, None] for k, v in carried.items()}, carried, np.array([step])
            )
            yield Piece(first, carried | {"step": step, "saved_step": step}, replaces)
        members, granule = len(carried["state"]), self.options.granule
        chunks = ChunkSize(
            carried["state"][0].size, self.system.members_per_call(members, self.threads)
        )
        most_frames = max(1, frame_writer.CHUNK_BYTES // carried["state"].nbytes)
        with progress_bar("Running", self.steps - step, progress) as report:
            while step < self.steps:
                affordable = chunks.steps(members) * granule - step % granule
                count, stride = self._next_call(step, affordable, most_frames)
                frames, carried = advance(
                    stepper,
                    chunks,
                    carried,
                    step=step,
                    frames=count,
                    steps_per_frame=stride,
                    granule=granule,
                )
                ends = step + stride * np.arange(1, count + 1)
                step = int(ends[-1])
                variables: Variables = {}
                replaces = False
                if step % self.steps_per_frame == 0 or step == self.steps:
                    variables = self._variables(stepper, frames, carried, ends)
                    stepper.watch(carried, variables)
                    # The end of an earlier run gives way, if it fell between two frames.
                    replaces, saved_step = saved_step % self.steps_per_frame != 0, step
                yield Piece(variables, carried | {"step": step, "saved_step": saved_step}, replaces)
                report(count * stride)

    def _next_call(self, step: int, affordable: int, most_frames: int) -> tuple[int, int]:
        """Return whole frames and their length, or else one stretch toward the next frame."""
        stride, allowed = self.steps_per_frame, min(affordable, self.steps - step)
        if step % stride == 0 and allowed >= stride:
            return min(allowed // stride, most_frames), stride
        return 1, min(allowed, stride - step % stride)

    def _variables(
        self, stepper: Stepper, frames: Carried, carried: Carried, steps: np.ndarray
    ) -> Variables:
        states = stepper.shown(frames["state"], carried)
        return {
            "time": (("time",), steps * self.options.dt),
            **self.system.variables(states, self.keep, self.threads),
            **stepper.record(frames),
        }
