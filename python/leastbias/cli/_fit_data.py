"""The data of `leastbias fit`: one or more pairs of files, prior weights and scale factors."""

import argparse
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from leastbias import readers
from leastbias._observables.means import Observations
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError, warn
from leastbias.readers import FitInput

# These are calculated only up to a factor, which depends on the experiment.
_UNSCALED = ("RDC", "SAXS")
_FACTORS_NEAR_ONE = (0.9, 1.1)
_LIKE_A_BIAS = re.compile(r".+\.r?bias", re.IGNORECASE)
_LIKE_A_PRIOR = re.compile(rf"(log_?)?weights?|logw|{_LIKE_A_BIAS.pattern}", re.IGNORECASE)


def file_pairs(arguments: argparse.Namespace) -> list[list[str]]:
    return [[arguments.samples, arguments.observations], *arguments.pair]


def read_pairs(arguments: argparse.Namespace) -> list[FitInput]:
    """Return each pair of files. The columns that options name are those of the first."""
    named = [arguments.weights, arguments.log_weights, arguments.bias, *arguments.average]
    named += [name for pair in arguments.sampled_under for name in pair]
    first, *others = file_pairs(arguments)
    parts = [readers.read_fit_input(*first, columns=[name for name in named if name is not None])]
    labels = parts[0].read_labels() if others else None
    for samples, observations in others:
        parts.append(part := readers.read_fit_input(samples, observations))
        if len(part.samples) != len(parts[0].samples):
            raise InputError(
                f"{samples} has {len(part.samples)} samples and {first[0]} has "
                f"{len(parts[0].samples)}; every pair must describe the same frames"
            )
        own = part.read_labels()
        if labels is not None and own is not None and (own != labels).any():
            row = int((own != labels).argmax())
            odd = f"{samples} has the frame {own[row]!r} where {first[0]} has {labels[row]!r}"
            if sorted(own) == sorted(labels):
                raise InputError(f"{odd}; list the frames in the same order")
            warn(f"{odd}; the rows are taken to be the same frames all the same")
    return parts


def prior_log_weights(arguments: argparse.Namespace, first: FitInput) -> Array | None:
    """Return the logarithms of the prior's weights, from a column or from a file of their own."""
    if (arguments.bias is None) != (arguments.kT is None):
        raise InputError("--bias and --kT go together; kT is 2.494 kJ/mol at 300 K")
    if arguments.bias is not None:
        return first.columns[arguments.bias].to_numpy() / checks.positive("--kT", arguments.kT)
    if arguments.log_weights is not None:
        if _LIKE_A_BIAS.fullmatch(name := str(first.columns[arguments.log_weights].name)):
            warn(
                f"{name!r} looks like an energy, and not a log-weight; if so, pass --bias and --kT"
            )
        return first.columns[arguments.log_weights].to_numpy()
    if arguments.weights is not None:
        return _logarithms(first.columns[arguments.weights])
    if arguments.weights_file is None:
        return None
    return _logarithms(_stored_weights(Path(arguments.weights_file), first))


def _stored_weights(path: Path, first: FitInput) -> pd.Series:
    """Return the only column, that headed weight, or that beside the frames, as BME writes it."""
    table = readers.read_samples(path)
    frames = table.iloc[:, 0]
    has_frames = table.shape[1] == 2 and frames.is_unique and bool((frames % 1 == 0).all())
    has_frames = has_frames and str(frames.name).lower() in ("column1", "frame", "label")
    is_known = "weight" in table or table.shape[1] == 1 or has_frames
    if len(table) != len(first.samples) or not is_known:
        raise InputError(
            f"{path} must have {len(first.samples)} weights, in its only column of numbers, in one "
            f"headed weight or beside the frames' numbers, but it has the shape {table.shape}"
        )
    weights = (table["weight"] if "weight" in table else table.iloc[:, -1]).rename(path.name)
    if has_frames and (labels := first.read_labels()) is not None:
        numbers = pd.to_numeric(labels, errors="coerce")
        if set(numbers) == set(frames):
            return weights.set_axis(frames).loc[numbers]
    return weights


