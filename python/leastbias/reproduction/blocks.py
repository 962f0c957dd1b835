"""Equilibrium statistics in blocks, whose spread gives every error bar.

A block is a group of whole members or, for a lone long run, a stretch of time.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import leastbias as lb
from leastbias.reproduction import paper

BLOCKS, BINS = 32, 40
RANGES = {"H": (-2.0, 2.0), "|J|": (0.0, 6.0), "like": (0.0, 2.0), "opposite": (0.0, 2.0)}
_RESAMPLES = 400


def observables(system: lb.PointVortices, positions: ArrayLike) -> np.ndarray:
    """Return the paper's five observables of positions (..., vortex, 3), as (..., observable)."""
    h, j2 = system.energy(positions), (system.momentum(positions) ** 2).sum(axis=-1)
    return np.stack([h, j2, h**2, j2**2, h * j2], axis=-1)


def summarise(run: xr.Dataset) -> xr.Dataset:
    """Return moments(block, observable) and shares(block, quantity, bin) of the stored vortices.

    `squares` is like `moments`, for their squares. The outer bins take what is beyond the range.
    """
    along = "member" if run.sizes["member"] >= BLOCKS else "time"
    system, summary = lb.PointVortices.of(run), missing()
    for index, part in enumerate(np.array_split(np.arange(run.sizes[along]), BLOCKS)):
        block = run.isel({along: slice(part[0], part[-1] + 1)})
        values = observables(system, block["position"])
        samples = (values[..., 0], np.sqrt(values[..., 1]), *lb.stats.separations(block))
        summary["moments"][index] = values.mean(axis=(0, 1))
        summary["squares"][index] = (values**2).mean(axis=(0, 1))
        summary["shares"][index] = [
            np.histogram(sample.clip(*span), BINS, span)[0] / sample.size
            for sample, span in zip(samples, RANGES.values(), strict=True)
        ]
    return summary


def missing() -> xr.Dataset:
    """Return the summary of a run that could not be made."""
    means = BLOCKS, len(paper.OBSERVABLES)
    return xr.Dataset(
        {
            "moments": (("block", "observable"), np.full(means, np.nan)),
            "squares": (("block", "observable"), np.full(means, np.nan)),
            "shares": (("block", "quantity", "bin"), np.full((BLOCKS, len(RANGES), BINS), np.nan)),
        },
        {"observable": paper.OBSERVABLES, "quantity": list(RANGES)},
    )


def pooled(values: xr.DataArray) -> np.ndarray:
    """Return the independent values (batches, blocks or members) along the first axis."""
    independent = [d for d in ("batch", "block", "member") if d in values.dims]
    array = values.transpose(*independent, ...).to_numpy()
    return array.reshape(-1, *array.shape[len(independent) :])


def average(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over batches, blocks and members, and its standard error."""
    rows = pooled(values)
    return rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(len(rows))


def average_of_target(summary: xr.Dataset, spread: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return a summary's means, and their errors if its density has these standard deviations.

    A run that happens to miss a long tail has both a low mean and a small spread, so its own error
    would make that chance look like a bias.
    """
    means, errors = average(summary["moments"])
    seen = np.sqrt(average(summary["squares"])[0] - means**2)
    return means, errors * np.maximum(1, np.asarray(spread) / seen)


def difference(a: xr.DataArray, b: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the difference of two independent averages, and its standard error."""
    (first, first_error), (second, second_error) = average(a), average(b)
    return first - second, np.hypot(first_error, second_error)


class Distance(NamedTuple):
    """A total variation distance, its error, and what noise alone gives for equal densities."""

    value: float
    error: float
    floor: float


def distance(a: xr.DataArray, b: xr.DataArray) -> Distance:
    """Compare two histograms (block, bin), in bins twice as wide, by resampling their blocks."""
    rng = np.random.default_rng(0)
    first, second = (pooled(shares).reshape(-1, BINS // 2, 2).sum(axis=-1) for shares in (a, b))

    def resampled(rows: np.ndarray) -> np.ndarray:
        return (
            rng.multinomial(len(rows), [1 / len(rows)] * len(rows), _RESAMPLES) @ rows / len(rows)
        )

    def total(gaps: np.ndarray) -> np.ndarray:
        return np.abs(gaps).sum(axis=-1) / 2

    if np.isnan(first).any() or np.isnan(second).any():
        return Distance(np.nan, np.nan, np.nan)
    gap = first.mean(axis=0) - second.mean(axis=0)
    gaps = resampled(first) - resampled(second)
    return Distance(float(total(gap)), total(gaps).std(), total(gaps - gap).mean())
