"""Means of observables over a run."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from leastbias import _checks, recording, stats
from leastbias._checks import Array
from leastbias.errors import InputError
from leastbias.observations import Observations
from leastbias.systems.base import Dynamical, require_system
from leastbias.systems.vortices import PointVortices


def observe(
    run: xr.Dataset,
    names: Iterable[str] | None = None,
    *,
    vortices: Any = None,
    system: Dynamical | None = None,
) -> Observations:
    """Return the means of observables over a run, with standard errors in `.errors`.

    They are taken among the stored vortices alone, or among those of them that `vortices` lists by
    their numbers in the whole system. `names` defaults to H, J2, H^2, J2^2 and H*J2. `system`
    supplies observables that are Python functions.
    """
    values = series(run, names, vortices=vortices, system=system)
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
    system: Dynamical | None = None,
) -> dict[str, Array]:
    """Return each observable of `observe` as an array (member, time)."""
    if not isinstance(run, xr.Dataset):
        raise InputError(f"run must be a Dataset from simulate or load, not {type(run).__name__}")
    if vortices is not None:
        run = select_vortices(run, vortices)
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


def select_vortices(run: xr.Dataset, vortices: Any) -> xr.Dataset:
    """Return the run with only some of its vortices, given by their numbers in the whole system."""
    if "vortex" not in run.coords:
        raise InputError("vortices= needs a run of point vortices")
    stored = run["vortex"].to_numpy()
    wanted = _checks.indices("vortices", vortices, int(stored.max()) + 1)
    if missing := sorted(set(wanted) - set(stored.tolist())):
        raise InputError(f"vortex {missing[0]} is not stored in this run; its keep= left it out")
    return run.sel(vortex=wanted)


def _stretches(run: xr.Dataset, system: Dynamical) -> Iterator[Array]:
    """Yield the states (member, time, ...) in bounded pieces, so that a run on disk stays there."""
    if system.state_variable not in run:
        raise InputError(f"the run has no variable {system.state_variable!r}")
    states = run[system.state_variable]
    states = states.expand_dims([d for d in ("member", "time") if d not in states.dims])
    states = states.transpose("member", "time", ...)
    if states.shape[2:] != system.state_shape or not states.size:
        raise InputError(
            f"the run holds states of shape {states.shape}, but the system's are (member, time, *{system.state_shape})"
        )
    frames = max(1, 4 * recording.CHUNK_BYTES * states.shape[1] // states.nbytes)
    for begin in range(0, states.shape[1], frames):
        yield _checks.finite_array("the run", states[:, begin : begin + frames].to_numpy())
