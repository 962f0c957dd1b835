"""`metropolis`: draws of the density prior × exp(−A), laid out as a run."""

import zlib
from collections.abc import Mapping

import numpy as np
import xarray as xr

from leastbias._methods.density.chains import MetropolisChains
from leastbias._methods.density.system import DensitySystem, require_density
from leastbias._methods.interfaces import DynamicalSystem
from leastbias._support import checks, provenance
from leastbias._support.checks import Array
from leastbias._support.labels import labelled
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias.errors import InputError

_MOST_CHAINS, _FEWEST_CHAINS = 1024, 32


def metropolis(
    system: DynamicalSystem,
    multipliers: Mapping[str, float],
    *,
    samples: int,
    members: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sample the density ∝ prior × exp(−Σ λC), with no dynamics.

    Args:
        system: `PointVortices` or a `System`.
        multipliers: the name and the λ of each observable C.
        samples: how many states to return, at least.
        members: the number of independent chains, which share the samples equally.
        seed: the seed of the random numbers; by default a fresh one.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        A Dataset that is laid out like a run of `simulate`, and whose time counts sweeps.

    Raises:
        InputError: an argument is wrong, or the density has no finite integral.
    """
    system = require_density(system)
    potential = system.potential(multipliers)
    samples = checks.count("samples", samples)
    seed, threads = seed_or_fresh(seed), thread_count(threads)
    if members is None:
        sizes = range(min(samples, _MOST_CHAINS), _FEWEST_CHAINS - 1, -1)
        members = next((size for size in sizes if samples % size == 0), samples)
    members = checks.count("members", members)
    if samples % members:
        raise InputError(f"samples = {samples} must be a multiple of members = {members}")
    system.require_room(samples)

    chains = MetropolisChains(system, seed, threads)
    states = np.empty((members, samples // members, *system.state_shape))
    states[:, 0], memory = chains.draw(potential, members, progress)
    spacing = memory // 2
    with progress_bar("Sampling", (states.shape[1] - 1) * spacing, progress) as report:
        for frame in range(1, states.shape[1]):
            states[:, frame] = chains.walk(states[:, frame - 1], potential, spacing, report)
    chains.caveat(states[:, -1], potential)
    coords = {"member": np.arange(members), "time": float(spacing) * np.arange(states.shape[1])}
    settings = {
        "system": system.settings(),
        "multipliers": potential.multipliers,
        "checksum": _checksum(states),
    }
    dataset = xr.Dataset(
        system.variables(states, None, threads),
        coords | system.coordinates(None),
        provenance.attributes("metropolis", seed, settings),
    )
    dataset["time"].attrs["long_name"] = "sweeps"
    return labelled(dataset)


def sampled_multipliers(system: DensitySystem, samples: xr.Dataset) -> dict[str, float] | None:
    """Return the multipliers of `metropolis`, if these are all of its samples, untouched."""
    settings = provenance.settings_of(samples.attrs)
    if settings.get("system") != system.settings() or system.state_variable not in samples:
        return None
    states = checks.finite_array("prior", samples[system.state_variable])
    return settings["multipliers"] if settings.get("checksum") == _checksum(states) else None


def _checksum(states: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(states).data)
