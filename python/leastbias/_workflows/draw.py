"""Independent states of a corrected system, by the route that its interface offers."""

import functools
from typing import Any

import numpy as np

from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed
from leastbias._systems.interfaces import ForcedSystem, require_density
from leastbias._systems.thermostats import Langevin, Thermostat
from leastbias._workflows.metropolis import MetropolisChains
from leastbias._workflows.simulate import simulate


@functools.singledispatch
def draw(
    system: Any,
    thermostat: Thermostat | Langevin | None,
    members: int,
    start: tuple[Array, int] | None,
    seed: int,
    threads: int,
    progress: bool | None,
) -> Array:
    """`start` is a pool of earlier draws, with the sweeps or steps in which one is forgotten."""
    chains = MetropolisChains(require_density(system), seed, threads)
    potential = system.potential(thermostat.multipliers if thermostat else {})
    if start is None:
        return chains.draw(potential, members, progress)[0]
    return chains.draw_from(*start, potential, members, progress)


@draw.register
def _(
    system: ForcedSystem,
    thermostat: Thermostat | Langevin | None,
    members: int,
    start: tuple[Array, int] | None,
    seed: int,
    threads: int,
    progress: bool | None,
) -> Array:
    system.require_room(members)
    if start is None:
        states, duration = system.draw_start(members, seed), system.default_duration
    else:
        pool = np.random.default_rng(seed).permutation(start[0])
        states, duration = pool[np.arange(members) % len(pool)], 2 * start[1] * system.default_dt
    if thermostat is None:
        return states
    run = simulate(
        system,
        states,
        duration=duration,
        save_every=duration,
        thermostat=thermostat,
        seed=child_seed(seed, "spin-up"),
        threads=threads,
        progress=progress,
    )
    return run[system.state_variable].to_numpy()[:, -1]
