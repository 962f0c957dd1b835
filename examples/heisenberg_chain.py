"""An open chain of 16 classical spins, cooled from infinite temperature by a thermostat."""

import jax.numpy as jnp
import numpy as np

import leastbias as lb


def energy(s: jnp.ndarray) -> jnp.ndarray:  # s is (member, 16, 3)
    return -(s[:, 1:] * s[:, :-1]).sum(axis=(1, 2))


def precession(s: jnp.ndarray) -> jnp.ndarray:
    padded = jnp.pad(s, [(0, 0), (1, 1), (0, 0)])
    return jnp.cross(s, padded[:, 2:] + padded[:, :-2])


chain = lb.System(precession, integrals={"H": energy}, spheres=16, backend="jax")
start, beta = chain.sample(128, seed=1), 2.0
run = lb.simulate(chain, start, duration=80, thermostat=lb.Thermostat({"H": beta}), seed=2)
print(lb.observe(run.sel(time=slice(40, None))), -15 * (1 / np.tanh(beta) - 1 / beta))
