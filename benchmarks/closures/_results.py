"""Tables of scores, and pictures of the true, the uncorrected and the corrected model."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from _paths import ROOT

_STYLES: dict[str, dict[str, Any]] = {
    "Truth": {"color": "0.72", "linewidth": 6},
    "Uncorrected": {"color": "#D55E00", "linestyle": "--"},
    "Corrected": {"color": "#0072B2"},
}


def table(rows: dict[str, dict[str, Any]]) -> str:
    numbers = {k: {n: v for n, v in row.items() if not np.ndim(v)} for k, row in rows.items()}
    return pd.DataFrame(numbers).T.to_string(float_format="{:.3f}".format, na_rep="")


class Curves(NamedTuple):
    x: Any
    ys: list[Any]  # true, uncorrected and corrected
    labels: tuple[str, str]


def draw(
    name: str,
    rows: dict[str, list[Any]],
    extent: Any,
    labels: tuple[str, str],
    curves: Curves | None = None,
) -> None:
    """`rows` has three fields (y, x) under the name and unit of each quantity."""
    figure = plt.figure(figsize=(12 if curves else 10, 0.3 + 2.6 * len(rows)), layout="constrained")
    maps: Any = figure
    if curves:
        maps, side = figure.subfigures(1, 2, squeeze=False, width_ratios=[3, 1])[0]
        _plot(side.subplots(), curves)
    grid = maps.subplots(len(rows), 3, sharex=True, sharey=True, squeeze=False)
    for axes, (quantity, fields) in zip(grid, rows.items(), strict=True):
        top = np.quantile(np.abs(fields[0]), 0.995)
        low, colours = (-top, "RdBu_r") if np.min(fields[0]) < 0 else (0, "magma")
        for one, field in zip(axes, fields, strict=True):
            image = one.imshow(
                field, colours, aspect="auto", origin="lower", extent=extent, vmin=low, vmax=top
            )
        maps.colorbar(image, ax=axes, label=quantity, pad=0.02)
        axes[0].set_ylabel(labels[1])
    for above, below, title in zip(grid[0], grid[-1], _STYLES, strict=True):
        above.set_title(title)
        below.set_xlabel(labels[0])
    (folder := ROOT / "out" / "closures").mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80)
    plt.close(figure)


def _plot(axes: Any, curves: Curves) -> None:
    for (title, style), y in zip(_STYLES.items(), curves.ys, strict=True):
        axes.plot(curves.x, y, label=title, **style)
    axes.set(xlabel=curves.labels[0], ylabel=curves.labels[1], ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small", handlelength=1.5)
