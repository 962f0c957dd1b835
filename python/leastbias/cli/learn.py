"""`leastbias learn`: from stored runs of a large model to a small one and its report."""

import argparse
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from leastbias import _storage, plots
from leastbias._methods.vortices.learning.motion import FIELDS
from leastbias._methods.vortices.system import PointVortices
from leastbias._support.selection import select_vortices
from leastbias._workflows.learn import DEFAULT_DEGREE, DEFAULT_HELD_OUT, learn
from leastbias.cli import _options, _output, _runs, _vortex_options
from leastbias.errors import InputError
from leastbias.readers import parse_vortices, write_table

_FILES = ("model.nc", "report.csv", "report.png")
_MOST_UNASKED = 64  # vortices; a run that stores more has probably kept its weak ones too


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "reference", nargs="+", help="runs or paths of the full model, whose members are pooled"
    )
    parser.add_argument(
        "--vortices",
        metavar="GROUPS",
        help="circulations of the small model, such as 4x1,4x-1 (default: those that are stored)",
    )
    parser.add_argument(
        "--keep",
        type=_vortex_options.indices,
        metavar="LIST",
        help="the stored vortices that the model stands for, such as 0-7",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"write {', '.join(_FILES)} here")
    parser.add_argument(
        "--held-out",
        type=float,
        default=DEFAULT_HELD_OUT,
        metavar="SHARE",
        help="share of the members kept back for the report (default: %(default)s)",
    )
    parser.add_argument(
        "--degree",
        type=int,
        default=DEFAULT_DEGREE,
        help="number of Legendre terms (default: %(default)s)",
    )
    parser.add_argument(
        "--field", choices=FIELDS, help=f"the thermostat's field (default: {FIELDS[0]})"
    )
    parser.add_argument(
        "--max-lag", type=float, metavar="T", help="how far to match autocorrelations (default: 24)"
    )
    parser.add_argument("--members", type=int, help="size of each trial run (default: 256)")
    _options.add_shared(parser, "seed", "threads", "json", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    reference = _pooled(arguments.reference)
    system = _system(reference, arguments)
    files = [arguments.out / name for name in _FILES] if arguments.out else []
    for path in files:
        _storage.check_writable(path, overwrite=arguments.overwrite)
    shared = ("held_out", "degree", "field", "max_lag", "members", "seed", "threads", "progress")
    options = {name: getattr(arguments, name) for name in shared}
    model = learn(system, reference, vortices=arguments.keep, **options)
    report = model.report
    assert report is not None
    if files:
        model.save(files[0], overwrite=arguments.overwrite)
        header = [str(report.table.index.name or ""), *report.table.columns]
        write_table(files[1], header, report.table.itertuples(), overwrite=arguments.overwrite)
        plots.save(plots.learning(report), files[2], overwrite=arguments.overwrite)

    screening, thermostat = model.system.settings()["screening"], model.thermostat_options
    if arguments.json:
        _output.print_json(
            {
                "screening": screening,
                "multipliers": model.multipliers,
                "thermostat": thermostat,
                "dt": model.dt,
                "report": report.table.to_dict("index"),
                "parameters": report.parameters.to_dict("index"),
                "speed_up": report.speed_up,
                "seed": model.seed,
            }
        )
    else:
        _output.print_table(
            ["statistic", "learned", "paper", "noise floor"],
            [[name, *(f"{value:.3f}" for value in row)] for name, row in report.table.iterrows()],
        )
        print(f"\n{report.caption()}\n")
        _output.print_table(
            ["parameter", "value", "standard error"],
            [
                [name, f"{x:.3g}", f"{error:.2g}"]
                for name, x, error in report.parameters.itertuples()
            ],
        )
        print(f"multipliers: {', '.join(f'{k} {v:.4g}' for k, v in model.multipliers.items())}")
    if files and arguments.progress:
        print(f"Wrote {', '.join(_FILES)} to {arguments.out} (seed {model.seed}).", file=sys.stderr)


def _pooled(paths: list[str]) -> xr.Dataset:
    """Return the members of all the files as one run."""
    runs = [_runs.open_run(path, lazy=False) for path in paths]
    for path, one in zip(paths, runs, strict=True):
        if "position" not in one:
            raise InputError(f"{path} is not a run of point vortices: it has no positions")
        for name in ("time", "vortex", "circulation"):
            if not np.array_equal(one.get(name, ()), runs[0].get(name, ())):
                raise InputError(f"{path} and {paths[0]} differ in {name}, so cannot be pooled")
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("a file is listed twice, so fitted members would be judged")
    return xr.concat([one[["position"]] for one in runs], "member")


def _system(reference: xr.Dataset, arguments: argparse.Namespace) -> PointVortices:
    kept = reference if arguments.keep is None else select_vortices(reference, arguments.keep)
    stored = PointVortices.of(kept) if "circulation" in kept.coords else None
    if arguments.vortices is not None:
        core_radius = 0 if stored is None else stored.core_radius
        return PointVortices(parse_vortices(arguments.vortices), core_radius=core_radius)
    if stored is None:
        raise InputError("the reference does not store circulations; give them with --vortices")
    if arguments.keep is None and len(stored) > _MOST_UNASKED:
        raise InputError(
            f"the reference stores {len(stored)} vortices; choose the few for the small model "
            "with --keep or --vortices"
        )
    return stored
