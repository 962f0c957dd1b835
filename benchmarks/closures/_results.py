"""Tables of scores, and pictures of the true, the uncorrected and the corrected model."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from _paths import ROOT

_TITLES = "Truth", "Uncorrected", "Corrected"


def table(rows: dict[str, dict[str, Any]]) -> str:
    numbers = {k: {n: v for n, v in row.items() if not np.ndim(v)} for k, row in rows.items()}
    return pd.DataFrame(numbers).T.to_string(float_format="{:.3f}".format, na_rep="")


def draw(name: str, rows: dict[str, list[Any]], extent: Any, labels: tuple[str, str]) -> None:
    """`rows` has three fields (y, x) under the name and unit of each quantity."""
    size = 10, 0.3 + 2.8 * len(rows)
    figure, grid = plt.subplots(
        len(rows), 3, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for axes, (quantity, fields) in zip(grid, rows.items(), strict=True):
        top = np.quantile(np.abs(fields[0]), 0.995)
        low, colours = (-top, "RdBu_r") if np.min(fields[0]) < 0 else (0, "magma_r")
        for one, field in zip(axes, fields, strict=True):
            image = one.imshow(
                field, colours, aspect="auto", origin="lower", extent=extent, vmin=low, vmax=top
            )
        figure.colorbar(image, ax=axes, label=quantity)
        axes[0].set_ylabel(labels[1])
    for above, below, title in zip(grid[0], grid[-1], _TITLES, strict=True):
        above.set_title(title)
        below.set_xlabel(labels[0])
    (folder := ROOT / "out" / "closures").mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    plt.close(figure)
