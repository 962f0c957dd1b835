"""`leastbias observe`: means of a run, as a file that `leastbias correct` takes."""

import argparse
from pathlib import Path

from leastbias import readers
from leastbias._support import checks
from leastbias._workflows.observe import observe
from leastbias.cli import _options, _output, _runs
from leastbias.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a stored run, or a table or netCDF file of paths")
    parser.add_argument("observables", nargs="*", help="default: H J2 H^2 J2^2 H*J2")
    parser.add_argument("--vortices", metavar="LIST", help=_runs.VORTICES_HELP)
    _runs.add_keep(parser)
    parser.add_argument(
        "--after",
        type=float,
        metavar="T",
        help="leave out the frames before this time",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the table as CSV")
    _options.add_shared(parser, "json", "overwrite")


def run(arguments: argparse.Namespace) -> None:
    after = None if arguments.after is None else checks.number("--after", arguments.after)
    vortices, circulations = _runs.vortices_and_circulations(arguments.vortices, arguments.keep)
    with _runs.open_run(arguments.file, circulations) as stored:
        _runs.require_circulations(stored, arguments.file)
        if "position" not in stored:
            raise InputError(f"{arguments.file} holds no positions; give a run of point vortices")
        if after is not None and after > stored["time"][-1]:
            raise InputError(
                f"--after {after:g} leaves nothing: the run ends at {float(stored['time'][-1]):g}"
            )
        observed = observe(
            stored.sel(time=slice(after, None)),
            arguments.observables or None,
            vortices=vortices,
        )
    if arguments.out:
        readers.write_observations(observed, arguments.out, overwrite=arguments.overwrite)
    if arguments.json:
        _output.print_json({"observed": observed, "standard_error": observed.errors})
    else:
        _output.print_table(
            ["observable", "value", "sigma"],
            [(name, value, f"{observed.errors[name]:.2g}") for name, value in observed.items()],
        )
