"""The look that the report's figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"

STYLES: dict[str, dict[str, Any]] = {
    "full": {"label": "full model", "color": "black", "linewidth": 2.2},
    "reduced": {"label": "reduced model", "color": "0.45", "linewidth": 2, "linestyle": "--"},
    "double_bracket": {"label": "paper's thermostat", "color": RED, "linestyle": "-."},
    "strain": {"label": "default thermostat", "color": BLUE},
    "metropolis": {"label": "Metropolis", "color": GREEN, "linestyle": ":", "linewidth": 2},
    "langevin": {"label": "Langevin", "color": GREEN, "linestyle": ":", "linewidth": 2},
}


def panels(rows: int, columns: int, *, height: float = 3.0, **options: Any) -> tuple["Figure", Any]:
    """Return a figure as wide as the page, and its axes (row, column)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, rows * height + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def curve(axes: Any, x: Any, mean: np.ndarray, error: np.ndarray, **style: Any) -> None:
    """Draw a line in a band of two standard errors."""
    (line,) = axes.plot(x, mean, **style)
    axes.fill_between(
        x, mean - 2 * error, mean + 2 * error, color=line.get_color(), alpha=0.15, lw=0
    )


def legend(figure: "Figure", columns: int = 6) -> None:
    """Put each label of the figure's lines above it, once."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False
    )
