"""Options that describe vortices and their thermostat, for several subcommands."""

import argparse

from leastbias import readers
from leastbias._methods.thermostats import FIELD_DEFAULTS
from leastbias._methods.vortices.system import PointVortices
from leastbias._support.checks import Array


def numbers(text: str) -> list[float]:
    """Parse numbers separated by commas."""
    return [float(word) for word in text.split(",")]


def rates(text: str) -> float | list[float]:
    """Parse one number, or several separated by commas."""
    return numbers(text) if "," in text else float(text)


def indices(text: str) -> list[int]:
    """Parse a list such as 0-7,12."""
    spans = [[int(end) for end in word.split("-", 1)] for word in text.split(",")]
    if any(span[-1] - span[0] not in range(10**6) for span in spans):
        raise ValueError(text)
    return [index for span in spans for index in range(span[0], span[-1] + 1)]


def add_system(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "--vortices",
        required=required,
        metavar="GROUPS",
        help="circulations, as count x circulation groups such as 4x1,4x-1, or a file",
    )
    parser.add_argument(
        "--core-radius",
        type=float,
        default=0.0,
        metavar="R",
        help="softens close encounters (default: 0)",
    )
    parser.add_argument(
        "--screening",
        type=numbers,
        default=(),
        metavar="A1,A2",
        help="Legendre terms of the interaction",
    )


def system_from(arguments: argparse.Namespace, circulations: Array | None = None) -> PointVortices:
    return PointVortices(
        readers.parse_vortices(arguments.vortices) if circulations is None else circulations,
        core_radius=arguments.core_radius,
        screening=arguments.screening,
    )


def add_field(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--field", choices=list(FIELD_DEFAULTS), help="the thermostat's field (default: strain)"
    )


def add_thermostat(parser: argparse.ArgumentParser) -> None:
    add_field(parser)
    parser.add_argument(
        "--epsilon",
        type=rates,
        help="the thermostat's coupling; two_scale and bath take a pair, as in 0.3,0.4",
    )
    parser.add_argument("--gamma", type=rates, help="the thermostat's friction, in the same way")


def thermostat_options(arguments: argparse.Namespace) -> dict:
    """Return those options of `Thermostat` that were given."""
    options = {name: getattr(arguments, name) for name in ("field", "epsilon", "gamma")}
    return {name: value for name, value in options.items() if value is not None}


def add_time_step(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dt",
        type=float,
        help="time step (default: 0.02/max|Γ|, or less for a model with very tight dipoles)",
    )
    parser.add_argument(
        "--save-every",
        type=float,
        metavar="T",
        help="time between saved frames, rounded to whole steps",
    )
