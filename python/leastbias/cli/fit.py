"""`leastbias fit`: reweight a table of samples."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from leastbias import maxent, readers
from leastbias._observables.spelling import match_name
from leastbias.cli._options import add_shared
from leastbias.cli._output import print_json, print_table
from leastbias.errors import InputError

_SUMMARY = {
    "samples": "samples",
    "effective_samples": "effective samples",
    "relative_entropy": "relative entropy",
    "chi_squared_before": "chi-squared before",
    "chi_squared_after": "chi-squared after",
    "strength": "strength of the errors",
    "iterations": "iterations",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("samples", metavar="SAMPLES", help="a table with a row for each sample")
    add(
        "observations",
        metavar="OBSERVATIONS",
        help="a table with the columns observable, value and optionally sigma, lower and upper",
    )
    prior = parser.add_mutually_exclusive_group().add_argument
    prior("--weights", metavar="COLUMN", help="the column of prior weights")
    prior("--log-weights", metavar="COLUMN", help="the column of their logarithms")
    prior(
        "--sampled-under",
        metavar=("OBSERVABLE", "COLUMN"),
        nargs=2,
        action="append",
        help="for pooled runs: COLUMN holds the multiplier of OBSERVABLE in force (repeatable)",
    )
    add("--error-model", choices=["gaussian", "laplace"], default="gaussian", help="of each sigma")
    strength = parser.add_mutually_exclusive_group().add_argument
    strength("--strength", type=float, default=1.0, help="a factor on every sigma squared")
    strength(
        "--cross-validate",
        choices=["observations", "samples"],
        help="choose the strength by holding these out",
    )
    add("--batches", type=int, help="for correlated samples: batches behind the standard errors")
    add(
        "--average",
        metavar="COLUMN",
        action="append",
        default=[],
        help="also give this column's reweighted mean and standard error (repeatable)",
    )
    add("--out", metavar="FILE", type=Path, help="write each sample's weight to this CSV file")
    add_shared(parser, "json", "overwrite")


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        _check_output(arguments)
    samples = readers.read_samples(arguments.samples)
    column = partial(match_name, names=list(samples.columns))
    observed = readers.read_observations(arguments.observations, resolve=column)
    averaged = [column(name) for name in arguments.average]
    pairs = arguments.sampled_under or []
    under = {column(name): samples[column(source)] for name, source in pairs}
    if len(under) < len(pairs):
        raise InputError("--sampled-under names an observable twice; give each one column")

    log_weights = None
    if arguments.weights is not None:
        log_weights = _logarithms(samples[column(arguments.weights)])
    if arguments.log_weights is not None:
        log_weights = samples[column(arguments.log_weights)].to_numpy()
    fit = maxent.fit(
        samples,
        observed,
        sigma=observed.errors,
        log_weights=log_weights,
        error_model=arguments.error_model,
        strength=arguments.strength,
        cross_validate=arguments.cross_validate,
        sampled_under=under or None,
        batches=arguments.batches,
    )
    averages = {name: fit.average(samples[name]) for name in averaged}
    result = {
        "observed": {name: observed.bounds.get(name, observed.get(name)) for name in fit.means},
        "sigma": observed.errors,
        "prior_means": fit.prior_means,
        "means": fit.means,
        "multipliers": fit.multipliers,
        "multiplier_errors": fit.multiplier_errors,
        "averages": {name: mean for name, (mean, _) in averages.items()},
        "average_errors": {name: error for name, (_, error) in averages.items()},
        "samples": len(samples),
        **{key: getattr(fit, key) for key in _SUMMARY if key != "samples"},
        "validation": [{"strength": s, "chi_squared": c} for s, c in fit.validation.items()],
    }
    if arguments.out is not None:
        rows = zip(fit.weights.tolist(), fit.log_weights.tolist(), strict=True)
        readers.write_table(
            arguments.out, ["weight", "log_weight"], rows, overwrite=arguments.overwrite
        )
    (print_json if arguments.json else _print_tables)(result)


def _check_output(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if out.suffix.lower() != ".csv" or out.is_dir():
        raise InputError(f"--out must name a .csv file, not {out}")
    if not out.parent.is_dir():
        raise InputError(f"there is no folder {out.parent} to write {out.name} in; create it first")
    if not out.exists():
        return
    inputs = map(Path, (arguments.samples, arguments.observations))
    if any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"--out {out} is one of the input files; choose another name")
    if not arguments.overwrite:
        raise InputError(f"{out} exists; choose another name or pass --overwrite")


def _logarithms(weights: pd.Series) -> np.ndarray:
    values = weights.to_numpy()
    for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0))):
        raise InputError(
            f"weights must be zero or positive, but {weights.name} is {values[row]:g} in row {row} "
            "(counting from 0); if these are logarithms, pass --log-weights"
        )
    if not values.any():
        raise InputError(f"the weights in {weights.name} are all zero, which leaves no sample")
    with np.errstate(divide="ignore"):
        return np.log(values)


def _target(target: Any) -> Any:
    if not isinstance(target, tuple):
        return target
    lower, upper = target
    if np.isinf(lower):
        return f"<= {upper:.5g}"
    return f">= {lower:.5g}" if np.isinf(upper) else f"{lower:.5g} to {upper:.5g}"


def _print_tables(result: dict[str, Any]) -> None:
    keys = ("prior_means", "means", "multipliers", "multiplier_errors")
    print_table(
        ["observable", "observed", "sigma", "before", "after", "multiplier", "its error"],
        (
            [name, _target(target), result["sigma"].get(name, ""), *(result[k][name] for k in keys)]
            for name, target in result["observed"].items()
        ),
    )
    if result["averages"]:
        print()
        errors = result["average_errors"]
        rows = ([name, mean, errors[name]] for name, mean in result["averages"].items())
        print_table(["column", "reweighted mean", "standard error"], rows)
    print()
    for key, label in _SUMMARY.items():
        if result[key] is not None and (key != "strength" or result["sigma"]):
            value = result[key]
            print(f"{label}: {value:.6g}" if isinstance(value, float) else f"{label}: {value}")
