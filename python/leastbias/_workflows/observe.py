"""Means of observables over a run."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from leastbias import stats
from leastbias._observables.means import Observations
from leastbias._storage import frame_writer
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias._support.selection import require_run, select_stored, select_vortices, variable
from leastbias._support.threads import thread_count
from leastbias._systems import stored
from leastbias._systems.interfaces import DensitySystem, DynamicalSystem
from leastbias._workflows.verdict import FEW_MEMBERS
from leastbias.errors import InputError, collected_warnings, warn

_ROUNDING = 1e-11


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
    estimates, slow = {}, []
    for name, one in values.items():
        if conserved or np.ptp(one, axis=1).max() <= _ROUNDING * max(
            sizes[name], np.abs(one).max()
        ):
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
    if system is None and stored.recorded_observables(run, None):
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
    elif vocabulary := stored.recorded_observables(run, system):
        names = vocabulary.names(vocabulary.integrals if names is None else names)
        recorded = {k: _recorded(run, k) for k in vocabulary.integrals}
        return dict(
            zip(names, np.moveaxis(vocabulary.evaluate(names, recorded), -1, 0), strict=True)
        )
    system = stored.observer(run, system)
    names = system.vocabulary.names(system.usual_observables if names is None else names)
    threads = thread_count(None)
    stretches = [system.observables(names, states, threads) for states in _stretches(run, system)]
    return dict(zip(names, np.moveaxis(np.concatenate(stretches, axis=1), -1, 0), strict=True))


def _recorded(run: xr.Dataset, name: str) -> Array:
    """Return a stored quantity, or an entry such as spectrum[2] of one, as (member, time)."""
    stem, _, entry = name.partition("[")
    values = variable(run, stem)
    return checks.finite_array(
        name, values.sel({f"{stem}_entry": int(entry[:-1])}) if entry else values
    )


def _stretches(run: xr.Dataset, system: DynamicalSystem) -> Iterator[Array]:
    """Yield the states (member, time, ...) in bounded pieces, so that a run on disk stays there."""
    states = variable(run, system.state_variable)
    if states.shape[2:] != system.state_shape:
        raise InputError(
            f"the run holds states of shape {states.shape}, but the system's are (member, time, "
            f"*{system.state_shape})"
        )
    frames = max(1, 4 * frame_writer.CHUNK_BYTES * states.shape[1] // states.nbytes)
    for begin in range(0, states.shape[1], frames):
        yield checks.finite_array("the run", states[:, begin : begin + frames].to_numpy())
