"""Files of observations and of multipliers."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

from leastbias._observables.means import Observations
from leastbias._support import checks
from leastbias._support.checks import PathLike
from leastbias.errors import InputError
from leastbias.readers._entries import read_entries
from leastbias.readers._source import located
from leastbias.readers._writing import write_table

_OBSERVATION = {
    "value": ("value", "values", "mean", "average", "observed", "target"),
    "sigma": ("sigma", "σ", "error", "errors", "standarderror", "stderr", "sem", "uncertainty"),
    "lower": ("lower", "low", "lowerbound"),
    "upper": ("upper", "high", "upperbound"),
}
_MULTIPLIER = {"multiplier": ("multiplier", "multipliers", "lambda", "λ")}


def read_observations(
    path: PathLike, *, resolve: Callable[[str], str] | None = None, allow_bounds: bool = True
) -> Observations:
    """Return the observations of a table, JSON or TOML file.

    `resolve` gives the proper name of each observable, or raises InputError; without it names are
    kept as typed. `allow_bounds=False` refuses rows that give `lower` or `upper`.
    """
    observed = Observations({})
    sections = ("observations", "observed", "observables")
    for place, name, numbers in read_entries(path, _OBSERVATION, sections, resolve):
        with located(place):
            _add(observed, name, numbers)
            if observed.bounds and not allow_bounds:
                raise InputError(f"{name} needs a value here; bounds serve only `leastbias fit`")
    return observed


def _add(observed: Observations, name: str, numbers: Mapping[str, float]) -> None:
    low, high = numbers.get("lower", -math.inf), numbers.get("upper", math.inf)
    bounded = (low, high) != (-math.inf, math.inf)
    if bounded == ("value" in numbers):
        problem = "both a value and bounds; keep one" if bounded else "no value; give one"
        raise InputError(f"{name} has {problem}")
    if not bounded:
        observed[name] = checks.number(f"the value of {name}", numbers["value"])
    elif low <= high and low != math.inf and high != -math.inf:
        observed.bounds[name] = (low, high)
    else:
        raise InputError(f"no number lies between the bounds of {name}, {low:g} and {high:g}")
    if "sigma" in numbers:
        observed.errors[name] = checks.positive(f"{name}'s sigma", numbers["sigma"], or_zero=True)


def read_multipliers(
    path: PathLike, *, resolve: Callable[[str], str] | None = None
) -> dict[str, float]:
    """Return the multipliers of a table, JSON or TOML file. `resolve` is as for observations."""
    multipliers = {}
    for place, name, numbers in read_entries(path, _MULTIPLIER, ("multipliers",), resolve):
        with located(place):
            if not numbers:
                raise InputError(f"{name} has no multiplier; give one")
            multipliers[name] = checks.number(f"the multiplier of {name}", numbers["multiplier"])
    return multipliers


def write_observations(
    observations: Mapping[str, float], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write a CSV file from which `read_observations` gets the same numbers, bit for bit."""
    target = Path(path).expanduser()
    if target.suffix.lower() in (".json", ".toml", ".xlsx", ".npy"):
        raise InputError(f"observations are written as CSV, so call {path} {target.stem}.csv")
    errors, bounds = getattr(observations, "errors", {}), getattr(observations, "bounds", {})
    fields = ["value", *["sigma"] * bool(errors), *["lower", "upper"] * bool(bounds)]
    rows = []
    for name in {**observations, **bounds}:
        if not name or name != name.strip() or not name.isprintable():
            raise InputError(f"the name {name!r} would not survive in a table; rename it")
        numbers = dict(zip(("lower", "upper"), bounds.get(name, ()), strict=False))
        numbers |= {"value": observations[name]} if name in observations else {}
        numbers |= {"sigma": errors[name]} if name in errors else {}
        _add(Observations({}), name, numbers)  # refuses what the reader would
        rows.append([name, *(float(numbers[key]) if key in numbers else None for key in fields)])
    write_table(path, ["observable", *fields], rows, overwrite=overwrite)
