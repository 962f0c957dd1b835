"""The course of an online correction."""

from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from leastbias.errors import InputError
from leastbias.plots import _style

_MOST_NAMED, _MOST_DRAWN = 7, 64
_SMOOTHING = 8  # bins


@_style.styled()
def tuning(online: Any, *, axes: Any = None) -> np.ndarray:
    """Draw the means, the multipliers and the size of the push, as an online correction went on.

    Each mean is drawn as its miss over the observed value, and each multiplier over its largest.

    Args:
        online: an `OnlineCorrection`, or its `history`.
        axes: three Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: it is neither, or `update` has not been called.
    """
    history = getattr(online, "history", online)
    if "phase" not in getattr(history, "data_vars", ()) or not history.sizes["time"]:
        raise InputError("tuning draws an OnlineCorrection whose update has been called")
    axes = _style.panels(axes, (3, 1), (8, 6.5), sharex=True, height_ratios=(3, 2, 1.3))
    means, multipliers, sizes = axes.flat
    times, observed = history["time"].to_numpy(), history["observed"]
    smooth = (
        history["mean"].rolling(time=min(_SMOOTHING, len(times)), center=True, min_periods=1).mean()
    )
    misses = (smooth - observed) / np.maximum(abs(observed), smooth.std("time") + 1e-300)
    strengths = history["multiplier"] / (abs(history["multiplier"]).max("time") + 1e-300)
    places = history["place"].to_series().to_dict() if "place" in history.coords else {}
    for panel, curves in ((means, misses), (multipliers, strengths)):
        names = [places.get(name, name) for name in curves[curves.dims[1]].to_numpy()]
        lines = {}
        for k in range(0, len(names), -(-len(names) // _MOST_DRAWN)):
            is_named = len(names) <= _MOST_NAMED
            style = _style.line(k) if is_named else {"color": _style.BLUE, "alpha": 0.35}
            (lines[names[k]],) = panel.plot(times, curves[:, k], linewidth=1.1, **style)
        panel.axhline(0, color=_style.GREY, linewidth=0.6, zorder=0)
        if is_named:
            _style.legend(panel, lines, loc="upper left", bbox_to_anchor=(1, 1))
    sizes.plot(times, history["size"], color=_style.RED, linewidth=1.1)
    for phase in dict.fromkeys(history["phase"].to_numpy()):
        span = times[history["phase"].to_numpy() == phase]
        means.text(span.mean(), 1.02, phase, ha="center", transform=means.get_xaxis_transform())
        for panel in axes.flat:
            panel.axvspan(
                span[0], span[-1], color=_style.GREY, alpha=0.12 * (phase != "tuning"), lw=0
            )
    means.set(ylabel="miss of the mean")
    multipliers.set(ylabel="multiplier, scaled")
    sizes.set(
        xlabel="time", ylabel="push / tendency", ylim=(0, None), xlim=(0, times[-1] + times[0])
    )
    for panel in (means, sizes):
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    return axes
