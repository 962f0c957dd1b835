"""The look that all plots share. It never outlasts a call, so users' rcParams stay theirs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from leastbias.errors import InputError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY = "#26303A", "#8C96A0"
_COLOURS = (INK, BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
_DASHES = ("-", "--", "-.", ":")

_SETTINGS: Any = {
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.color": INK,
    "text.usetex": False,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the style, as a context manager or a decorator.

    Matplotlib's `rc_context` would also undo what a notebook's back end sets when the first figure
    is made, after which the notebook would show no more figures.
    """
    before = {name: plt.rcParams[name] for name in _SETTINGS}
    plt.rcParams.update(_SETTINGS)
    try:
        yield
    finally:
        plt.rcParams.update(before)


def line(index: int) -> dict[str, Any]:
    """Return the colour and dashes of one of several curves."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def band(ax: Axes, x: Any, centre: Any, error: Any, colour: str, alpha: float = 0.15) -> None:
    """Shade two standard errors on each side of a curve."""
    ax.fill_between(x, centre - 2 * error, centre + 2 * error, color=colour, alpha=alpha, lw=0)


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.5, 3.8)) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        return plt.subplots(figsize=size)[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


def panels(
    axes: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> np.ndarray:
    """Return the user's array of axes, or that of a new figure."""
    if axes is None:
        return plt.subplots(*shape, figsize=size, **options)[1]
    axes, count = np.asarray(axes, dtype=object), shape[0] * shape[1]
    if axes.size != count or not all(isinstance(ax, Axes) for ax in axes.flat):
        raise InputError(f"axes must be {count} Matplotlib Axes, not {axes!r}")
    return axes


def figure_of(axes: Any) -> Figure:
    """Return the figure that holds some axes."""
    figure = getattr(next(iter(np.ravel(axes)), None), "figure", None)
    if figure is None:
        raise InputError(f"axes must be what a plot returned, not {type(axes).__name__}")
    return figure.figure  # the whole figure, if the axes are in a subfigure


def labelled(runs: Any) -> dict[str, Any]:
    """Return {label: run}; a lone run gets an empty label. Datasets are mappings too."""
    if not isinstance(runs, Mapping) or hasattr(runs, "dims"):
        return {"": runs}
    if not runs:
        raise InputError("there is nothing to plot; give {label: run} with at least one run")
    return {str(label): run for label, run in runs.items()}


def legend(ax: Axes, handles: Mapping[str, Any], **options: Any) -> None:
    """Add a legend whose labels stay plain text, even with dollars or a leading underscore."""
    if any(handles):
        texts = ax.legend(list(handles.values()), [" "] * len(handles), **options).get_texts()
        for text, label in zip(texts, handles, strict=True):
            text.set(text=label, parse_math=False)