def warn_of_unused_prior(first: FitInput) -> None:
    """Point out a column that looks like the weights or the bias under which samples were drawn."""
    for name in filter(_LIKE_A_PRIOR.fullmatch, first.unused):
        warn(
            f"the column {name!r} is not used, so all samples start with the same weight; if they "
            "should not, pass --weights, --log-weights, or --bias with --kT"
        )
        return


def rescaled(
    parts: list[FitInput], how: str | None, log_weights: Array | None
) -> tuple[list[FitInput], list[dict[str, float]]]:
    """Return the pairs with samples scaled to the observations, and each one's factor and offset.

    If some pairs hold RDC or SAXS data, only those are scaled.
    """
    unscaled = [bool(set(part.experiments.values()) & set(_UNSCALED)) for part in parts]
    if how is None:
        for part, is_unscaled in zip(parts, unscaled, strict=True):
            if is_unscaled and not part.observed.bounds:
                _warn_if_off_scale(part, log_weights)
        return parts, []
    result, lines = [], []
    for part, is_unscaled in zip(parts, unscaled, strict=True):
        factor, offset = 1.0, 0.0
        if is_unscaled or not any(unscaled):
            factor, offset = _best_line(part, log_weights, with_offset=how == "scale+offset")
        result.append(dataclasses.replace(part, samples=part.samples * factor + offset))
        lines.append({"factor": factor, "offset": offset})
    return result, lines


def joined(parts: list[FitInput]) -> FitInput:
    """Return the pairs as one. A name that an earlier pair has too gets the number of its own."""
    if len(parts) == 1:
        return parts[0]
    renamed: list[dict[str, str]] = []
    for number, part in enumerate(parts, 1):
        taken = {name for names in renamed for name in names.values()}
        renamed.append(
            {k: f"{k} (pair {number})" if k in taken else k for k in part.samples.columns}
        )

    def merged(mappings: list[Any]) -> dict[str, Any]:
        pairs = zip(renamed, mappings, strict=True)
        return {names[name]: mapping[name] for names, mapping in pairs for name in mapping}

    def observations(each: list[Observations]) -> Observations:
        errors, bounds = [one.errors for one in each], [one.bounds for one in each]
        return Observations(merged(each), merged(errors), merged(bounds))

    return dataclasses.replace(
        parts[0],
        samples=pd.DataFrame(merged([part.samples for part in parts])),
        observed=observations([part.observed for part in parts]),
        stated=observations([part.stated for part in parts]),
        powers=merged([part.powers for part in parts]),
        experiments=merged([part.experiments for part in parts]),
    )


def _logarithms(weights: pd.Series) -> Array:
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


def _warn_if_off_scale(part: FitInput, log_weights: Array | None) -> None:
    try:
        factor, _ = _best_line(part, log_weights, with_offset=False)
    except InputError:  # nothing could be rescaled, so there is nothing to advise
        return
    if not _FACTORS_NEAR_ONE[0] < factor < _FACTORS_NEAR_ONE[1]:
        warn(
            f"the {next(iter(part.experiments.values()))} data would agree best if the calculated "
            f"values were multiplied by {factor:.4g}; pass --rescale scale to do so"
        )


def _best_line(
    part: FitInput, log_weights: Array | None, *, with_offset: bool
) -> tuple[float, float]:
    """Return the factor and offset that bring the prior means nearest the observations, in χ²."""
    observed = part.observed
    if part.powers or observed.bounds or not all(observed.errors.get(name) for name in observed):
        raise InputError("--rescale needs a value and a sigma for each observation, and no power")
    if len(observed) <= 1 + with_offset:
        raise InputError(f"--rescale would meet {len(observed)} observations by itself; give more")
    with np.errstate(all="ignore"):
        weights = None if log_weights is None else np.exp(log_weights - log_weights.max())
        means = np.average(part.samples[list(observed)], axis=0, weights=weights)
        sigma = np.array([observed.errors[name] for name in observed])
        design = np.column_stack([means, np.ones_like(means)][: 1 + with_offset]) / sigma[:, None]
    if not np.isfinite(design).all() or np.linalg.matrix_rank(design) < design.shape[1]:
        raise InputError("--rescale needs calculated means that are finite and not all the same")
    line = np.linalg.lstsq(design, np.array(list(observed.values())) / sigma)[0]
    return float(line[0]), float(line[1]) if with_offset else 0.0
