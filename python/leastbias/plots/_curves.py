"""Curves against lag or time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from leastbias import stats
from leastbias._support import checks
from leastbias._support.selection import variable
from leastbias.errors import InputError
from leastbias.plots import _style


@_style.styled()
def autocorrelation(
    runs: Any, *, vortices: Any = None, max_lag: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the autocorrelation ν(τ) of some runs, with two standard errors shaded.

    Args:
        runs: a mapping from labels to runs, or to DataArrays over `lag`.
        vortices: the vortices to use, by their numbers in the whole system; by default all that are
            stored.
        max_lag: the longest lag to draw.
        ax: the Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Raises:
        InputError: a run is not evenly spaced in time.
    """
    ax = _against_lag(stats.autocorrelation, runs, vortices, max_lag, ax)
    ax.axhline(0, color=_style.GREY, linewidth=0.6, zorder=0)
    ax.set_ylabel("autocorrelation ν")
    return ax


@_style.styled()
def diffusivity(
    runs: Any,
    *,
    vortices: Any = None,
    max_lag: float | None = None,
    loglog: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the diffusivity K(τ) of some runs, with two standard errors shaded.

    Args:
        runs: a mapping from labels to runs, or to DataArrays over `lag`.
        vortices: the vortices to use, by their numbers in the whole system; by default all that are
            stored.
        max_lag: the longest lag to draw.
        loglog: whether both axes are logarithmic.
        ax: the Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Raises:
        InputError: a run is not evenly spaced in time.
    """
    ax = _against_lag(stats.diffusivity, runs, vortices, max_lag, ax, loglog=loglog)
    ax.set_ylabel("diffusivity K")
    return ax


@_style.styled()
def conservation(run: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the largest change of each first integral, and of the positions' lengths.

    Args:
        run: a run.
        ax: the Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Raises:
        InputError: it is not a run.
    """
    if "position" in getattr(run, "data_vars", ()):
        names = ["screened_energy" if "screened_energy" in run else "H", "J"]
    else:
        frame = set(variable(run, "state").dims[:2]) & set(run.dims)
        names = [str(name) for name in run.data_vars if set(run[name].dims) == frame]
    if not names:
        raise InputError("the run stores no first integral, so it has no conservation errors")
    errors = {}
    for name in names:
        values = checks.finite_array(name, variable(run, name))
        change = (values - values[:, :1]).reshape(*values.shape[:2], -1)
        errors[name] = np.linalg.norm(change, axis=-1).max(axis=0)
    times = np.atleast_1d(run["time"])
    if "position" in run:
        positions = variable(run, "position")
        stretches = np.array_split(
            np.arange(len(times)), min(len(times), 1 + positions.size // 2**21)
        )
        errors["|x|"] = np.concatenate(
            [
                np.abs(np.linalg.norm(positions[:, frames], axis=-1) - 1).max(axis=(0, 2))
                for frames in stretches
            ]
        )
    ax = _style.one_axes(ax)
    # An exact zero has no place on a logarithmic axis, so it is drawn below rounding error.
    lines = {
        name: ax.semilogy(times[1:], np.maximum(error[1:], 1e-17), **_style.line(index))[0]
        for index, (name, error) in enumerate(errors.items())
    }
    ax.set(xlabel="time", ylabel="largest error among members")
    _style.legend(ax, lines)
    return ax


def _against_lag(
    statistic: Callable[..., xr.DataArray],
    runs: Any,
    vortices: Any,
    max_lag: float | None,
    ax: Axes | None,
    *,
    loglog: bool = False,
) -> Axes:
    curves = {}
    for label, curve in _style.labelled(runs).items():
        if not isinstance(curve, xr.DataArray):
            curve = statistic(curve, vortices=vortices, max_lag=max_lag, by_member=True)
        if set(curve.dims) - {"member"} != {"lag"}:
            raise InputError(f"a curve must be over lag, or member and lag, not {curve.dims}")
        shown = curve.sel(
            lag=slice(None, max_lag and checks.positive("max_lag", max_lag) * (1 + 1e-9))
        )
        curves[label] = shown.isel(lag=shown["lag"] > 0) if loglog else shown
    ax, lines = _style.one_axes(ax), {}
    for index, (label, curve) in enumerate(curves.items()):
        values, style = np.atleast_2d(curve.transpose(..., "lag")), _style.line(index)
        mean = values.mean(axis=0)
        (lines[label],) = ax.plot(curve["lag"], mean, **style)
        if len(values) > 1:
            error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
            _style.band(ax, curve["lag"], mean, error, style["color"])
    if loglog:
        ax.set(xscale="log", yscale="log")
    ax.set_xlabel("lag τ")
    ax.margins(x=0)
    _style.legend(ax, lines)
    return ax
