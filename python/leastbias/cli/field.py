"""`leastbias field`: correct a model's whole climatology, one batch job at a time."""

import argparse
import contextlib
import dataclasses
import textwrap
from pathlib import Path
from typing import Any

import xarray as xr

from leastbias import _storage
from leastbias._methods.forcing.fields import files
from leastbias._methods.forcing.fields.check import shown
from leastbias._methods.forcing.fields.correction import FieldCorrection
from leastbias._methods.forcing.fields.folder import Folder
from leastbias._methods.forcing.fields.forms import FORMS
from leastbias._support import checks
from leastbias.cli import _options, _output
from leastbias.errors import InputError, collected_warnings

GO_ON, DONE = 0, 3

_STATUS = f"The exit status is {GO_ON} if another segment is to run, and {DONE} if the fit is done."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    steps = parser.add_subparsers(title="steps", metavar="STEP", required=True)

    def step(function: Any, text: str, more: str = "") -> argparse.ArgumentParser:
        description = f"{text[0].upper()}{text[1:]}. {more}"
        one = steps.add_parser(function.__name__[1:], help=text, description=description)
        one.set_defaults(step=function)
        if function is not _start:
            one.add_argument("folder", type=Path, help="the fit's folder")
        return one

    _add_start(step(_start, "make a fit's folder, with the first forcing.nc"))
    add = step(_update, "take in a segment's means, and write the next forcing.nc", _STATUS)
    add.add_argument("means", type=Path, nargs="+", help="the netCDF files of the segment's output")
    step(_status, "show the fit's course so far", _STATUS)
    add = step(_extend, "give a finished fit more segments")
    add.add_argument("--segments", type=int, required=True, help="how many to add")
    add.add_argument("--free", action="store_true", help="only judge the forcing for longer")
    add = step(_check, "judge a finished fit, and write check.png and check.nc in its folder")
    add.add_argument("--strict", action="store_true", help="exit with status 1 unless it passes")
    _options.add_shared(add, "json")


def run(arguments: argparse.Namespace) -> int | None:
    return arguments.step(arguments)


