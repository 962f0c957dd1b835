"""Means of observables over a run."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _checks, recording, stats
from leastbias._checks import Array
from leastbias.errors import InputError
from leastbias.observables import Vocabulary
from leastbias.observations import Observations
from leastbias.stats._runs import require_run, select_stored, select_vortices, variable
from leastbias.systems.base import Dynamical, require_system
from leastbias.systems.vortices import PointVortices


def observe(
    run: xr.Dataset,
    names: Iterable[str] | None = None,
    *,
    vortices: Any = None,
    components: Any = None,
    system: Dynamical | None = None,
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
    system: Dynamical | None = None,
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
    elif vocabulary := _stored_vocabulary(run, system):
        names = vocabulary.names(vocabulary.integrals if names is None else names)
        stored = {k: _checks.finite_array(k, variable(run, k)) for k in vocabulary.integrals}
        return dict(zip(names, np.moveaxis(vocabulary.evaluate(names, stored), -1, 0), strict=True))
    system = PointVortices.of(run) if system is None else require_system(system)
    names = system.vocabulary.names(system.usual_observables if names is None else names)
    threads = _checks.threads(None)
    stretches = [
        system.vocabulary.evaluate(
            names, system.measured(states, threads) or system.integrals(states, threads)
        )
        for states in _stretches(run, system)
    ]
    return dict(zip(names, np.moveaxis(np.concatenate(stretches, axis=1), -1, 0), strict=True))


def _stored_vocabulary(run: xr.Dataset, system: Dynamical | None) -> Vocabulary | None:
    """Return the observables of a System's run, unless another system is to look at it."""
    made_by = json.loads(run.attrs.get("settings", "{}")).get("system", {})
    if made_by.get("type") != "System":
        return None
    if system is None:
        return Vocabulary(made_by["integrals"])
    return system.vocabulary if require_system(system).settings() == made_by else None


def _stretches(run: xr.Dataset, system: Dynamical) -> Iterator[Array]:
    """Yield the states (member, time, ...) in bounded pieces, so that a run on disk stays there."""
    states = variable(run, system.state_variable)
    if states.shape[2:] != system.state_shape:
        raise InputError(
            f"the run holds states of shape {states.shape}, but the system's are (member, time, "
            f"*{system.state_shape})"
        )
    frames = max(1, 4 * recording.CHUNK_BYTES * states.shape[1] // states.nbytes)
    for begin in range(0, states.shape[1], frames):
        yield _checks.finite_array("the run", states[:, begin : begin + frames].to_numpy())
