"""A chaotic model under seasons, corrected from one run and judged on a separate ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import leastbias as lb


@pytest.mark.validation
@pytest.mark.parametrize("seed", [641, 642, 643])
def test_lorenz96_gets_the_means_of_each_season_from_thirty_years(seed):
    year, dt, steps = 36.5, 0.05, 730
    observables = {
        name: lb.diagnostics.seasonal(lb.diagnostics.zonal_mean(power=power), year)
        for name, power in (("X", 1), ("X2", 2))
    }

    def model(x, t, push):
        def field(y):
            ahead, behind, further = (jnp.roll(y, k, -1) for k in (-1, 1, 2))
            return (ahead - further) * behind - y + 9 + 2 * jnp.sin(2 * np.pi * t / year) + push

        b = field(x + dt / 2 * (a := field(x)))
        c = field(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * b + 2 * c + field(x + dt * c))

    def yearly_means(forcing, key):
        def frame(x, t):
            values = jnp.hstack([f(x, jnp.full(len(x), t)) for f in observables.values()])
            return model(x, t, forcing(x, t)), values

        start = np.random.default_rng([seed, key]).normal(2, 3, (256, 40))
        values = jax.lax.scan(frame, start, dt * np.arange(6 * steps))[1]
        return np.asarray(values).reshape(6, steps, -1, 8).mean(axis=1)[1:].reshape(-1, 8)

    with jax.enable_x64():
        truth = yearly_means(lambda x, t: 0.5 + 1.5 * jnp.cos(2 * np.pi * t / year) - 0.2 * x, 0)
        observed = dict(zip(observables, truth.mean(axis=0).reshape(2, 4), strict=True))
        online = lb.OnlineCorrection(
            observables, observed, dt=dt, duration=30 * year, backend="jax"
        )
        x, step = jnp.asarray(np.random.default_rng(seed).normal(2, 3, 40)), jax.jit(model)
        for t in dt * np.arange(30 * steps):
            x = step(x, t, online.update(x, t))
        before, after = (
            np.abs(yearly_means(forcing, 1).mean(axis=0) - truth.mean(axis=0)) / truth.std(axis=0)
            for forcing in (lambda x, t: 0, online.forcing)
        )
    print(f"misses of {before.max():.2f} and {after.max():.2f} in spreads between years")
    assert after.max() < 4 / np.sqrt(30 / 2)
