"""`leastbias correct`: from a file of observed means to a checked model and its picture."""

import argparse
import dataclasses
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _storage, plots, readers
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models.model import DEFAULT_MEMBERS, Model
from leastbias._methods.models.simulate import default_step, even_stride, simulate, whole_steps
from leastbias._methods.thermostats import Thermostat
from leastbias._support import checks, provenance
from leastbias._support.progress import LONG_SECONDS, in_words
from leastbias._support.seeds import child_seed
from leastbias._support.threads import thread_count
from leastbias._workflows.correct import correct
from leastbias._workflows.resume import resume
from leastbias.cli import _options, _output, _own_system, _vortex_options
from leastbias.errors import InputError, collected_warnings

_FILES = ("multipliers.csv", "model.nc", "run.nc", "correction.png")
_CHECKPOINT, _SIDE_EFFECTS = "checkpoint.nc", "side_effects.png"  # of a DrivenSystem
_FRAMES, _OWN_FRAMES = 20, 200
_MOST_MEMBERS, _FEWEST_MEMBERS, _COSTLY_MEMBERS = 4096, 64, 16
_STEPS_IN_TRAILS = 240
_SAMPLES_IN_FIGURE = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "observations", help="a table with the columns observable, value and optionally sigma"
    )
    _vortex_options.add_system(parser, required=False)
    _own_system.add_option(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"write {', '.join(_FILES)} here; a DrivenSystem's fit also keeps a checkpoint, "
        "from which the same command carries on",
    )
    parser.add_argument(
        "--members",
        type=int,
        help=f"size of the ensemble (default: {_MOST_MEMBERS}, or fewer for over 12 vortices; "
        f"{DEFAULT_MEMBERS} with --system, or {_COSTLY_MEMBERS} if that is costly)",
    )
    parser.add_argument("--duration", type=float, help="length of the run (default: 100/max|Γ|)")
    _vortex_options.add_time_step(parser)
    _vortex_options.add_thermostat(parser)
    parser.add_argument(
        "--prior", metavar="FILE", help="multipliers of a prior other than the uniform one"
    )
    parser.add_argument("--samples", type=int, help="effective samples for the fit")
    parser.add_argument(
        "--fit-duration",
        type=float,
        metavar="TIME",
        help="about the most model time that a DrivenSystem's fit may spend, summed over members",
    )
    parser.add_argument(
        "--feedback", action="store_true", help="keep a weak pull toward the means in that forcing"
    )
    parser.add_argument(
        "--exact", action="store_true", help="meet the means exactly, whatever their sigma"
    )
    _options.add_shared(parser, "seed", "threads", "json", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    own = _own_system.imported(arguments)
    if own is None and arguments.vortices is None:
        raise InputError("give --vortices, or --system for a model of your own")
    system = _vortex_options.system_from(arguments) if own is None else own
    resolve = system.vocabulary.canonical
    observed = readers.read_observations(
        arguments.observations, resolve=system.vocabulary.resolve, allow_bounds=False
    )
    prior = arguments.prior and readers.read_multipliers(arguments.prior, resolve=resolve)
    # Whatever can be refused is refused before the long work.
    affordable = _MOST_MEMBERS * (12 / system.state_shape[0]) ** 2
    usual = (
        int(np.clip(affordable, _FEWEST_MEMBERS, _MOST_MEMBERS)) if own is None else DEFAULT_MEMBERS
    )
    usual = _COSTLY_MEMBERS if isinstance(own, DrivenSystem) and own.is_costly else usual
    members = checks.count("--members", usual if arguments.members is None else arguments.members)
    for name in ("duration", "fit_duration", "dt", "save_every"):
        if (value := getattr(arguments, name)) is not None:
            checks.positive(f"--{name.replace('_', '-')}", value)
    forcing = _vortex_options.thermostat_options(arguments)
    thermostat = Thermostat({}, **forcing)
    files = [arguments.out / name for name in _FILES] if arguments.out else []
    checkpoint = arguments.out / _CHECKPOINT if files and isinstance(own, DrivenSystem) else None
    # The files beside a fit that has ended are those of the call that was interrupted after it.
    replaces = arguments.overwrite or bool(
        checkpoint and checkpoint.exists() and _storage.identify(checkpoint)[0] == "model"
    )
    for path in [*files, *([arguments.out / _SIDE_EFFECTS] if checkpoint else [])]:
        _storage.check_writable(path, overwrite=replaces)

    arriving = max(16, usual // 8) if files else 0
    if own is None:
        _say_cost(arguments, system, thermostat, members, arriving)
    work = {"threads": arguments.threads, "progress": arguments.progress}
    # The noise of a DrivenSystem moves its means, so the fit has to know of it.
    rates = {} if own is None else {"epsilon": arguments.epsilon, "gamma": arguments.gamma}
    model = correct(
        system,
        observed,
        sigma=0 if arguments.exact else None,
        prior=prior,
        samples=arguments.samples,
        duration=arguments.fit_duration,
        feedback=arguments.feedback,
        path=checkpoint,
        overwrite=arguments.overwrite,
        seed=arguments.seed,
        **rates,
        **work,
    )
    seed, duration = model.seed, arguments.duration or system.default_duration
    if files:
        rows = model.thermostat().multipliers.items()
        readers.write_table(files[0], ["observable", "multiplier"], rows, overwrite=replaces)
        model.save(files[1], overwrite=replaces)
    dt = arguments.dt or default_step(system, model.time_step, duration, arguments.save_every)
    steps = whole_steps("--duration", duration, dt)
    stride = even_stride(steps, _FRAMES if own is None else _OWN_FRAMES)
    plan: dict[str, Any] = {
        "duration": duration,
        "members": members,
        "dt": dt,
        "save_every": arguments.save_every or dt * stride,
        "seed": child_seed(seed, "run"),
    }
    if (
        replaces
        and not arguments.overwrite
        and _is_begun(files[2], model.thermostat(**forcing), plan)
    ):
        result = resume(files[2], system=system, **work)
    else:
        place: dict[str, Any] = {
            "path": files[2] if files else None,
            "overwrite": arguments.overwrite,
        }
        result = model.simulate(**plan, **place, **forcing, **work)
    check = model.check(result)
    if arguments.json:
        sizes = {
            k: getattr(model.fit, k)
            for k in ("forcing_size", "noise_size")
            if hasattr(model.fit, k)
        }
        _output.print_json(
            {
                "multipliers": model.multipliers,
                **_output.check_as_json(check),
                **sizes,
                "seed": seed,
            }
        )
    else:
        _output.print_check(check, model.multipliers)
        if model.side_effects:
            print(model)
    if files:
        with collected_warnings():  # the run itself has had those that matter
            if own is None:
                axes = _picture(model, result, arriving, {"dt": dt, **forcing}, work)
            else:
                axes = _own_picture(model, result, dt, work)
        plots.save(axes, files[3], overwrite=replaces)
        if checkpoint:
            plots.save(plots.side_effects(model), arguments.out / _SIDE_EFFECTS, overwrite=replaces)
            checkpoint.unlink()
        if arguments.progress:
            names = ", ".join((*_FILES, *[_SIDE_EFFECTS] * bool(checkpoint)))
            print(f"Wrote {names} to {arguments.out} (seed {seed}).", file=sys.stderr)


def _is_begun(path: Path, forcing: Any, plan: dict[str, Any]) -> bool:
    """Say whether a file holds this very run, as far as an interrupted call got with it."""
    if not path.exists():
        return False
    with _storage.read(path, lazy=True) as run:
        stored, dt = provenance.settings_of(run.attrs), plan["dt"]
        wanted = {
            "thermostat": json.loads(json.dumps(forcing.settings())),
            "dt": dt,
            "steps": round(plan["duration"] / dt),
            "steps_per_frame": round(plan["save_every"] / dt),
        }
        ensemble = run.attrs.get("seed"), run.sizes.get("member")
    return ensemble == (plan["seed"], plan["members"]) and stored | wanted == stored


def _say_cost(
    arguments: argparse.Namespace,
    system: DynamicalSystem,
    thermostat: Thermostat,
    members: int,
    extra_members: int,
) -> None:
    """Time a few steps, and say what the runs will cost. Hours are said even with --quiet."""
    dt, duration = arguments.dt or system.default_dt, arguments.duration or system.default_duration
    steps, threads = whole_steps("--duration", duration, dt), thread_count(arguments.threads)
    states = system.draw_start(min(members, 16), 0)
    trial_steps = max(1, 20_000 // states[0].size ** 2)
    stepper = system.stepper(system.step_options(system.default_dt, 0, thermostat), 1)
    carried, began = stepper.start(states), time.perf_counter()
    stepper.advance(carried, step=0, first_member=0, frames=1, steps_per_frame=trial_steps)
    cost = (time.perf_counter() - began) / (len(states) * trial_steps)
    seconds = cost * steps * (members + extra_members) / min(threads, members)
    if seconds > (0.5 if arguments.progress else LONG_SECONDS):
        print(
            f"Running {members:,} members for {steps:,} steps or more will take about "
            f"{in_words(max(seconds, 1))}; --members and --duration change that.",
            file=sys.stderr,
            flush=True,
        )


def _own_picture(model: Model, run: xr.Dataset, dt: float, work: dict[str, Any]) -> Any:
    start = model.system.draw_start(run.sizes["member"], child_seed(model.seed, "uncorrected"))
    times = run["time"].to_numpy()
    uncorrected = simulate(
        model.system, start, duration=times[-1], dt=dt, save_every=times[1], **work
    )
    return plots.comparison({"corrected": run, "uncorrected": uncorrected})


def _picture(
    model: Model, run: xr.Dataset, arriving: int, motion: dict[str, Any], work: dict[str, Any]
) -> Any:
    system, seed = model.system, model.seed
    count = min(_SAMPLES_IN_FIGURE, system.default_samples)
    uncorrected = dataclasses.replace(model, multipliers={})
    prior = uncorrected.sample(count, seed=child_seed(seed, "prior"), **work)
    target = model.sample(count, seed=child_seed(seed, "target"), **work)
    span = float(run["time"][-1]) / 2
    arrival = model.simulate(
        prior[:arriving], duration=span, seed=child_seed(seed, "arrival"), **motion, **work
    )
    # Go on, for up to four runs' length, until the last third is at the target.
    energies = system.observables(["H"], target)
    for longer in (2, 4, 8):
        late = arrival["H"][:, -arrival.sizes["time"] // 3 :].mean()
        if abs(late - energies.mean()) < 1.5 * energies.std() / np.sqrt(arriving):
            break
        arrival = resume(arrival, duration=longer * span, **work)
    return plots.correction(
        run,
        prior=prior,
        target=target,
        close_up=model.simulate(
            run["position"][0, -1],
            duration=_STEPS_IN_TRAILS * system.default_dt,
            save_every=system.default_dt,
            seed=seed,
            progress=False,
            **motion,
        ),
        arrival=arrival,
    )
