"""From the step that a fit asks for to the one that is taken."""

from collections.abc import Callable

import numpy as np

from leastbias._methods.density.adaptive.window import Metric
from leastbias._support.checks import Array

_SHARES = (1.0, 0.5, 0.25, 0.125)


def within(step: Array, limits: Array) -> Array:
    """Shorten a step to ±limits. Clipping entries would unbalance correlated observables."""
    ratios = step / limits
    return limits * (ratios / max(np.abs(ratios).max(), 1))


def admissible_step(
    wanted: Array, limits: Array, metric: Metric, admits: Callable[[Array], bool]
) -> Array:
    """Return a step to take in place of a refused one: if need be, none.

    Some multipliers stay where they are, and the rest make up for them as well as they can. The
    multipliers that have a density form a convex set, so the way to an admitted goal is safe.
    """
    singles = np.eye(len(wanted), dtype=bool)
    goals = [metric.nearest(wanted, ~fixed) for fixed in singles]
    for goal in sorted(goals, key=lambda goal: metric.length(goal - wanted)):
        if admits(goal) and admits(step := within(goal, limits)):
            return step
    free = np.array([admits(alone) for alone in np.diag(within(wanted, limits))])
    step = within(metric.nearest(wanted, free), limits)
    return next((share * step for share in _SHARES if admits(share * step)), 0 * step)
