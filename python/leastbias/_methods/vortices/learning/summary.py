"""The statistics by which the paths of vortices are compared."""

import numpy as np

from leastbias._methods.learning.statistics import SEPARATIONS, Statistic, mean_statistics
from leastbias._methods.vortices.system import PointVortices
from leastbias._support.checks import Array
from leastbias._support.lagged import mean_products
from leastbias.errors import InputError

EDGES = np.linspace(0, 2, 21)
CORRELATIONS = ("position autocorrelation", "H autocorrelation", "J2 autocorrelation")


def summarise(plain: PointVortices, positions: Array, lags: int) -> dict[str, Statistic]:
    """Return every statistic of positions (member, time, vortex, 3) of an unscreened system."""
    means = mean_statistics(plain, list(plain.usual_observables), positions)
    return separations(plain, positions) | correlations(plain, positions, lags) | means


def correlations(plain: PointVortices, positions: Array, lags: int) -> dict[str, Statistic]:
    """Return the autocorrelations, of which only that of position keeps its mean."""
    integrals = plain.integrals(positions)
    series = [positions.reshape(*positions.shape[:2], -1).swapaxes(1, 2)]
    for name in ("H", "J2"):
        if np.ptp(integrals[name], axis=1).max() <= 1e-9 * np.abs(integrals[name]).max():
            raise InputError(
                f"{name} of the kept vortices never changes, so there is no exchange with other "
                "vortices to learn; the reference must come from a larger or a forced system"
            )
        series.append((integrals[name] - integrals[name].mean())[:, None])
    products = (mean_products(np.ascontiguousarray(one), lags) for one in series)
    return {name: Statistic(p, p[:, 0]) for name, p in zip(CORRELATIONS, products, strict=True)}


def separations(system: PointVortices, positions: Array) -> dict[str, Statistic]:
    """Return the share of pairs in each bin of chord length, for the kinds of pair that exist."""
    by_member = [separation_counts(system, states) for states in positions]
    totals = {k: np.array([counts[k].sum(axis=0) for counts in by_member]) for k in by_member[0]}
    return {name: Statistic(rows, rows.sum(axis=1)) for name, rows in totals.items()}


def separation_counts(system: PointVortices, states: Array) -> dict[str, Array]:
    """Return the number of pairs (state, bin) of each kind."""
    signs, bins = np.sign(system.circulations), len(EDGES) - 1
    agreement = np.triu(np.outer(signs, signs), 1)
    cosines, counts = states @ states.swapaxes(1, 2), {}
    for name, kind in zip(SEPARATIONS, (agreement > 0, agreement < 0), strict=True):
        if kind.any():
            chords = np.sqrt((2 - 2 * cosines[:, kind]).clip(0))
            index = np.minimum((chords / EDGES[1]).astype(int), bins - 1)
            index += bins * np.arange(len(states))[:, None]
            found = np.bincount(index.ravel(), minlength=bins * len(states))
            counts[name] = found.reshape(-1, bins).astype(float)
    return counts
