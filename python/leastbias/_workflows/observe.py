"""Means of observables over a run."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from leastbias import stats
from leastbias._methods import stored
from leastbias._methods.density.system import DensitySystem
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._methods.models.series import measured_series, recorded_observables, recorded_series
from leastbias._methods.models.verdict import FEW_MEMBERS
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.selection import require_run, select_stored, select_vortices
from leastbias.errors import InputError, collected_warnings, warn

_ROUNDING, _SINGLE_ROUNDING = 1e-11, 1e-5


def observe(
    run: xr.Dataset,
    names: Iterable[str] | None = None,
    *,
    vortices: Any = None,
    components: Any = None,
    system: DynamicalSystem | None = None,
) -> Observations:
    """Return the means of observables over a run.

    Args:
        run: a run from `simulate`, `load` or `readers.read_paths`.
        names: the observables. By default they are H, J2, H^2, J2^2 and H*J2 for vortices, and for
            your own system those that the run stores.
        vortices: the vortices among which they are taken, by their numbers in the whole system; by
            default all that are stored.
        components: the stored components that make up a state of `system`; by default all.
        system: a system whose observables are taken of the stored states. It is needed for a
            smaller model than the run's, and for observables that are Python functions.

    Returns:
        `Observations`, with the standard errors in `.errors`.

    Raises:
        InputError: an observable is unknown, or the run does not store what it needs.
    """
    values = series(run, names, vortices=vortices, components=components, system=system)
    conserved = vortices is None and components is None and stored.conserves_all(run)
    sizes, long_memory = _natural_sizes(select_vortices(run, vortices), list(values), system)
    is_single = "position" not in run and any(v.dtype == np.float32 for v in run.values())
    estimates, slow, rounding = {}, [], _SINGLE_ROUNDING if is_single else _ROUNDING
    for name, one in values.items():
        if conserved or np.ptp(one, axis=1).max() <= rounding * max(sizes[name], np.abs(one).max()):
            estimates[name] = _conserved_mean(one, name)
            continue
        with collected_warnings() as remarks:
            estimates[name] = stats.mean(one, name=name)
        for remark in remarks:
            warn(remark)
        if long_memory and len(one) < FEW_MEMBERS and not remarks:
            slow.append(name)
    if slow and run.attrs.get("kind") != "metropolis":
        warn(
            f"the standard errors of {', '.join(slow)} may be far too small: bound pairs of "
            f"vortices are rare and last very long, which so few members cannot show; use "
            f"{2 * FEW_MEMBERS} members or more"
        )
    return Observations(
        {name: estimate.value for name, estimate in estimates.items()},
        {name: estimate.error for name, estimate in estimates.items()},
    )


def _natural_sizes(run: xr.Dataset, names: list[str], system: Any) -> tuple[dict[str, float], bool]:
    """Return the observables' sizes in an ordinary state, and whether their memory is long."""
    if system is None and recorded_observables(run, None):
        return dict.fromkeys(names, 0.0), False
    system = stored.observer(run, system)
    sizes = np.zeros(len(names))
    if isinstance(system, DensitySystem):
        with contextlib.suppress(InputError):  # an observable need not exist under the prior
            sizes = np.abs(system.observables(names, system.draw_prior(4, 0))).mean(axis=0)
    return dict(zip(names, sizes, strict=True)), system.has_long_memory


def _conserved_mean(values: Array, name: str) -> stats.Estimate:
    """Only the members differ. What changes in time is rounding, or the integrator's error."""
    if len(values) == 1 and values.size > 1:
        return stats.Estimate(float(values.mean()), float(values.std()))
    with collected_warnings() if values.size > 1 else contextlib.nullcontext():
        return stats.mean(values.mean(axis=1, keepdims=True), name=name)


def series(
    run: xr.Dataset,
    names: Iterable[str] | None = None,
    *,
    vortices: Any = None,
    components: Any = None,
    system: DynamicalSystem | None = None,
) -> dict[str, Array]:
    """Return each observable of `observe` as an array (member, time)."""
    run = select_vortices(require_run(run), vortices)
    if components is not None:
        if system is None or "component" not in run.dims:
            raise InputError(
                "components= needs a run of a System, and as system= the smaller System whose "
                "integrals are to be taken of them"
            )
        run = select_stored(run, "component", "components", components)
    elif vocabulary := recorded_observables(run, system):
        return recorded_series(vocabulary, run, names)
    return measured_series(stored.observer(run, system), run, names)
