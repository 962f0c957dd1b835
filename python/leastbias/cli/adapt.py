"""`leastbias adapt`: find multipliers on the fly while an ensemble of vortices runs."""

import argparse
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from leastbias import readers
from leastbias._methods.density.adaptive.controller import (
    DEFAULT_MAX_CHANGE,
    DEFAULT_WINDOW,
    GUARDS,
)
from leastbias._methods.density.adaptive.targets import LocalMean, RunningMean
from leastbias._methods.density.adaptive.verdict import check
from leastbias._methods.vortices.system import ADAPTIVE_DT
from leastbias._workflows.adapt import DEFAULT_MEMBERS, DEFAULT_STEPS, STRAIN_DEFAULTS, adapt
from leastbias.cli import _options, _output, _vortex_options
from leastbias.errors import InputError

_NUMBERS = {
    "members": (DEFAULT_MEMBERS, "size of the ensemble"),
    "steps": (DEFAULT_STEPS, "time steps between updates"),
    "window": (DEFAULT_WINDOW, "how many of the latest bursts each fit uses"),
}
_SCALED = {
    "dt": f"time step (default: {ADAPTIVE_DT}/max|Γ|)",
    "max_change": f"the most that a multiplier moves in one update (default: {DEFAULT_MAX_CHANGE}, "
    "in units of the circulations)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "observations",
        help="a table with the columns observable and value; or, with --running-mean or "
        "--local-mean, one with time and a column for each observable",
    )
    _vortex_options.add_system(parser)
    parser.add_argument("--updates", type=int, required=True, help="how many bursts to run")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the netCDF file to stream to")
    series = parser.add_mutually_exclusive_group()
    series.add_argument(
        "--running-mean", action="store_true", help="follow the mean so far of a time series"
    )
    series.add_argument(
        "--local-mean", type=float, metavar="T", help="follow its mean over the time scale T"
    )
    for name, (default, meaning) in _NUMBERS.items():
        parser.add_argument(
            f"--{name}", type=int, default=default, help=f"{meaning} (default: {default})"
        )
    for name, meaning in _SCALED.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, help=meaning)
    parser.add_argument("--multipliers", metavar="FILE", help="those to start from (default: zero)")
    parser.add_argument(
        "--unguarded",
        dest="guard",
        action="store_false",
        help="let the multipliers wind up when the ensemble lags, as in the paper",
    )
    _vortex_options.add_field(parser)
    for name, usual in STRAIN_DEFAULTS.items():
        parser.add_argument(
            f"--{name}",
            type=_vortex_options.rates,
            help=f"of the thermostat (default: {usual:g} max|Γ| for strain)",
        )
    _options.add_shared(parser, "seed", "threads", "json", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    system = _vortex_options.system_from(arguments)
    resolve = system.vocabulary.canonical
    start = arguments.multipliers
    passed = (*_NUMBERS, *_SCALED, "updates", "guard", "seed", "threads", "overwrite", "progress")
    result = adapt(
        system,
        _observed(arguments, resolve),
        multipliers=None if start is None else readers.read_multipliers(start, resolve=resolve),
        path=arguments.out,
        **_vortex_options.thermostat_options(arguments),
        **_options.values(arguments, *passed),
    )
    _print_summary(result, as_json=arguments.json)


def _observed(arguments: argparse.Namespace, resolve: Callable[[str], str]) -> Any:
    path = arguments.observations
    if arguments.running_mean or arguments.local_mean is not None:
        series = readers.read_series(path, resolve=resolve)
        if arguments.running_mean:
            return RunningMean(series.index, series)
        return LocalMean(series.index, series, time_scale=arguments.local_mean)
    try:
        return readers.read_observations(path, resolve=resolve, allow_bounds=False)
    except InputError as error:
        try:
            readers.read_series(path, resolve=resolve)
        except InputError:
            raise error from None
        raise InputError(f"{path} is a time series; add --running-mean or --local-mean T") from None


def _print_summary(result: xr.Dataset, *, as_json: bool) -> None:
    """Print means over the second half of the run, and how often the guards acted in all of it."""
    late = result.isel(time=slice(result.sizes["time"] // 2, None))
    titles = {"multipliers": "multiplier", "observed": "target", "simulated": "ensemble_mean"}
    means = {key: late[name].mean("time").to_series().to_dict() for key, name in titles.items()}
    counts = {"updates": result.sizes["time"]}
    counts["limited"] = int(result["limited"].any("observable").sum())
    counts |= {name: int(result[name].sum()) for name in GUARDS}
    seed = int(result.attrs["seed"])
    table = check(result)
    if as_json:
        _output.print_json(_output.check_as_json(table) | means | counts | {"seed": seed})
        return
    _output.print_table(
        ["observable", "multiplier", "target", "ensemble mean"],
        [[name, *(column[name] for column in means.values())] for name in means["observed"]],
    )
    tally = ", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in counts.items())
    print(f"\nMeans over the second half. In all, {tally}. Seed {seed}.")
    print(textwrap.fill(table.verdict.text, 100))
