"""What a fit did to the observables and the weights, and what other strengths would do."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from leastbias import maxent
from leastbias.errors import ConvergenceError, InputError
from leastbias.plots import _style
from leastbias.readers import FitInput

_MOST_NAMES = 30  # more would overlap along an axis
_LONGEST_NAME = 20
# The strengths around the fit's own, in decades. They fall, so that each fit starts the next.
_DECADES = np.arange(4, -2.1, -0.5)


@_style.styled()
def reweighting(data: FitInput, fit: maxent.Fit, *, axes: Any = None, **options: Any) -> np.ndarray:
    """Draw the observables before and after a fit, the weights, and χ² at other strengths.

    Args:
        data: the samples and observations, from `readers.read_fit_input`.
        fit: what `maxent.fit` made of them.
        axes: four Matplotlib Axes to draw on; by default those of a new figure.
        **options: the `log_weights` and `error_model` of that fit, which the other strengths share.

    Returns:
        The array of Axes.

    Raises:
        InputError: the axes are not four.
    """
    if not isinstance(data, FitInput) or not isinstance(fit, maxent.Fit):
        raise InputError("reweighting takes the results of readers.read_fit_input and maxent.fit")
    axes = _style.panels(axes, (2, 2), (10.5, 7.6))
    values, misses, weights, trade_off = axes.flat
    _draw_values(values, data, fit)
    _draw_misses(misses, data, fit)
    _draw_weights(weights, fit)
    _draw_trade_off(trade_off, data, fit, options)
    return axes


def _draw_values(ax: Axes, data: FitInput, fit: maxent.Fit) -> None:
    names, stated = list(data.samples.columns), data.stated
    ends = np.array([stated.bounds.get(name) or (stated[name],) * 2 for name in names])
    sigma = np.array([stated.errors.get(name, 0.0) for name in names])
    is_value, handles = ends[:, 0] == ends[:, 1], {}
    for label, marker, shown, heights in (
        ("observed ± σ", "_", is_value, ends[:, 0]),
        ("lower bound", "^", ~is_value & np.isfinite(ends[:, 0]), ends[:, 0]),
        ("upper bound", "v", ~is_value & np.isfinite(ends[:, 1]), ends[:, 1]),
    ):
        if shown.any():
            handles[label] = ax.errorbar(
                np.flatnonzero(shown) + 1,
                heights[shown],
                sigma[shown],
                fmt=marker,
                color=_style.INK,
                markersize=_marker_size(names) * (2 if marker == "_" else 1),
                linewidth=1 if len(names) <= _MOST_NAMES else 0.4,
            )
    means = [data.as_stated(means) for means in (fit.prior_means, fit.means)]
    handles |= _before_and_after(ax, names, *([each[name] for name in names] for each in means))
    ax.set(title="Observables", ylabel="mean")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.12 * (high - low))  # room for the legend
    _style.legend(ax, handles, loc="upper center", ncols=5, fontsize=8, columnspacing=1)


def _draw_misses(ax: Axes, data: FitInput, fit: maxent.Fit) -> None:
    """Observables of different sizes can be compared only in units of their own."""
    names, observed = list(data.samples.columns), data.observed
    ends = np.array([observed.bounds.get(name) or (observed[name],) * 2 for name in names])
    has_sigmas = all(observed.errors.get(name) for name in names)
    kept = fit.weights > 0
    unit = np.array(
        [observed.errors[k] if has_sigmas else data.samples[k][kept].std(ddof=0) for k in names]
    )
    # A larger mean of r⁻ᵖ is a smaller distance.
    unit = np.where(unit > 0, unit, 1) * [-1 if name in data.powers else 1 for name in names]
    means = np.array([[each[name] for name in names] for each in (fit.prior_means, fit.means)])
    if has_sigmas:
        ax.axhspan(-1, 1, color=_style.GREY, alpha=0.2, linewidth=0)
    ax.axhline(0, color=_style.GREY, linewidth=0.8)
    _before_and_after(ax, names, *(means - means.clip(*ends.T)) / unit)
    ax.set(title="Misses", ylabel=f"(mean − observed) / {'σ' if has_sigmas else 'spread'}")


def _before_and_after(ax: Axes, names: list[Any], before: Any, after: Any) -> dict[str, Any]:
    places, size = np.arange(len(names)) + 1, _marker_size(names)
    handles = {
        "before": ax.plot(places, before, "o", color=_style.RED, ms=size, mfc="none")[0],
        "after": ax.plot(places, after, "o", color=_style.BLUE, ms=0.8 * size, zorder=3)[0],
    }
    ax.set_xlim(0.4, len(names) + 0.6)
    if len(names) > _MOST_NAMES:
        ax.set_xlabel("observation")
        return handles
    labels = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    is_crowded = len(labels) * max(map(len, labels)) > 45
    ax.set_xticks(places, labels, parse_math=False, rotation=90 * is_crowded, size=9 - is_crowded)
    return handles


def _marker_size(names: list[Any]) -> float:
    return 7 if len(names) <= _MOST_NAMES else 3.5


def _draw_weights(ax: Axes, fit: maxent.Fit) -> None:
    count = len(fit.weights)
    shown = np.flatnonzero(fit.weights > 0)
    size = 5 if count < 500 else 1.5
    relative = count * fit.weights[shown]
    ax.semilogy(shown + 1, relative, ".", color=_style.BLUE, ms=size, rasterized=True)
    ax.axhline(1, color=_style.GREY, linewidth=0.8)
    ax.set(xlabel="sample", ylabel="weight × number of samples")
    ax.set_title(f"Weights: {fit.effective_samples:,.0f} effective samples of {count:,}")


def _draw_trade_off(ax: Axes, data: FitInput, fit: maxent.Fit, options: dict[str, Any]) -> None:
    if fit.chi_squared_after is None:
        ax.set_axis_off()
        note = "No observation has a sigma,\nso there is no strength to vary."
        ax.text(0.5, 0.5, note, ha="center", va="center", transform=ax.transAxes)
        return
    strengths, fractions, chi_squared = np.array(_scan(data, fit, options)).T
    ax.plot(fractions, chi_squared, ".-", color=_style.INK, linewidth=1, clip_on=False)
    here = np.exp(-fit.relative_entropy), fit.chi_squared_after
    (dot,) = ax.plot(*here, "o", color=_style.BLUE, markersize=9, clip_on=False)
    ax.set(xlabel="effective fraction, exp(−relative entropy)", ylabel="χ²", xlim=(0, 1.1))
    ax.set(title="χ² as the strength varies", ylim=(0, 1.1 * chi_squared.max() or 1))
    last = np.full(2, np.inf)
    for strength, fraction, height in zip(strengths, fractions, chi_squared, strict=True):
        spot = np.array([fraction, height / ax.get_ylim()[1]])
        if np.hypot(*(spot - last)) > 0.09:  # labels crowd where the curve stands still
            label = f"{strength:.2g}" if strength < 100 else f"{float(f'{strength:.2g}'):,.0f}"
            ax.annotate(
                label, (fraction, height), (-6, 4), textcoords="offset points", ha="right", size=8
            )
            last = spot
    _style.legend(ax, {f"this fit, at strength {fit.strength:.3g}": dot}, loc="upper left")


def _scan(data: FitInput, fit: maxent.Fit, options: dict[str, Any]) -> list[tuple[float, ...]]:
    """Return the strength, effective fraction and χ² of each fit that converges."""
    points: list[tuple[float, ...]] = []
    start = None
    for strength in fit.strength * 10**_DECADES:
        with contextlib.suppress(ConvergenceError):
            other = fit
            if strength != fit.strength:
                other = maxent.fit(
                    data.samples,
                    data.observed,
                    sigma=data.observed.errors,
                    strength=strength,
                    start=start,
                    warn=False,
                    **options,
                )
            start = other.multipliers
            points.append((strength, np.exp(-other.relative_entropy), other.chi_squared_after or 0))
    return points
