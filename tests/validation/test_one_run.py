"""Corrections from one run or a few, each judged on a separate run under the frozen forcing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import leastbias as lb
from leastbias.errors import collected_warnings
from support.driven_models import divergence, example, lorenz96_truth

pytestmark = pytest.mark.validation
SEEDS = pytest.mark.parametrize("seed", [711, 712, 713])


def lorenz96_fit(seed, unit=1.0, time=1.0):
    """Return the misses in spreads and the divergence, of a fit inside a scan."""
    script, truth, dt = example("lorenz96"), lorenz96_truth().state.values, 0.01 * time
    observables = {name: script.OBSERVABLES[name] for name in ("X", "X2")}
    observed = {k: f(unit * truth.reshape(-1, 8)).mean() for k, f in observables.items()}

    @jax.jit
    def step(x, push):
        def field(y):
            return unit / time * script.tendency(y / unit) + push

        b = field(x + dt / 2 * (a := field(x)))
        c = field(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * b + 2 * c + field(x + dt * c))

    def frame(x, _):
        return (jax.lax.fori_loop(0, 20, lambda _, x: step(x, online.forcing(x)), x),) * 2

    def one(carry, _):
        push, segment = carry[1].update(carry[0])
        return (step(carry[0], push), segment), None

    online = lb.OnlineCorrection(observables, observed, dt=dt, duration=1000 * time, batched=True)
    with jax.enable_x64():
        starts = unit * jnp.asarray(np.random.default_rng(seed).normal(3, 5, (65, 8)))
        x = starts[:1]
        while not online.done:
            segment = online.segment(x)
            (x, segment), _ = jax.lax.scan(one, (x, segment), length=segment.steps)
            online.review(segment)
        states = np.asarray(jax.lax.scan(frame, starts[1:], None, 1600)[1])[100:].reshape(-1, 8)
    misses = [(f(states).mean() - observed[k]) / f(states).std() for k, f in observables.items()]
    return np.array(misses), divergence(truth, states / unit)


@SEEDS
@pytest.mark.parametrize(("unit", "time"), [(1, 1), (1e-6, 1e5)])
def test_lorenz96_from_a_thousand_units_of_time(unit, time, seed):
    misses, apart = lorenz96_fit(seed, unit, time)
    print(f"misses {misses.round(3)}, divergence {apart:.4f}")
    # The mean of X² over the whole tuning has a standard error of at least 0.035.
    assert np.abs(misses).max() < 3 * 0.035 and apart < 0.002


def test_lorenz96_misses_by_little_more_than_its_noise():
    misses = np.array([lorenz96_fit(seed)[0] for seed in range(720, 740)])
    print(f"rms misses {np.sqrt(np.mean(misses**2, axis=0)).round(3)}")
    assert np.sqrt(np.mean(misses**2, axis=0)).max() <= 0.05


@SEEDS
@pytest.mark.parametrize("way", ["by_correct", "in_own_loop"])
def test_a_kolmogorov_flow_gets_a_finer_runs_spectrum(way, seed):
    script = example("kolmogorov")
    with collected_warnings() as remarks:
        fitted, coarse = getattr(script, way)(seed), script.stepper()
    start = script.start(seed + 50)
    path = script.run(lambda x: coarse(x) + script.DT * fitted.forcing(x), start, 2_550)[1][50:]
    misses = path.mean(axis=0) / script.ENERGIES - 1
    errors = path.reshape(25, 100, -1).mean(axis=1).std(axis=0) / 24**0.5 / script.ENERGIES
    print(fitted, *remarks, f"misses {misses.round(3)} ± {errors.round(3)}", sep="\n")
    assert np.abs(misses[0.01 * script.ENERGIES.sum() < script.ENERGIES]).max() < 0.1
    assert all("duration is too short" in str(remark) for remark in remarks)
