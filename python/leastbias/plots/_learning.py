"""A learned model and the paper's against the reference."""

import textwrap
from typing import Any

import numpy as np

from leastbias.errors import InputError
from leastbias.plots import _style

_LABELS = {
    "reference": "reference ± 2 s.e.",
    "learned": "learned model",
    "paper": "paper's model",
    "default": "default ε and γ",
}


@_style.styled()
def learning(model: Any, *, axes: Any = None) -> np.ndarray:
    """Draw the report of a learned model.

    Args:
        model: a model from `learn`, or its report.
        axes: six Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: there is no report.
    """
    report = getattr(model, "report", model)
    if not hasattr(report, "curves"):
        raise InputError("there is no report to draw; only a model from learn has one")
    axes = _style.panels(axes, (2, 3), (11.0, 6.4))
    panels = list(axes.flat)
    curves = sorted(report.curves.data_vars.items(), key=lambda item: "lag" not in item[1].dims)
    handles, rival = {}, report.table.columns[1]
    for ax, (key, stored) in zip(panels, curves, strict=False):
        along = stored.dims[1]
        points = stored[along].to_numpy()
        curve = stored / (points[1] - points[0]) if along != "lag" else stored
        centre, error = curve.sel(source="reference"), curve.sel(source="standard_error")
        _style.band(ax, points, centre, error, _style.GREY, alpha=0.3)
        for index, source in enumerate(["reference", "learned", rival]):
            (handles[_LABELS[source]],) = ax.plot(
                points, curve.sel(source=source), **_style.line(index)
            )
        name = " ".join(key.rsplit("_", 1))
        row = report.table.loc[name]
        scores = f"learned {row.learned:.3f}, {rival} {row[rival]:.3f}, noise {row.noise_floor:.3f}"
        ax.set_title(f"{name}\n{scores}", fontsize=9)
        ax.set(
            xlabel=along.replace("_", " "), ylabel="correlation" if along == "lag" else "density"
        )
    for ax in panels[len(curves) :]:
        ax.set_axis_off()
    last = panels[-1]
    _style.legend(last, handles, loc="upper left")
    caption = "\n".join(textwrap.fill(line, 36) for line in report.caption().splitlines())
    last.text(0.03, 0.55, caption, va="top", transform=last.transAxes)
    return axes
