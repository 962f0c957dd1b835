"""Means of observables over a run."""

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
from leastbias._systems.interfaces import DynamicalSystem
from leastbias.errors import InputError


def observe(
    run: xr.Dataset,
    names: Iterable[str] | None = None,
    *,
    vortices: Any = None,
    components: Any = None,
    system: DynamicalSystem | None = None,
) -> Observations:
    """Return the means of observables over a run, with standard errors in `.errors`.

    They are taken among the stored vortices alone, or among those of them that `vortices` lists by
    their numbers in the whole system. `names` defaults to H, J2, H^2, J2^2 and H*J2. `system`
    supplies observables that are Python functions.

    A run of a `System` is observed through the integrals that it stores, and `names` defaults to
    those. Given another `system`, it is that one's integrals of the stored states, or of their
    `components`.
    """
    values = series(run, names, vortices=vortices, components=components, system=system)
    estimates = {name: stats.mean(one, name=name) for name, one in values.items()}
    return Observations(
        {name: estimate.value for name, estimate in estimates.items()},
        {name: estimate.error for name, estimate in estimates.items()},
    )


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
        recorded = {k: checks.finite_array(k, variable(run, k)) for k in vocabulary.integrals}
        return dict(
            zip(names, np.moveaxis(vocabulary.evaluate(names, recorded), -1, 0), strict=True)
        )
    system = stored.observer(run, system)
    names = system.vocabulary.names(system.usual_observables if names is None else names)
    threads = thread_count(None)
    stretches = [system.observables(names, states, threads) for states in _stretches(run, system)]
    return dict(zip(names, np.moveaxis(np.concatenate(stretches, axis=1), -1, 0), strict=True))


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
