"""Cross-validation of the strength of the observations' errors."""

from collections.abc import Iterator

import numpy as np

from leastbias.errors import ConvergenceError, InputError
from leastbias.maxent._dual import minimise
from leastbias.maxent._samples import Samples
from leastbias.maxent._targets import Targets

HELD_OUT = ("observations", "samples")
_FOLDS = 5
_STRENGTHS = [10 ** (half / 2) for half in range(8, -7, -1)]  # falling, so each starts the next

_Fold = tuple[Samples, Targets, Samples, Targets]


def _by_samples(samples: Samples, targets: Targets) -> Iterator[_Fold]:
    if len(samples) < 2 * _FOLDS:
        raise InputError(f"holding out samples takes at least {2 * _FOLDS}, not {len(samples)}")
    # Consecutive stretches, so that neighbours in a time series do not vouch for each other.
    fold_of = np.arange(len(samples)) * _FOLDS // len(samples)
    for fold in range(_FOLDS):
        yield samples.rows(fold_of != fold), targets, samples.rows(fold_of == fold), targets


def _by_observations(samples: Samples, targets: Targets) -> Iterator[_Fold]:
    soft = np.flatnonzero(targets.variance > 0)
    if len(soft) < 2:
        raise InputError(
            "holding out observations takes two or more with a sigma; hold out samples"
        )
    for fold in range(min(_FOLDS, len(soft))):
        held = np.isin(np.arange(len(targets.lower)), soft[fold::_FOLDS])
        yield samples, targets.only(~held), samples, targets.only(held)


def scores(samples: Samples, targets: Targets, held_out: str) -> dict[float, float]:
    """Return the held-out χ² for each strength; ∞ where a fit failed."""
    split = _by_samples if held_out == "samples" else _by_observations
    share = 1 / _FOLDS if held_out == "samples" else 1
    totals = dict.fromkeys(_STRENGTHS, 0.0)
    for training, fitted, testing, tested in split(samples, targets):
        start = None
        for strength in _STRENGTHS:
            solution = minimise(
                training, fitted.loosened(strength), start, tolerance=1e-6, most=100
            )
            if not solution.converged:
                totals[strength] = np.inf
                continue
            start = solution.point.multipliers
            means = testing.moments(start, covariance=False)[1]
            totals[strength] += share * tested.chi_squared(means)
    if min(totals.values()) == np.inf:
        raise ConvergenceError(
            "no strength could be fitted on every fold; give the exact targets a sigma too"
        )
    return totals
