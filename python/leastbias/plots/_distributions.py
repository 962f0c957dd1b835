"""Histograms that compare runs with one another, and with a prior and a target."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from leastbias import stats
from leastbias._methods.vortices.system import PointVortices
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._support.selection import select_vortices, variable
from leastbias.errors import InputError
from leastbias.plots import _globe, _style

_TITLES = ("energy H", "momentum |J|", "like-signed separation", "opposite-signed separation")
_MOST_PAIRS = 10_000_000  # a longer run is thinned evenly in time


@_style.styled()
def histograms(runs: Any, *, vortices: Any = None, bins: int = 40, axes: Any = None) -> np.ndarray:
    """Compare the energy, the momentum and the separations of some runs of vortices.

    The energy is without screening. A quantity that a run conserves is drawn as a vertical line,
    and a run of over 10⁷ pairs is thinned in time.

    Args:
        runs: a mapping from labels to runs.
        vortices: the vortices to use, by their numbers in the whole system; by default all that are
            stored.
        bins: the number of bins in each histogram.
        axes: four Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: a run has no positions or circulations.
    """
    bins = checks.count("bins", bins, most=10_000)
    samples = {}
    for label, whole in _style.labelled(runs).items():
        run = _thinned(select_vortices(whole, vortices))
        system = PointVortices.of(run)
        integrals = _integrals(system, variable(run, "position"))
        samples[label] = (*integrals, *stats.separations(run))
    axes, handles = _style.panels(axes, (2, 2), (8.5, 6)), {}
    for panel, ax in enumerate(axes.flat):
        shown = {label: values[panel] for label, values in samples.items()}
        edges = np.linspace(0, 2, bins + 1)
        if panel < 2:
            edges = _edges(shown.values(), bins, system.rate ** (2 - panel))
        for index, (label, values) in enumerate(shown.items()):
            if values.size:
                handles[label] = _draw(ax, values, edges, linewidth=1.6, **_style.line(index))
        if not any(values.size for values in shown.values()):
            ax.text(0.5, 0.5, "no such pairs", ha="center", transform=ax.transAxes)
        ax.set(xlabel=_TITLES[panel], ylabel="density", xlim=edges[[0, -1]], ylim=(0, None))
    _style.legend(axes.flat[1], handles)
    return axes


@_style.styled()
def correction(
    run: xr.Dataset,
    *,
    prior: ArrayLike,
    target: ArrayLike,
    close_up: xr.Dataset | None = None,
    arrival: xr.Dataset | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Draw the vortices on a globe, and histograms of the prior, the target and a run.

    Args:
        run: a corrected run of point vortices.
        prior: draws (sample, vortex, 3) of the prior.
        target: draws of the target density.
        close_up: a run with frames close enough for trails, which the globe shows in place of
            `run`.
        arrival: an ensemble that starts from the prior, whose means are drawn against time in two
            more panels.
        axes: three, or with `arrival` five, Matplotlib Axes to draw on; by default those of a new
            figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: the draws do not match the run.
    """
    system = PointVortices.of(run)
    of_prior, of_target = _integrals(system, prior), _integrals(system, target)
    of_run = _integrals(system, variable(_thinned(run), "position"))
    if arrival is None:
        axes = _style.panels(axes, (1, 3), (11.5, 3.7), width_ratios=(1, 1.15, 1.15))
    elif axes is None:
        mosaic = plt.subplot_mosaic("GAB;GCD", figsize=(12, 5.4), width_ratios=(1.25, 1, 1))[1]
        axes = np.array([mosaic[key] for key in "GABCD"])
    else:
        axes = _style.panels(axes, (1, 5), (0, 0))
    globe, *others = axes.flat
    recent = run.isel(time=slice(-25, None), missing_dims="ignore")
    _draw_moments(recent if close_up is None else close_up, globe)
    for k, ax in enumerate(others[:2]):
        edges = _edges((of_prior[k], of_target[k], of_run[k]), 48, system.rate ** (2 - k))
        handles = {
            "prior": _draw(ax, of_prior[k], edges, color=_style.GREY, fill=True, alpha=0.3),
            "target": _draw(ax, of_target[k], edges, color=_style.GREEN, fill=True, alpha=0.4),
            "corrected run": _draw(ax, of_run[k], edges, color=_style.INK, linewidth=1.5),
        }
        ax.set(xlabel=_TITLES[k], xlim=edges[[0, -1]], ylim=(0, None))
        ax.locator_params(nbins=6)
    others[0].set_ylabel("probability density")
    _style.legend(others[1], handles, loc="upper right")
    if arrival is not None:
        positions = variable(arrival, "position")
        for k, values in enumerate(_integrals(system, positions)):
            series = values.reshape(positions.shape[:2])
            handles = _draw_arrival(
                others[2 + k], positions["time"], series, of_prior[k], of_target[k]
            )
            others[2 + k].set(xlabel="time", ylabel=f"mean {_TITLES[k]}")
        _style.legend(others[3], handles, loc="center right")
    return axes


