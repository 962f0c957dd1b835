"""The course of an adaptive run."""

from typing import Any

import numpy as np
import xarray as xr

from leastbias.errors import InputError
from leastbias.plots import _style

_GUARDS = {
    "out_of_reach": ("target out of reach", _style.PURPLE),
    "divergent": ("no finite integral", _style.ORANGE),
    "held": ("held back", _style.GREEN),
}


@_style.styled()
def adaptation(run: xr.Dataset, *, axes: Any = None) -> np.ndarray:
    """Draw the means and the multipliers of an adaptive run.

    Dots mark where the limiter acted, and ticks along the foot where a guard did.

    Args:
        run: a result of `adapt`.
        axes: an array (observable, 2) of Matplotlib Axes to draw on; by default those of a new
            figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: it is not a result of `adapt`.
    """
    if "ensemble_mean" not in getattr(run, "data_vars", ()):
        raise InputError("this is not a result of adapt: it has no variable 'ensemble_mean'")
    run = run if "observable" in run.dims else run.expand_dims("observable")
    count, times = run.sizes["observable"], np.atleast_1d(run["time"])
    axes = _style.panels(axes, (count, 2), (10, 0.9 + 1.9 * count), sharex=True).reshape(count, 2)
    curves, marks = {}, {}
    for index, (left, right) in enumerate(axes):
        one = {k: np.atleast_1d(v) for k, v in run.isel(observable=index).data_vars.items()}
        means, multiplier, limited = one["ensemble_mean"], one["multiplier"], one["limited"]
        running = np.cumsum(means) / np.arange(1, len(means) + 1)
        (curves["ensemble mean"],) = left.plot(times, means, color=_style.SKY, linewidth=0.5)
        (curves["its running mean"],) = left.plot(times, running, color=_style.RED)
        (curves["target"],) = left.plot(times, one["target"], "--", color=_style.INK, linewidth=1.2)
        right.plot(times, multiplier, color=_style.BLUE)
        (marks["limited"],) = right.plot(
            times[limited], multiplier[limited], ".", color=_style.RED, markersize=4
        )
        for level, (flag, (label, colour)) in enumerate(_GUARDS.items()):
            if len(acted := times[one[flag]]):
                height = np.full(len(acted), 0.02 + 0.04 * level)
                (marks[label],) = right.plot(
                    acted, height, "|", color=colour, ms=4, transform=right.get_xaxis_transform()
                )
        name = str(run["observable"][index].item())
        left.set_ylabel(name, parse_math=False)
        right.set_ylabel(f"multiplier of {name}", parse_math=False)
        right.margins(y=0.15)
    for top, foot, handles in zip(axes[0], axes[-1], (curves, marks), strict=True):
        _style.legend(
            top,
            handles,
            ncols=4,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            columnspacing=1,
            handletextpad=0.4,
            fontsize=9,
        )
        foot.set_xlabel("time")
    return axes
