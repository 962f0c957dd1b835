"""Running an ensemble in time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _checks, recording
from leastbias._checks import PathLike
from leastbias._pacing import Pacer
from leastbias._progress import progress_bar
from leastbias.errors import InputError
from leastbias.recording import Piece
from leastbias.systems.base import (
    Carried,
    Dynamical,
    StepOptions,
    Stepper,
    Variables,
    require_system,
)
from leastbias.thermostats import Langevin, Thermostat, thermostat_from

MAX_STEPS = 2**52
_DEFAULT_FRAMES = 100


def simulate(
    system: Dynamical,
    positions: Any,
    *,
    duration: float,
    dt: float | None = None,
    save_every: float | None = None,
    thermostat: Thermostat | Langevin | None = None,
    order: int = 2,
    hold_energy: bool | float = False,
    keep: Any = None,
    path: PathLike | None = None,
    overwrite: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run one state (vortex, 3) or an ensemble (member, vortex, 3), and return the frames.

    The result has position(member, time, vortex, axis), H(member, time) and J(member, time, axis).
    H and J are those of the whole system, whatever is kept.

    `duration` and `save_every` are times, each rounded to the nearest whole number of steps and at
    least one. The first and last states are always saved, and the time coordinate is step × dt.

    Args:
        dt: the time step; by default 0.02, or less for circulations above 1.
        save_every: by default about a hundredth of the duration.
        order: 2, 4 or 6.
        hold_energy: keep H, in the run and in each frame; a number sets how far it may.
        keep: the vortices to store.
        path: stream to this netCDF file, with checkpoints for `resume`.
    """
    system = require_system(system)
    if not isinstance(thermostat, Thermostat | Langevin | None):
        raise InputError("thermostat must be a Thermostat(multipliers), a Langevin(...) or None")
    dt = _checks.positive("dt", system.default_dt if dt is None else dt)
    steps = whole_steps("duration", duration, dt, or_zero=True)
    stride = (
        even_stride(steps, _DEFAULT_FRAMES)
        if save_every is None
        else whole_steps("save_every", save_every, dt)
    )
    hold = (
        bool(hold_energy)
        if isinstance(hold_energy, bool | np.bool_)
        else _checks.number("hold_energy", hold_energy)
    )
    options = StepOptions(dt, _checks.seed(seed), thermostat, _checks.count("order", order), hold)
    run = Run(system, options, steps, stride, system.kept(keep), _checks.threads(threads))
    stepper = system.stepper(options, run.threads)
    carried = stepper.start(system.states(positions))
    result = recording.record(
        run.pieces(stepper, carried, step=0, saved_step=None, progress=progress),
        frames=1 + -(-steps // stride),
        coords=run.coordinates(carried),
        attrs=recording.attributes("run", options.seed, run.settings()),
        path=path,
        overwrite=overwrite,
    )
    stepper.review()
    return result


def whole_steps(name: str, span: Any, dt: float, *, or_zero: bool = False) -> int:
    """Return the nearest whole number of steps in a span of time, and at least one."""
    steps = _checks.positive(name, span, or_zero=or_zero) / dt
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
    pacer: Pacer,
    carried: Carried,
    *,
    step: int,
    frames: int,
    steps_per_frame: int,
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
        for part in pacer.slices(len(carried["state"]), frames * steps_per_frame)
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

    system: Dynamical
    options: StepOptions
    steps: int
    steps_per_frame: int
    keep: list[int] | None
    threads: int

    def settings(self) -> dict[str, Any]:
        thermostat = self.options.thermostat
        return {
            "system": self.system.settings(),
            "thermostat": thermostat and thermostat.settings(),
            "dt": self.options.dt,
            "steps": self.steps,
            "steps_per_frame": self.steps_per_frame,
            "order": self.options.order,
            "hold_energy": self.options.hold_energy,
            "keep": self.keep,
        }

    @classmethod
    def from_settings(
        cls, system: Dynamical, settings: Mapping[str, Any], seed: int, threads: int
    ) -> "Run":
        thermostat = thermostat_from(settings["thermostat"])
        options = StepOptions(
            settings["dt"], seed, thermostat, settings["order"], settings["hold_energy"]
        )
        return cls(
            system,
            options,
            settings["steps"],
            settings["steps_per_frame"],
            settings["keep"],
            threads,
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
        members = len(carried["state"])
        pacer = Pacer(carried["state"][0].size, self.threads)
        most_frames = max(1, recording.CHUNK_BYTES // carried["state"].nbytes)
        with progress_bar("Running", self.steps - step, progress) as report:
            while step < self.steps:
                count, stride = self._next_call(step, pacer.steps(members), most_frames)
                frames, carried = advance(
                    stepper, pacer, carried, step=step, frames=count, steps_per_frame=stride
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
