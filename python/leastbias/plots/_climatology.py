"""The bias of a field correction before and after, and the fit's course."""

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from leastbias._methods.forcing.fields.check import FieldCheck
from leastbias._methods.forcing.fields.correction import FieldCorrection
from leastbias._methods.forcing.fields.grid import Grid
from leastbias.errors import InputError, collected_warnings
from leastbias.plots import _style

_MOST_FIELDS, _MOST_PIXELS = 6, 600
_STAGES = ("before", "after")


@_style.styled()
def climatology(fit: FieldCorrection | FieldCheck, *, fields: Any = None) -> np.ndarray:
    """Draw each field's bias before and after a field correction, and the fit's course.

    A row has a map of the level with the largest error, and a section of the mean along the
    longitudes. A monthly field shows its worst month. Dots mark what the model could not hold.

    Args:
        fit: a `FieldCorrection` that is done, or what its `check` gave.
        fields: the names of those to draw; by default the first six that are observed.

    Returns:
        An array of the Axes, with the course last.

    Raises:
        InputError: it is not such a fit, or it has no such field.
    """
    with collected_warnings():
        check = fit.check() if isinstance(fit, FieldCorrection) else fit
    if not isinstance(check, FieldCheck):
        raise InputError(f"climatology draws a FieldCorrection, not {type(fit).__name__}")
    maps, history = check.maps, check.history
    known = history["field"].to_numpy().tolist()
    names = known[:_MOST_FIELDS] if fields is None else np.atleast_1d(fields).tolist()
    if not names or set(names) - set(known):
        raise InputError(f"fields must be among {', '.join(known)}, not {fields!r}")
    rows = [_views(maps, name) for name in names]
    size = 1.5 + 5.5 * max(map(len, rows)), 2.8 * len(rows) + 2.6
    *parts, last = plt.figure(figsize=size).subfigures(len(rows) + 1, squeeze=False).ravel()
    axes = []
    for name, views, part in zip(names, rows, parts, strict=True):
        panels = part.subplots(1, 2 * len(views), squeeze=False).reshape(-1, 2)
        units = maps[f"{name}_after"].attrs.get("units")
        label = f"bias of {name}" + (f" ({units})" if units else "")
        for (title, view), pair in zip(views, panels, strict=True):
            _draw(pair, view, title, label)
        axes += panels.ravel().tolist()
    return np.array([*axes, _course(last.subplots(), history.sel(field=names))])


def _views(maps: xr.Dataset, name: str) -> list[tuple[list[str], xr.Dataset]]:
    """Return cuts with at most two dimensions, and the words that say where each lies."""
    grid = Grid.of(maps[f"{name}_after"])
    parts = {part: f"{name}_{part}" for part in (*_STAGES, "unheld")}
    field, where = xr.Dataset({k: maps[v] for k, v in parts.items() if v in maps}), list[str]()

    def at_worst(cut: xr.Dataset, dim: Any) -> tuple[xr.Dataset, str]:
        squares = (cut["before"].astype(float) ** 2).mean([d for d in cut.dims if d != dim])
        k = int(np.nanargmax(squares.to_numpy()))
        value = cut[dim].to_numpy()[k]
        return cut.isel({dim: k}), f"{dim} {value if isinstance(value, str) else f'{value:.4g}'}"

    field = field.squeeze(drop=True)
    across = [dim for dim in grid.dims if dim != grid.level and dim in field.dims]
    for dim in ["month"] * (grid.is_monthly and len(field.dims) > 2) + across[:-2]:
        field, word = at_worst(field, dim)
        where.append(word)
    across = sorted(across[-2:], key=grid.is_zonal)
    if grid.level not in field.dims or len(across) < 2:
        order = [dim for dim in (grid.level, "month", *across) if dim in field.dims]
        return [(where, field.transpose(*order))]
    level, word = at_worst(field, grid.level)
    section = field.mean([across[1]], keep_attrs=True).transpose(grid.level, across[0])
    return [
        ([*where, word], level.transpose(*across)),
        ([*where, f"mean along {across[1]}"], section),
    ]


def _draw(pair: np.ndarray, view: xr.Dataset, where: list[str], label: str) -> None:
    dims = view["before"].dims
    view = view.thin({dim: -(-view.sizes[dim] // _MOST_PIXELS) for dim in dims}).compute()
    view = view.sortby([dim for dim in dims if view[dim].dtype.kind in "iuf"])
    reach = max(float(np.nanquantile(abs(view[stage]), 0.99)) for stage in _STAGES) or 1.0
    axes = [_positions(view[dim]) for dim in dims]
    for ax, stage in zip(pair, _STAGES, strict=True):
        ax.set_title(", ".join([stage, *where]), parse_math=False, fontsize=10)
        if len(dims) < 2:
            ax.plot(*axes, np.atleast_1d(view[stage]), ".-", color=_style.BLUE)
            ax.axhline(0, color=_style.GREY, linewidth=0.6)
            ax.set_ylim(-1.2 * reach, 1.2 * reach)
        else:
            ax.set_facecolor("0.8")
            colours: Any = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "rasterized": True}
            mesh = ax.pcolormesh(axes[1], axes[0], view[stage], **colours)
            ax.yaxis.set_inverted(_points_down(view[dims[0]]))
        ax.set_xlabel(str(dims[-1]) if dims else "", parse_math=False)
    pair[0].set_ylabel(str(dims[0]) if len(dims) == 2 else label, parse_math=False)
    pair[1].tick_params(labelleft=False)
    if len(dims) == 2:
        pair[1].figure.colorbar(mesh, ax=pair[1]).set_label(label, parse_math=False)
        rows, columns = np.nonzero(view.get("unheld", view["after"] * 0).to_numpy() > 0.25)
        pair[1].plot(axes[1][columns], axes[0][rows], ".", color=_style.INK, markersize=2)


def _points_down(coordinate: xr.DataArray) -> bool:
    is_named = bool(re.search("depth|lev|pres|sigma", str(coordinate.name).lower()))
    return coordinate.attrs.get("positive", "down" if is_named else "up") == "down"


def _positions(coordinate: xr.DataArray) -> np.ndarray:
    """A mesh needs numbers in order."""
    values = coordinate.to_numpy()
    is_ordered = values.dtype.kind in "iuf" and len(set(np.sign(np.diff(values)))) <= 1
    return values if is_ordered else np.arange(len(values))


def _course(ax: Axes, history: xr.Dataset) -> Axes:
    segments, phases, lines = history["segment"].to_numpy(), history["phase"].to_numpy(), {}
    for k, name in enumerate(history["field"].to_numpy()):
        errors = history["error"].sel(field=name).to_numpy()
        (lines[name],) = ax.plot(segments, errors / (errors[0] or 1), marker=".", **_style.line(k))
    for span in np.split(segments, np.flatnonzero(phases[1:] != phases[:-1]) + 1):
        phase = phases[span[0] - 1]
        ax.text(span.mean(), 1.02, phase, ha="center", transform=ax.get_xaxis_transform())
        ax.axvspan(
            span[0] - 0.5, span[-1] + 0.5, color=_style.GREY, alpha=0.12 * (phase != "tuning"), lw=0
        )
    ax.set(xlabel="segment", ylabel="error / uncorrected", xlim=(0.5, segments[-1] + 0.5))
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _style.legend(ax, lines, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
