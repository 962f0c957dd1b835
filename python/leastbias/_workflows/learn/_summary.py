"""The statistics by which paths are compared, kept by member so that their noise is known."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.lagged import mean_products
from leastbias._systems.interfaces import DynamicalSystem
from leastbias._systems.vortices.system import PointVortices
from leastbias.errors import InputError

EDGES = np.linspace(0, 2, 21)
SEPARATIONS = ("like separations", "opposite separations")
DISTRIBUTION = "state distribution"
CORRELATIONS = ("position autocorrelation", "H autocorrelation", "J2 autocorrelation")

_RESAMPLINGS = 400


@dataclass(frozen=True)
class Statistic:
    """A ratio of sums over members: `values` (member, point) by `weights` (member)."""

    values: Array
    weights: Array

    @property
    def estimate(self) -> Array:
        return self.values.sum(axis=0) / self.weights.sum()

    def errors(self, rng: np.random.Generator) -> Array:
        """Return likely errors of the estimate (draw, point), from the spread between members."""
        members = len(self.values)
        influence = (self.values - np.outer(self.weights, self.estimate)) / self.weights.sum()
        draws = rng.standard_normal((_RESAMPLINGS, members))
        return draws @ influence * np.sqrt(members / (members - 1))


def distance(name: str, difference: Array) -> Array:
    """Return the size of a difference (..., point): total variation, or else the largest gap."""
    sizes = np.abs(difference)
    return sizes.sum(axis=-1) / 2 if name in (*SEPARATIONS, DISTRIBUTION) else sizes.max(axis=-1)


def noise(name: str, errors: Array) -> float:
    """Return the root-mean-square size of errors (draw, point)."""
    return float(np.sqrt(np.mean(distance(name, errors) ** 2)))


def summarise(plain: PointVortices, positions: Array, lags: int) -> dict[str, Statistic]:
    """Return every statistic of positions (member, time, vortex, 3) of an unscreened system."""
    means = mean_statistics(plain, list(plain.usual_observables), positions)
    return separations(plain, positions) | correlations(plain, positions, lags) | means


def mean_statistics(
    system: DynamicalSystem, names: list[str], states: Array
) -> dict[str, Statistic]:
    by_member = system.observables(names, states).mean(axis=1)
    return {
        f"mean {name}": Statistic(by_member[:, [k]], np.ones(len(states)))
        for k, name in enumerate(names)
    }


def observed_means(summary: Mapping[str, Statistic]) -> Observations:
    """Return the means among some statistics, with their errors."""
    by_member = {k[5:]: one.values[:, 0] for k, one in summary.items() if k.startswith("mean ")}
    return Observations(
        {name: values.mean() for name, values in by_member.items()},
        {name: values.std(ddof=1) / np.sqrt(len(values)) for name, values in by_member.items()},
    )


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