def _draw_arrival(
    ax: Axes, times: Any, series: Array, prior: Array, target: Array
) -> dict[str, Any]:
    """Draw the mean of (member, time) with two standard errors, and the prior's and target's."""
    mean = series.mean(axis=0)
    _style.band(ax, times, mean, series.std(axis=0) / np.sqrt(len(series)), _style.INK)
    ax.margins(x=0)
    return {
        "prior": ax.axhline(prior.mean(), color=_style.GREY, linestyle="--"),
        "target": ax.axhline(target.mean(), color=_style.GREEN),
        "run from the prior": ax.plot(times, mean, color=_style.INK, linewidth=1.3)[0],
    }


def _draw_moments(run: xr.Dataset, ax: Axes) -> None:
    """Face the first member's vortices, with trails if the frames are close enough to join."""
    track = variable(run, "position")[0].to_numpy()
    x, y, z = track[-1].mean(axis=0)
    view = (np.degrees(np.arctan2(z, np.hypot(x, y))).clip(-35, 35), np.degrees(np.arctan2(y, x)))
    chords = np.linalg.norm(np.diff(track, axis=0), axis=-1)
    joined = chords.size and np.median(chords) < 0.2 and run.attrs.get("kind") != "metropolis"
    (_globe.paths if joined else _globe.sphere)(run, view=view, ax=ax)


def _thinned(run: xr.Dataset) -> xr.Dataset:
    members, frames, count, _ = variable(run, "position").shape
    stride = 1 + members * frames * count**2 // (2 * _MOST_PAIRS)
    return run.isel(time=slice(None, None, stride), missing_dims="ignore")


def _integrals(system: PointVortices, positions: ArrayLike) -> tuple[Array, Array]:
    """Return H and |J|, flat."""
    x = checks.finite_array("positions", positions)
    if not x.size:
        raise InputError(f"positions of the shape {x.shape} hold no sample to draw")
    return np.ravel(system.energy(x, screened=False)), np.ravel(
        np.linalg.norm(system.momentum(x), axis=-1)
    )


def _edges(samples: Iterable[Array], bins: int, unit: float) -> Array:
    """Return bins that hold all but the far tails of every sample."""
    spans = np.array([np.quantile(sample, [0.001, 0.999]) for sample in samples])
    low, high = spans.min(), spans.max()
    # If every sample is conserved, the panel must not zoom in on the integrator's error.
    conserved = high - low < 1e-2 * max(-low, high) + 1e-9 * unit
    margin = 0.2 * max(-low, high) + 1e-3 * unit if conserved else 0.03 * (high - low)
    return np.linspace(max(low - margin, 0) if low >= 0 else low - margin, high + margin, bins + 1)


def _draw(ax: Axes, values: Array, edges: Array, *, fill: bool = False, **style: Any) -> Any:
    """Draw a density, or a line for one so narrow that its height would flatten all the others."""
    width = edges[1] - edges[0]
    if np.ptp(values) < width:
        return ax.axvline(values.mean(), **style)
    density = np.histogram(values, edges)[0] / (values.size * width)
    if fill:
        return ax.stairs(density, edges, fill=True, linewidth=0, **style)
    return ax.plot(edges, [*density, density[-1]], drawstyle="steps-post", **style)[0]
