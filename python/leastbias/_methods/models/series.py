"""The observables of a run, at each of its frames."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from leastbias._methods.interfaces import DynamicalSystem, require_system
from leastbias._observables.definitions import ObservableSet
from leastbias._storage import frame_writer
from leastbias._support import checks, provenance
from leastbias._support.checks import Array
from leastbias._support.selection import variable
from leastbias._support.threads import thread_count


def recorded_observables(run: "xr.Dataset", given: Any) -> ObservableSet | None:
    """Return the observables of a run that stores their integrals, unless another system looks."""
    made_by = provenance.settings_of(run.attrs).get("system", {})
    if "integrals" not in made_by:
        return None
    if given is None:
        return ObservableSet(made_by["integrals"])
    return given.vocabulary if require_system(given).settings() == made_by else None


def series_of(
    system: DynamicalSystem, run: xr.Dataset, names: Iterable[str] | None
) -> dict[str, Array]:
    """Return a system's observables as arrays (member, time): as stored, or else of the states."""
    if vocabulary := recorded_observables(run, system):
        return recorded_series(vocabulary, run, names)
    return measured_series(system, run, names)


def recorded_series(
    vocabulary: ObservableSet, run: xr.Dataset, names: Iterable[str] | None
) -> dict[str, Array]:
    recorded = {k: _recorded(run, k) for k in vocabulary.integrals}
    usual = (name for name, values in recorded.items() if not np.isnan(values).any())
    names = vocabulary.names(usual if names is None else names)
    return dict(zip(names, np.moveaxis(vocabulary.evaluate(names, recorded), -1, 0), strict=True))


def measured_series(
    system: DynamicalSystem, run: xr.Dataset, names: Iterable[str] | None
) -> dict[str, Array]:
    names = system.vocabulary.names(system.usual_observables if names is None else names)
    threads = thread_count(None)
    stretches = [system.observables(names, states, threads) for states in _stretches(run, system)]
    return dict(zip(names, np.moveaxis(np.concatenate(stretches, axis=1), -1, 0), strict=True))


def _recorded(run: xr.Dataset, name: str) -> Array:
    """Return a stored quantity, or an entry such as spectrum[2] of one, as (member, time)."""
    stem, _, entry = name.partition("[")
    values = variable(run, stem)
    values = values.sel({f"{stem}_entry": int(entry[:-1])}) if entry else values
    if entry and values.isnull().all():  # as a row of land is
        return np.full((values.sizes["member"], values.sizes["time"]), np.nan)
    return checks.finite_array(name, values)


def _stretches(run: xr.Dataset, system: DynamicalSystem) -> Iterator[Array]:
    """Yield the states (member, time, ...) in bounded pieces, so that a run on disk stays there."""
    frames = run.sizes.get("time", 1)
    at_once = max(1, 4 * frame_writer.CHUNK_BYTES * frames // max(run.nbytes, 1))
    for begin in range(0, max(frames, 1), at_once):
        yield system._states_in(run.isel(time=slice(begin, begin + at_once), missing_dims="ignore"))
