"""From the step that a fit asks for to the one that is taken."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from leastbias._checks import Array
from leastbias.adaptive._window import Metric

_SHARES = (1.0, 0.5, 0.25, 0.125)


def nearest_within(wanted: Array, limits: Array, metric: Metric) -> Array:
    """Return the step within ±limits whose density is nearest to that of the wanted step.

    Clipping each entry alone would spoil the balance between correlated observables.
    """
    if (np.abs(wanted) <= limits).all():
        return wanted
    step, free = np.zeros_like(wanted), limits > 0
    if free.any():
        root = np.linalg.cholesky(metric.correlation).T
        bounds = (limits * metric.spread)[free]
        found = lsq_linear(
            root[:, free], root @ (wanted * metric.spread), (-bounds, bounds), method="bvls"
        )
        step[free] = np.where(found.active_mask, found.active_mask, found.x / bounds) * limits[free]
    return np.clip(step, -limits, limits)


def admissible_step(
    refused: Array, wanted: Array, limits: Array, metric: Metric, admits: Callable[[Array], bool]
) -> Array:
    """Return a step to take in place of a refused one: if need be, none.

    The multipliers that are at fault stay where they are, so that the rest can go on.
    """
    at_fault = np.array([not admits(alone) for alone in np.diag(refused)])
    step = nearest_within(wanted, np.where(at_fault, 0.0, limits), metric)
    return next((share * step for share in _SHARES if admits(share * step)), 0 * step)
