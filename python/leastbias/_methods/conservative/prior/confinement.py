"""Why a prior's draws have no density of the kind that a thermostat can keep."""

import numpy as np

from leastbias._methods.conservative.space import Space
from leastbias._support.checks import Array


def count_spheres(draws: Array) -> int:
    """Return n if every draw is n unit vectors in three dimensions, or else 0."""
    if draws.shape[1] % 3:
        return 0
    lengths = np.linalg.norm(draws.reshape(len(draws), -1, 3), axis=-1)
    return lengths.shape[1] * bool(np.abs(lengths - 1).max() < 1e-6)


def of_shape(space: Space, draws: Array) -> str | None:
    """Return how the draws are confined in a way that the system has not been told of."""
    if space.spheres:
        return None
    if (spheres := count_spheres(draws)) and not space.constant:
        return f"the prior's draws lie on {spheres} unit spheres; give spheres={spheres}"
    free = draws[:, ~space.fixed]
    units = (free - free.mean(axis=0)) / free.std(axis=0)
    if units.shape[1] < len(units):
        sizes = np.linalg.svd(units, compute_uv=False)
        if (tied := int((sizes < 1e-6 * sizes[0]).sum())) > len(space.constant):
            return (
                f"the prior's draws keep {tied} linear combination(s) of the components fixed, as "
                "a fixed centre of mass or total momentum does; list each among the integrals"
            )
    for group in (2, 3, draws.shape[1]):
        if draws.shape[1] % group == 0 and not space.constant:
            lengths = np.linalg.norm(draws.reshape(len(draws), -1, group), axis=-1)
            if (np.ptp(lengths, axis=0) < 1e-6 * lengths.mean(axis=0)).any():
                return (
                    f"the prior's draws lie on a curved space, with {group} components of fixed "
                    "length; list that length among the integrals, or give fields= that stay on it"
                )
    return _of_edges(space, draws)


def _of_edges(space: Space, draws: Array) -> str | None:
    # A smooth density thins out toward its ends, and one with a wall does not.
    ordered, few = np.sort(draws, axis=0), len(draws) // 100
    gaps = np.minimum(ordered[few] - ordered[0], ordered[-1] - ordered[-1 - few])
    open_ended = (space.periods == 0) & ~space.fixed
    for k in np.flatnonzero((gaps < 0.2 * space.spread) & open_ended)[:1]:
        span = f"component {k} runs from {ordered[0, k]:.3g} to {ordered[-1, k]:.3g}"
        if abs(np.ptp(ordered[:, k]) / (2 * np.pi) - 1) < 0.02:
            return f"the prior's {span}, like an angle; give periods="
        return (
            f"the prior ends at a wall: its {span}. The default fields would push states through "
            "it, so give fields= that are tangent to the wall, or periods= for a periodic box"
        )
    return None
