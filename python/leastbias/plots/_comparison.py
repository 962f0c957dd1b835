"""The statistics of runs of users' systems, side by side."""

from typing import Any

import numpy as np
import xarray as xr

from leastbias import stats
from leastbias._support import checks
from leastbias._support.selection import variable
from leastbias.errors import InputError
from leastbias.plots import _style

_MOST_VALUES = 20_000_000  # a larger run gives up its last members


@_style.styled()
def comparison(
    runs: Any, *, bins: int = 60, max_lag: float | None = None, axes: Any = None
) -> np.ndarray:
    """Compare runs of your own system, such as the true, uncorrected and corrected ones.

    Three panels show the histogram of all the state's components together, each component's
    variance, and the autocorrelation about the mean.

    Args:
        runs: a mapping from labels to runs.
        bins: the number of bins in the histogram.
        max_lag: the longest lag to draw; by default a quarter of the shortest run.
        axes: three Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: a run has no `state`.
    """
    bins = checks.count("bins", bins, most=10_000)
    states = {label: _states(run) for label, run in _style.labelled(runs).items()}
    if len({one.shape[2:] for one in states.values()}) > 1:
        raise InputError("the runs' states differ in shape; select the components that they share")
    if max_lag is None:
        max_lag = min(float(np.ptp(one["time"].to_numpy())) for one in states.values()) / 4
    ends = np.array([np.quantile(one, [0.0005, 0.9995]) for one in states.values()])
    edges = np.histogram_bin_edges(ends, bins)
    axes, lines = _style.panels(axes, (1, 3), (11.5, 3.5)), {}
    histogram, variance, correlation = axes.flat
    for index, (label, one) in enumerate(states.items()):
        style = _style.line(index)
        density = np.histogram(one, edges)[0] / (one.size * np.diff(edges))
        (lines[label],) = histogram.plot((edges[1:] + edges[:-1]) / 2, density, **style)
        anomalies = one - one.mean(("member", "time"))
        squares = (anomalies**2).mean(("member", "time")).to_numpy()
        variance.plot(
            one["component"], squares.reshape(len(squares), -1).sum(axis=1), marker=".", **style
        )
        if squares.any() and one.sizes["time"] > 4:
            curve = stats.autocorrelation(anomalies.to_dataset(name="state"), max_lag=max_lag)
            correlation.plot(curve["lag"], curve, **style)
    histogram.set(xlabel="state", ylabel="probability density", xlim=edges[[0, -1]], ylim=(0, None))
    variance.set(xlabel="component", ylabel="variance", ylim=(0, 1.08 * variance.get_ylim()[1]))
    variance.locator_params(axis="x", integer=True)
    correlation.axhline(0, color=_style.GREY, linewidth=0.6, zorder=0)
    correlation.set(xlabel="lag", ylabel="autocorrelation", xlim=(0, max_lag or None))
    _style.legend(correlation, lines, loc="upper right")
    return axes


def _states(run: xr.Dataset) -> xr.DataArray:
    states = variable(run, "state")
    if "component" not in states.dims:
        states = states.expand_dims("component", 2)
    states = states[: max(1, _MOST_VALUES * len(states) // states.size)].compute()
    checks.finite_array("the run", states)
    return states
