"""`leastbias correct`: from a file of observed means to a checked model and its picture."""

import argparse
import csv
import dataclasses
import sys
from pathlib import Path

from leastbias import _storage, plots, readers
from leastbias._support import checks
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._systems.thermostats import Thermostat
from leastbias._workflows.correct import correct
from leastbias._workflows.model import DEFAULT_DURATION
from leastbias._workflows.simulate import even_stride, whole_steps
from leastbias.cli import _options, _output, _vortex_options
from leastbias.errors import warn

_FILES = ("multipliers.csv", "model.nc", "run.nc", "correction.png")
_FRAMES = 20
_STEPS_IN_TRAILS = 240
_SAMPLES_IN_FIGURE = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "observations", help="a table with the columns observable, value and optionally sigma"
    )
    _vortex_options.add_system(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"write {', '.join(_FILES)} here")
    parser.add_argument(
        "--members", type=int, default=4096, help="size of the ensemble (default: %(default)s)"
    )
    parser.add_argument(
        "--duration",
        type=float,
        default=DEFAULT_DURATION,
        help="length of the run (default: %(default)s)",
    )
    _vortex_options.add_time_step(parser)
    _vortex_options.add_thermostat(parser)
    parser.add_argument(
        "--prior", metavar="FILE", help="multipliers of a prior other than the uniform one"
    )
    parser.add_argument("--samples", type=int, help="effective samples for the fit")
    parser.add_argument(
        "--exact", action="store_true", help="meet the means exactly, whatever their sigma"
    )
    _options.add_shared(parser, "seed", "threads", "json", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    system = _vortex_options.system_from(arguments)
    resolve = system.vocabulary.canonical
    observed = readers.read_observations(
        arguments.observations, resolve=resolve, allow_bounds=False
    )
    prior = arguments.prior and readers.read_multipliers(arguments.prior, resolve=resolve)
    # Whatever can be refused is refused before the long work.
    members = checks.count("--members", arguments.members)
    for name in ("duration", "dt", "save_every"):
        if (value := getattr(arguments, name)) is not None:
            checks.positive(f"--{name.replace('_', '-')}", value)
    Thermostat({}, **_vortex_options.thermostat_options(arguments))
    files = [arguments.out / name for name in _FILES] if arguments.out else []
    for path in files:
        _storage.check_writable(path, overwrite=arguments.overwrite)

    seed = seed_or_fresh(arguments.seed)
    work = {"threads": arguments.threads, "progress": arguments.progress}
    sigma = None if arguments.exact else observed.errors
    model = correct(
        system, observed, sigma=sigma, prior=prior, samples=arguments.samples, seed=seed, **work
    )
    if files:
        with files[0].open("w", newline="", encoding="utf-8") as table:
            csv.writer(table, lineterminator="\n").writerows(
                [("observable", "multiplier"), *model.thermostat().multipliers.items()]
            )
        model.save(files[1], overwrite=arguments.overwrite)
    dt = arguments.dt or model.time_step
    steps = whole_steps("--duration", arguments.duration, dt)
    save_every = arguments.save_every or dt * even_stride(steps, _FRAMES)
    result = model.simulate(
        duration=arguments.duration,
        members=members,
        dt=dt,
        save_every=save_every,
        path=files[2] if files else None,
        overwrite=arguments.overwrite,
        seed=child_seed(seed, "run"),
        **_vortex_options.thermostat_options(arguments),
        **work,
    )
    check = model.check(result)
    if arguments.json:
        columns = {
            name: check[name].to_dict() for name in ("observed", "simulated", "standard_error")
        }
        _output.print_json({"multipliers": model.multipliers, **columns, "seed": seed})
    else:
        _output.print_table(
            ["observable", "multiplier", "observed", "simulated", "standard error", "deviation"],
            [
                [
                    name,
                    model.multipliers[str(name)],
                    row.observed,
                    row.simulated,
                    f"{row.standard_error:.2g}",
                    f"{row.deviation:+.1f}",
                ]
                for name, row in check.iterrows()
            ],
        )
    missed = [
        str(name)
        for name in check.index[check["deviation"].abs() > 5]
        if name not in model.observed.errors
    ]
    if missed:
        warn(
            f"the run misses {', '.join(missed)} by more than 5 standard errors; try a smaller "
            "--dt or more --samples"
        )
    if files:
        count = min(_SAMPLES_IN_FIGURE, system.default_samples)
        axes = plots.correction(
            result,
            prior=dataclasses.replace(model, multipliers={}).sample(
                count, seed=child_seed(seed, "prior"), **work
            ),
            target=model.sample(count, seed=child_seed(seed, "target"), **work),
            close_up=model.simulate(
                result["position"][0, -1],
                duration=_STEPS_IN_TRAILS * system.default_dt,
                dt=dt,
                save_every=_STEPS_IN_TRAILS * system.default_dt / 24,
                seed=seed,
                progress=False,
                **_vortex_options.thermostat_options(arguments),
            ),
        )
        plots.save(axes, files[3], overwrite=arguments.overwrite)
        if arguments.progress:
            print(f"Wrote {', '.join(_FILES)} to {arguments.out} (seed {seed}).", file=sys.stderr)
