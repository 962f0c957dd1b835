"""Distances between vortices, and between distributions."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from leastbias._support import checks, selection
from leastbias._support.checks import Array
from leastbias.errors import InputError

_MOST_SEPARATIONS = 500_000_000  # 4 GB


class Separations(NamedTuple):
    """Chord distances of like- and of opposite-signed pairs, flat over (member, time, pair).

    Args:
        like: the distances of the like-signed pairs.
        opposite: those of the opposite-signed pairs.
    """

    like: Array
    opposite: Array


def separations(run: xr.Dataset, *, vortices: Any = None) -> Separations:
    """Return the distance, from 0 to 2, of each pair of vortices in each frame.

    Args:
        run: a run of point vortices.
        vortices: the vortices to use, by their numbers in the whole system; by default all that are
            stored.

    Returns:
        `Separations`. Tracers are in neither group.

    Raises:
        InputError: the run has no positions or circulations.
    """
    run = selection.select_vortices(run, vortices)
    positions = selection.variable(run, "position")
    if "circulation" not in run.coords:
        raise InputError("separations needs a run of point vortices, with their circulation")
    members, frames, count, _ = positions.shape
    if (size := members * frames * count * (count - 1) // 2) > _MOST_SEPARATIONS:
        raise InputError(
            f"the run has {size:,} separations, too many to hold; list fewer vortices=, or take "
            "fewer frames, as in run.isel(time=slice(None, None, 100))"
        )
    signs = np.sign(np.atleast_1d(run["circulation"]))
    agreement = np.triu(np.outer(signs, signs), 1)
    groups = np.nonzero(agreement > 0), np.nonzero(agreement < 0)
    results = [np.empty((members, frames, len(first))) for first, _ in groups]
    at_once = max(1, selection.BLOCK_VALUES // (members * count**2))
    for begin in range(0, frames, at_once):
        span = slice(begin, begin + at_once)
        x = checks.finite_array("the run", positions[:, span].to_numpy())
        for (first, second), result in zip(groups, results, strict=True):
            chords = x[:, :, first] - x[:, :, second]
            result[:, span] = np.sqrt(np.einsum("...k,...k", chords, chords).clip(max=4))
    return Separations(*(result.ravel() for result in results))


def histogram_distance(
    a: ArrayLike, b: ArrayLike, *, bins: int = 20, range: tuple[float, float] | None = None
) -> float:
    """Return the total variation distance between two samples' histograms.

    Args:
        a: one sample, of any shape.
        b: the other.
        bins: how many equal bins there are.
        range: the (low, high) that they divide; by default the span of both samples. Values outside
            it fill one more bin on each side.

    Returns:
        A number from 0, for equal histograms, to 1, for disjoint ones.

    Raises:
        InputError: a sample is empty, or has a value that is not finite.
    """
    samples = {"a": checks.finite_array("a", a), "b": checks.finite_array("b", b)}
    bins = checks.count("bins", bins, most=10**7)
    for name, sample in samples.items():
        if not sample.size:
            raise InputError(f"{name} is empty, so it has no histogram")
    if range is None:
        low, high = min(s.min() for s in samples.values()), max(s.max() for s in samples.values())
    else:
        limits = checks.finite_array("range", range)
        if limits.shape != (2,) or limits[0] >= limits[1]:
            raise InputError(f"range must be (low, high) with low < high, not {range!r}")
        low, high = limits
    edges = np.linspace(low, high, bins + 1)
    edges[-1] = np.nextafter(high, np.inf)  # the last bin includes its upper edge
    shares = [
        np.bincount(np.searchsorted(edges, s.ravel(), side="right"), minlength=bins + 2) / s.size
        for s in samples.values()
    ]
    return min(1.0, float(np.abs(shares[0] - shares[1]).sum()) / 2)
