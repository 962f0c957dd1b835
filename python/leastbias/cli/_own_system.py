"""`--system MODULE:NAME`: a model of the user's own, in place of vortices."""

import argparse
import importlib
import sys
from pathlib import Path

from leastbias._methods.interfaces import DynamicalSystem
from leastbias._support import checks
from leastbias.errors import InputError

_FOR_VORTICES = ("vortices", "core_radius", "screening", "energy", "momentum")


def add_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--system",
        metavar="MODULE:NAME",
        help="your own System or DrivenSystem, or a function that returns one, from a Python "
        "module or file, which is run",
    )


def imported(arguments: argparse.Namespace) -> DynamicalSystem | None:
    """Return the system that `--system` names, if it was given."""
    if arguments.system is None:
        return None
    for option in _FOR_VORTICES:
        value = getattr(arguments, option, None)
        if value or (option == "energy" and value is not None):
            raise InputError(
                f"--{option.replace('_', '-')} is for point vortices, not for --system"
            )
    source, _, name = arguments.system.rpartition(":")
    if not source or not name:
        raise InputError(
            f"--system takes MODULE:NAME, as in my_model:system, not {arguments.system!r}"
        )
    folder, module = Path.cwd(), source
    if source.endswith(".py"):
        path = Path(source).expanduser().resolve()
        folder, module = path.parent, path.stem
    sys.path.insert(0, str(folder))
    try:
        names = vars(importlib.import_module(module))
    except ModuleNotFoundError as error:
        raise InputError(f"--system could not import {source}: {error}") from None
    if name not in names:
        raise InputError(f"{source} has no {name!r}.{checks.suggestion(name, names)}")
    system = names[name]() if callable(names[name]) else names[name]
    if not isinstance(system, DynamicalSystem):
        raise InputError(
            f"{arguments.system} is a {type(system).__name__}, not a System or a DrivenSystem"
        )
    return system
