"""Reads the observed means of an online fit, before any state has shown the observables' shapes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from leastbias._methods.driven.patterns import MOST_MEANS, Patterns
from leastbias._observables.means import Observations
from leastbias._support import checks
from leastbias.errors import InputError


def checked_means(observables: Mapping[str, Any], observed: Any, sigma: Any) -> Observations:
    """Return the means and their sigma, under the name of each entry."""
    if getattr(observed, "bounds", None):
        raise InputError("OnlineCorrection takes means, not bounds")
    means = _entries("observed", observed)
    for name in means:
        checks.choice("each observed mean", name.partition("[")[0], observables)
    if not 0 < len(means) <= MOST_MEANS:
        raise InputError(f"observed must have from 1 to {MOST_MEANS:,} means, not {len(means):,}")
    if not hasattr(sigma, "items"):
        return Observations(
            means,
            dict.fromkeys(means, checks.positive("sigma", sigma, or_zero=True))
            if sigma is not None
            else {},
        )
    given, stems = _entries("sigma", sigma), {name.partition("[")[0] for name in means}
    for name in given.keys() - means.keys() - stems:
        raise InputError(f"sigma names {name!r}, which is not observed")
    errors = {name: given.get(name, given.get(name.partition("[")[0], 0)) for name in means}
    return Observations(
        means,
        {k: v for k, v in errors.items() if checks.positive(f"sigma[{k!r}]", v, or_zero=True)},
    )


def fed_back(feedback: Any, observed: Observations) -> np.ndarray:
    """Return a mask of the means toward which the frozen forcing is to pull."""
    stems = [name.partition("[")[0] for name in observed]
    if not isinstance(feedback, str | Sequence):
        return np.full(len(stems), bool(feedback))
    names = [feedback] if isinstance(feedback, str) else list(feedback)
    for name in names:
        checks.choice("each name in feedback", name, dict.fromkeys(stems))
    return np.isin(stems, names)


def _entries(what: str, values: Any) -> dict[str, float]:
    if not hasattr(values, "items"):
        raise InputError(
            f"{what} must map observables to numbers, as in {{'X': 0.1}}, not {values!r}"
        )
    entries: dict[str, float] = {}
    for name, value in values.items():
        array = checks.vector_entries(f"{what}[{name!r}]", name, value)
        names = [f"{name}[{k}]" for k in range(array.size)] if array.ndim else [str(name)]
        entries |= dict(zip(names, array.ravel().tolist(), strict=True))
    return entries


def require_entries(patterns: Patterns, observed: Observations) -> None:
    for name, entries in patterns.entries.items():
        given = [key for key in observed if key.partition("[")[0] == name]
        # Single entries may be picked by name, but a short array is more likely a mistake.
        if not set(given) <= set(entries) or (
            1 < len(given) < len(entries) and given == entries[: len(given)]
        ):
            shape = patterns.observables[name].result_shape
            raise InputError(
                f"observed[{name!r}] has {len(given)} values, but the observable returns the "
                f"shape {shape}"
            )
