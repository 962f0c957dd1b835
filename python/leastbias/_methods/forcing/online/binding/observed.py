"""Reads the observed means of an online fit, before any state has shown the observables' shapes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.law.patterns import MOST_MEANS, stem_of
from leastbias._observables.means import Observations
from leastbias._observables.stated import means_for_model
from leastbias._support import checks
from leastbias.errors import InputError


def checked_means(observables: Mapping[str, Any], observed: Any, sigma: Any) -> Observations:
    """Return the means and their sigma, under names that hold until they are matched."""
    if getattr(observed, "bounds", None):
        raise InputError("OnlineCorrection takes means, not bounds")

    def known(names: Iterable[str]) -> list[str]:
        names = list(map(str, names))
        for name in names:
            checks.choice("each observed mean", stem_of(name), observables)
        return names

    require_few(observed)
    means = means_for_model(observed, sigma, dict.fromkeys(observables), known, to_match=True)
    if not means:
        raise InputError("observed is empty; give at least one mean, such as {'X': 0.5}")
    return means


def require_few(observed: Any) -> None:
    """Count the means before any is read, since that takes long for a whole field."""
    groups = observed.values() if isinstance(observed, Mapping) else [observed]
    if (count := sum(map(_count, groups))) > MOST_MEANS:
        raise InputError(
            f"observed has {count:,} means, and the limit is {MOST_MEANS:,}; for a whole mean "
            "field, use leastbias.FieldCorrection"
        )


def _count(values: Any) -> int:
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    is_nested = isinstance(values, list | tuple) and values and not checks.is_estimate(values)
    return len(values) * _count(values[0]) if is_nested else 1


def fed_back(feedback: Any, observed: Observations) -> np.ndarray:
    """Return a mask of the means toward which the frozen forcing is to pull."""
    stems = [stem_of(name) for name in observed]
    if not isinstance(feedback, str | Sequence):
        return np.full(len(stems), bool(feedback))
    names = [feedback] if isinstance(feedback, str) else list(feedback)
    for name in names:
        checks.choice("each name in feedback", name, dict.fromkeys(stems))
    return np.isin(stems, names)
