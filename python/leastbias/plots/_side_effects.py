"""What a fitted forcing does to a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from leastbias.errors import InputError
from leastbias.plots import _style

_COLOURS = {"uncorrected": _style.GREY, "corrected": _style.BLUE}
_MOST_LABELS = 12


@_style.styled()
def side_effects(model: Any, *, axes: Any = None) -> np.ndarray:
    """Draw what the forcing of a corrected `DrivenSystem` achieves, and what it costs.

    Four panels show how far each mean is from the observed one, the size of the forcing and of the
    noise, and each field's spread and correlation time with and without them.

    Args:
        model: a result of `correct` for a `DrivenSystem`.
        axes: four Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The array of Axes.

    Raises:
        InputError: the model has no fitted forcing, or was stored before those were measured.
    """
    effects = getattr(model, "side_effects", None)
    if effects is None:
        raise InputError(
            "this model has no side effects to draw; correct measures them for a DrivenSystem"
        )
    axes = _style.panels(axes, (1, 4), (13, 3.5), width_ratios=(3, 1.6, 2.2, 2.2))
    means, sizes, spreads, times = axes.flat
    observed, lines = np.array(list(model.observed.values())), {}
    misses, errors = (
        {k: np.array(list(v.values())) for k, v in effects[part].items()}
        for part in ("means", "errors")
    )
    unit = np.maximum(np.abs(observed), np.abs(misses["uncorrected"]) / 2) + 1e-300
    for label, colour in _COLOURS.items():
        miss, error = (misses[label] - observed) / unit, 2 * errors[label] / unit
        lines[label] = means.errorbar(range(len(miss)), miss, error, fmt="o", color=colour, ms=5)
    means.axhline(0, color=_style.INK, linewidth=0.8, zorder=0)
    means.set(title="Miss of each mean", xlim=(-0.6, len(observed) - 0.4))
    _label(means, list(model.observed))
    _style.legend(means, lines)
    bars = sizes.bar(list(effects["sizes"]), list(effects["sizes"].values()), color=_style.RED)
    sizes.bar_label(bars, fmt="{:.1%}")
    sizes.set(title="Share of the flow", ylim=(0, 1.15 * max(*effects["sizes"].values(), 0.01)))
    for panel in (means, sizes):
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    for panel, part, title in ((spreads, 0, "Spread"), (times, 1, "Correlation time")):
        _pairs(panel, {name: both[part] for name, both in effects["fields"].items()})
        panel.set(title=title)
    return axes


def _pairs(ax: Axes, pairs: Mapping[str, Sequence[float | None]]) -> None:
    """Fields have their own units, so each pair of bars is scaled to its larger one."""
    values = np.array(list(pairs.values()), float)
    heights = np.nan_to_num(values) / np.fmax(
        np.nan_to_num(values).max(axis=1, keepdims=True), 1e-300
    )
    for k, colour in enumerate(_COLOURS.values()):
        bars = ax.bar(np.arange(len(pairs)) + 0.4 * k - 0.2, heights[:, k], 0.38, color=colour)
        labels = ["none" if np.isnan(value) else f"{value:.3g}" for value in values[:, k]]
        ax.bar_label(bars, labels, fontsize=8, rotation=90 * (len(pairs) > 3), padding=2)
    ax.set(ylim=(0, 1.25), yticks=[], xlim=(-0.7, len(pairs) - 0.3))
    ax.spines["left"].set_visible(False)
    _label(ax, list(pairs))


def _label(ax: Axes, names: list[str]) -> None:
    chosen = range(0, len(names), -(-len(names) // _MOST_LABELS))
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if len(names) > 3 else {}
    ax.set_xticks(chosen, [names[k] for k in chosen], parse_math=False, **slant)
