"""How fast the paths of a run forget where they were."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from leastbias._support import checks, lagged, provenance, selection
from leastbias._support.checks import Array
from leastbias._support.labels import labelled
from leastbias.errors import InputError, warn


def autocorrelation(
    run: xr.Dataset, *, vortices: Any = None, max_lag: float | None = None, by_member: bool = False
) -> xr.DataArray:
    """Return the autocorrelation ν(τ) = ⟨x(t)·x(t + τ)⟩ / ⟨x·x⟩ of the motion.

    x is `position`, or `state` for a system of your own. The mean is over members, vortices and
    shifts t, and no mean position is taken off. An angle is taken within half a period of its mean
    direction.

    Args:
        run: a run with evenly spaced frames.
        vortices: the vortices to use, by their numbers in the whole system; by default all that are
            stored.
        max_lag: the longest lag, in units of time.
        by_member: whether to keep a curve for each member, from which standard errors follow.

    Returns:
        A DataArray (lag,), or (member, lag).

    Raises:
        InputError: the run is not evenly spaced, has dates for times, or holds Metropolis samples.
    """
    products = _per_component(_products, run, vortices, max_lag)
    mean_square = float(products[:, 0].mean())
    if mean_square == 0:
        raise InputError("the state is zero throughout the run, so it has no autocorrelation")
    result = (products / mean_square).rename("autocorrelation")
    return labelled(result if by_member else result.mean("member"))


def diffusivity(
    run: xr.Dataset, *, vortices: Any = None, max_lag: float | None = None, by_member: bool = False
) -> xr.DataArray:
    """Return the mean squared displacement in a time τ over 2dτ, where x has d components.

    On the sphere that diffusivity is K(τ) = (1 − ν)/3τ. K(0) is 0. An angle is followed through its
    whole turns.

    Args:
        run: a run with evenly spaced frames.
        vortices: the vortices to use, by their numbers in the whole system; by default all that are
            stored.
        max_lag: the longest lag, in units of time.
        by_member: whether to keep a curve for each member, from which standard errors follow.

    Returns:
        A DataArray (lag,), or (member, lag).

    Raises:
        InputError: the run is not evenly spaced, has dates for times, or holds Metropolis samples.
    """
    squares = _per_component(_displacements, run, vortices, max_lag)
    lags = squares["lag"].to_numpy()
    result = (squares / np.where(lags > 0, 2 * lags, 1)).rename("diffusivity")
    return labelled(result if by_member else result.mean("member"))


def _products(paths: Array, lags: int, periods: Array) -> Array:
    for k in np.flatnonzero(periods):
        turns = paths[:, k] / periods[k]
        centre = np.angle(np.exp(2j * np.pi * turns).mean(axis=1, keepdims=True)) / (2 * np.pi)
        paths[:, k] -= periods[k] * np.round(turns - centre)
    return lagged.mean_products(paths, lags)


def _displacements(paths: Array, lags: int, periods: Array) -> Array:
    for k in np.flatnonzero(periods):
        paths[:, k] = np.unwrap(paths[:, k], period=periods[k])
        if np.mean(np.abs(np.diff(paths[:, k])) > 0.4 * periods[k]) > 0.01:
            warn(
                "an angle often turns by nearly half its period between frames, so whole turns may "
                "be lost and the diffusivity too small; use a shorter save_every"
            )
    return lagged.mean_square_displacements(paths, lags)


def _periods(run: xr.Dataset, states: xr.DataArray) -> Array:
    """Return the periods of the stored state, in its shape, with 0 where there is none."""
    made_by = provenance.settings_of(run.attrs).get("system", {})
    if made_by.get("periods") is None or "component" not in run.coords:
        return np.zeros(states.shape[2:])
    periods = np.reshape(made_by["periods"], made_by.get("shape", -1))
    if periods.shape[1:] != states.shape[3:]:
        raise InputError("a state with angles can be selected along its first axis only")
    return periods[np.atleast_1d(run["component"])]


def _per_component(
    average: Callable[[Array, int, Array], Array],
    run: xr.Dataset,
    vortices: Any,
    max_lag: float | None,
) -> xr.DataArray:
    """Return `average` of each member's paths, divided by their number, as (member, lag)."""
    run = selection.select_vortices(selection.require_dynamics(run), vortices)
    states = selection.variable(run, selection.state_name(run))
    if states.ndim == 2:
        states = states.expand_dims("component", axis=2)
    all_lags = selection.even_lags(states)
    lags, frames = selection.lags_up_to(all_lags, max_lag), len(all_lags)
    members, _, bodies = states.shape[:3]
    values_per_body = states.size // (members * bodies)
    bodies_at_once = min(bodies, max(1, selection.BLOCK_VALUES // values_per_body))
    members_at_once = max(1, selection.BLOCK_VALUES // (values_per_body * bodies_at_once))

    total, periods = np.zeros((members, len(lags))), _periods(run, states)
    for member in range(0, members, members_at_once):
        rows = slice(member, member + members_at_once)
        for body in range(0, bodies, bodies_at_once):
            columns = slice(body, body + bodies_at_once)
            block = states[rows, :frames, columns].to_numpy()
            paths = checks.finite_array("the run", block).reshape(len(block), frames, -1)
            total[rows] += average(paths.swapaxes(1, 2).copy(), len(lags), periods[columns].ravel())
    coords = {"member": states["member"].to_numpy(), "lag": lags}
    return xr.DataArray(total / np.prod(states.shape[2:]), coords, ("member", "lag"))
