"""A neural emulator of the Kuramoto–Sivashinsky equation, whose long runs go wrong, is corrected.

The network learns one step of exponax's solver in the ordinary way, and is not trained again.

Usage: python emulator.py [STEPS]. It takes about a minute, and draws emulator.png.
"""

import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import exponax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import leastbias as lb

# The equation itself has stable waves. In a shorter domain, a long run can settle on one.
POINTS, LENGTH, DT = 128, 120.0, 0.25
SOLVER = exponax.stepper.KuramotoSivashinskyConservative(1, LENGTH, POINTS, DT)
RESOLVED = POINTS // 3 - 1  # the last wavenumber that the solver's dealiasing keeps
MEMBERS = 16  # a network steps many for little more than the cost of one
OBSERVABLES = {  # only what goes wrong, since each further push would cost the forecasts something
    "mean": lb.diagnostics.zonal_mean(),
    # The waves beyond the solver's must stay empty, and damping them drains their neighbours.
    "last_waves": lb.diagnostics.spectrum(POINTS, edges=RESOLVED + np.arange(-2.5, 1)),
    "short_waves": lb.diagnostics.spectrum(POINTS, edges=[RESOLVED + 0.5, POINTS]),
}


class Emulator(eqx.Module):
    layers: list[eqx.nn.Conv1d]

    def __init__(self, key: Any, widths: tuple[int, ...] = (1, 16, 16, 16, 1)) -> None:
        sizes = zip(widths, widths[1:], jax.random.split(key, len(widths)), strict=False)
        self.layers = [
            eqx.nn.Conv1d(a, b, 5, padding="SAME", padding_mode="CIRCULAR", key=key)
            for a, b, key in sizes
        ]

    def __call__(self, u: Any) -> Any:
        change = self.layers[0](u)
        for layer in self.layers[1:]:
            change = layer(jax.nn.gelu(change))
        return u + change


def path(step: Callable[[Any], Any], start: Any, steps: int) -> Any:
    return jax.lax.scan(lambda u, _: (step(u),) * 2, start, length=steps)[1]


def truth(seed: int, steps: int = 200_000) -> Any:
    """Return the states (step, 1, point) of the solver, after a spin-up."""
    noise = 0.1 * jax.random.normal(jax.random.key(seed), (1, POINTS))
    return path(SOLVER, noise - noise.mean(), steps + 2000)[2000:]


def trained(states: Any, seed: int, steps: int = 12_000) -> Emulator:
    """Fit the mean square error of one step, with Adam."""
    optimiser = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def loss(network: Emulator, rows: Any) -> Any:
        return jnp.mean((jax.vmap(network)(states[rows]) - states[rows + 1]) ** 2)

    def learn(carry: Any, rows: Any) -> Any:
        change, moments = optimiser.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (eqx.apply_updates(carry[0], change), moments), None

    network: Any = Emulator(jax.random.key(seed))
    batches = np.random.default_rng(seed).integers(len(states) - 1, size=(steps, 16))
    return jax.lax.scan(learn, (network, optimiser.init(network)), batches)[0][0]


def corrected(network: Emulator, states: Any, steps: int = 12_000) -> lb.OnlineCorrection:
    """Fit to the means of the true states, some of which are the members' starts."""
    observed = {name: f(np.asarray(states)).mean(axis=0) for name, f in OBSERVABLES.items()}
    online = lb.OnlineCorrection(
        OBSERVABLES,
        observed,
        dt=DT,
        duration=steps * DT,
        feedback=True,
        batched=True,
    )
    step = jax.jit(lambda u, push: jax.vmap(network)(u) + DT * push)
    u = states[:: len(states) // MEMBERS][:MEMBERS]
    while not online.done:
        u = step(u, online.update(u))
    return online


if __name__ == "__main__":
    states = truth(seed=1)
    online = corrected(trained(states, seed=1), states, *map(int, sys.argv[1:]))
    print(online.check())
    lb.plots.save(lb.plots.tuning(online), "emulator.png", overwrite=True)