def _add_start(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("observed", type=Path, nargs="+", help="netCDF files of mean fields on the model's grid")
    add(
        "--segment",
        required=True,
        help="the length of one job, in the unit of time that the tendencies are to have; with a "
        "unit (s, min, h, d, month, y), as in 360d, they are per second",
    )
    add("--segments", type=int, required=True, help="how many jobs the fit takes in all")
    add("--dt", required=True, help="the model's time step, likewise")
    add("--out", type=Path, required=True, help="the fit's folder")
    array = "a variable of the observed file, a netCDF FILE, or FILE:VARIABLE"
    add("--weights", help=f"the cells' sizes, with 0 for land: {array}")
    add(
        "--sigma",
        action="append",
        metavar="[FIELD=]SIGMA",
        help=f"how far each mean may miss: a number, {array}",
    )
    add("--forced", nargs="+", metavar="FIELD", help="the fields to force (default: all)")
    add(
        "--name",
        action="append",
        default=[],
        metavar="OBSERVED=MODEL",
        help="the model's name for a field or a dimension",
    )
    add(
        "--region",
        action="append",
        metavar="COORDINATE=FROM:TO[:EDGE]",
        help=f"force only there; or shares from 0 to 1, as {array}",
    )
    add("--form", choices=FORMS, default="both", help="what the model reads (default: both)")
    add("--interpolated", action="store_true", help="the model interpolates between mid-months")
    _options.add_shared(parser, "overwrite")


def _start(arguments: argparse.Namespace) -> None:
    folder = Folder(arguments.out)
    _storage.check_writable(folder.forcing, overwrite=True)
    with folder.locked(), contextlib.ExitStack() as opened:
        if folder.holds_fit() and not arguments.overwrite:
            raise InputError(
                f"{folder.path} already holds a fit; carry it on with `leastbias field update`, "
                "or replace it with --overwrite"
            )
        datasets = opened.enter_context(files.opened("observed", arguments.observed))

        def array(text: str) -> Any:
            """Return a number, or the array that the text names."""
            with contextlib.suppress(ValueError):
                return float(text)
            for dataset in datasets:
                if text in dataset.variables:
                    return dataset[text]
            path, _, name = (text, "", "") if Path(text).exists() else text.rpartition(":")
            if not Path(path or text).expanduser().exists():
                known = (str(name) for dataset in datasets for name in dataset.variables)
                hint = checks.suggestion(text, known)
                raise InputError(f"{text!r} is neither a file nor an observed variable.{hint}")
            (dataset,) = opened.enter_context(files.opened("a file", path or text))
            if name and name not in dataset.variables:
                raise InputError(f"{path} has no variable {name!r}")
            return dataset[name] if name else dataset

        weights = arguments.weights and array(arguments.weights)
        sigma = _by_name("--sigma", arguments.sigma, array, array)
        region = _by_name("--region", arguments.region, _range, array)
        fit = FieldCorrection(
            datasets,
            weights=weights,
            sigma=sigma,
            region=region,
            names=dict(_pair("--name", text) for text in arguments.name),
            **_options.values(arguments, "segment", "segments", "dt", "forced", "form"),
            interpolated=arguments.interpolated,
        )
        folder.write(fit)
    _say_what_is_next(fit, folder)


def _update(arguments: argparse.Namespace) -> int:
    folder = Folder(arguments.folder)
    with folder.locked() if folder.path.is_dir() else contextlib.nullcontext():
        fit = folder.read()
        if fit.done:
            print("These means were not needed.")
        elif folder.update(fit, arguments.means):
            _print_history(fit.history.isel(segment=[-1]))
        else:
            print("The fit has had these means before, so it leaves them out.")
    return _say_what_is_next(fit, folder)


def _status(arguments: argparse.Namespace) -> int:
    folder = Folder(arguments.folder)
    fit = folder.read()
    if not folder.forcing.exists():
        with folder.locked():
            folder.write(fit := folder.read())
    _print_history(fit.history)
    return _say_what_is_next(fit, folder)


def _extend(arguments: argparse.Namespace) -> None:
    folder = Folder(arguments.folder)
    with folder.locked() if folder.path.is_dir() else contextlib.nullcontext():
        fit = folder.read()
        fit.extend(arguments.segments, tune=not arguments.free)
        folder.write(fit)
    _say_what_is_next(fit, folder)


def _check(arguments: argparse.Namespace) -> int:
    from leastbias import plots  # which the jobs' updates need not wait for

    folder = Folder(arguments.folder)
    fit = folder.read()
    with collected_warnings():  # the verdict is printed
        check = fit.check()
    with _storage.replacing(folder.path / "check.nc") as draft:
        check.maps.to_netcdf(draft, engine="netcdf4")
    plots.save(plots.climatology(check), folder.path / "check.png", overwrite=True)
    if arguments.json:
        tables = {"fields": check, "levels": check.levels}
        rows = {name: table.reset_index().to_dict("records") for name, table in tables.items()}
        _output.print_json(rows | {"verdict": dataclasses.asdict(check.verdict)})
    else:
        for table in [check.levels] * (len(check.levels) > len(check)) + [check]:
            columns = shown(table)
            titles = [title.replace("_", " ") for title in columns]
            _output.print_table(titles, zip(*columns.values(), strict=True))
            print()
        print(textwrap.fill(check.verdict.text, 100))
    return int(arguments.strict and not check.verdict)


def _print_history(history: xr.Dataset) -> None:
    titles = ["segment", "phase", *(f"error of {name}" for name in history["field"].to_numpy())]
    columns = history["segment"].to_numpy(), history["phase"].to_numpy()
    errors = ([f"{error:.3g}" for error in column] for column in history["error"].to_numpy().T)
    _output.print_table(titles, zip(*columns, *errors, strict=True))


def _say_what_is_next(fit: FieldCorrection, folder: Folder) -> int:
    if fit.done:
        print(f"The fit is done, and {folder.forcing} corrects the model from now on.")
        return DONE
    taken, phases = fit.history.sizes["segment"], fit.phases
    print(f"Run segment {taken + 1} of {len(phases)} ({phases[taken]}) under {folder.forcing}.")
    return GO_ON


def _by_name(option: str, texts: list[str] | None, named: Any, lone: Any) -> Any:
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return lone(texts[0])
    return {name: named(value) for name, value in (_pair(option, text) for text in texts)}


def _pair(option: str, text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise InputError(f"{option} takes NAME=VALUE, not {text!r}")
    return name, value


def _range(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(":")]
    except ValueError:
        raise InputError(f"--region takes numbers, as in lat=-30:30, not {text!r}") from None
