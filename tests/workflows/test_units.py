"""The defaults follow the problem's own scales, so that its units do not matter."""

import functools
import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias.cli import main
from support.paper import MULTIPLIERS, NAMES, OBSERVED, STRONG, named
from support.user_systems import assert_mean, half_square

DEGREES = dict(zip(NAMES, (2, 2, 4, 4, 4), strict=True))


def vortices(size):
    return lb.PointVortices(size * np.array(STRONG))


def scaled(means, size):
    return {name: value * size ** DEGREES[name] for name, value in means.items()}


def assert_alike(found, reference):
    """Compare arrays of independent values, (member, ...), which chaos has parted."""
    for ours, theirs in zip(found, reference, strict=True):
        error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours))
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4.5 * error + 1e-9).all()


@functools.cache
def vortex_statistics(size):
    system, means = vortices(size), scaled(named(OBSERVED[0]), size)
    model = lb.correct(system, means, samples=10_000, seed=1)
    run = model.simulate(members=96, seed=2)
    assert model.check(run).verdict
    plain = lb.simulate(
        system, run.position[:, 0], duration=4 / size, thermostat=lb.Thermostat({}), seed=3
    )
    history = lb.adapt(system, scaled({"J2": 5.0}, size), updates=12, members=32, seed=4)
    return (
        (run.H.mean("time") / size**2).values,
        lb.stats.autocorrelation(run, by_member=True).values[:, :4],
        lb.stats.autocorrelation(plain, by_member=True).values[:, ::25],
        history.multiplier.values * size**2,
    )


@settings(max_examples=2)
@example(-3)
@example(7)
@given(st.floats(-3, 7))
def test_vortices_of_any_strength_behave_alike(power):
    assert_alike(vortex_statistics(10.0**power), vortex_statistics(1.0))


def anharmonic(time=1.0, state=1.0, energy=1.0, **options):
    def flow(x):
        return x[:, ::-1] * [1, -1] * (1 + half_square(x / state)[:, None] / 4) / time

    return lb.System(
        flow,
        integrals={"H": lambda x: energy * half_square(x / state)},
        gradients={"H": lambda x: energy * x / state**2},
        prior=lambda rng, members: state * rng.standard_normal((members, 2)),
        **options,
    )


@functools.cache
def system_statistics(time, state, energy):
    system = anharmonic(time, state, energy)
    model = lb.correct(system, {"H": 0.6 * energy}, samples=4_000, seed=1)
    run = model.simulate(duration=10 * time, save_every=time, members=128, seed=2)
    assert model.check(run).verdict
    history = lb.adapt(system, {"H": 0.6 * energy}, updates=16, steps=50, seed=3)
    assert history.multiplier[-1, 0] * energy == pytest.approx(1 / 0.6 - 1, abs=0.3)
    curves = lb.stats.autocorrelation(run, by_member=True)
    np.testing.assert_allclose(curves.lag[1] / time, 1, rtol=0.02)
    return (run.H.mean("time") / energy).values, curves.values[:, :4]


@settings(max_examples=3)
@example(-5, 5, -5)
@example(5, -5, 5)
@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-5, 5))
def test_a_system_in_any_units_behaves_alike(time, state, energy):
    found = system_statistics(10.0**time, 10.0**state, 10.0**energy)
    assert_alike(found, system_statistics(1.0, 1.0, 1.0))


@functools.cache
def learned(size):
    teacher = lb.Model(vortices(1), lb.Observations({}), named(MULTIPLIERS[0]), 0)
    run = teacher.simulate(members=64, duration=24, save_every=0.5, seed=1)[["position"]]
    run = run.assign_coords(time=run.time / size, circulation=run.circulation * size)
    model = lb.learn(
        vortices(size), run.drop_attrs(), members=16, degree=2, max_lag=4 / size, seed=2
    )
    run = model.simulate(members=128, duration=10 / size, save_every=1 / size, seed=3)
    return (run.H[:, -1] / size**2).values, lb.stats.autocorrelation(run, by_member=True).values[
        :, :4
    ]


@pytest.mark.parametrize("size", [1e-3, pytest.param(1e7, marks=pytest.mark.validation)])
def test_learn_at_any_strength(size):
    assert_alike(learned(size), learned(1.0))


def test_weak_vortices_keep_their_motion():
    model = lb.correct(vortices(0.01), scaled(named(OBSERVED[0]), 0.01), samples=20_000, seed=1)
    run = model.simulate(duration=1000, save_every=100, seed=2)
    assert lb.stats.autocorrelation(run).sel(lag=100) == pytest.approx(0.87, abs=0.02)


def test_adapt_reaches_the_target_of_weak_vortices():
    history = lb.adapt(vortices(0.2), scaled({"H": 0.17, "J2": 4.74}, 0.2), updates=200, seed=1)
    late = history.ensemble_mean.sel(observable="J2").values[100:] / 0.04
    assert_mean(late.reshape(10, -1), 4.74)


@pytest.mark.parametrize("frequency", [1e3, 0.01])
def test_an_oscillator_of_any_frequency_arrives(frequency):
    system = lb.System(
        lambda x: frequency * x[:, ::-1] * [1, -1],
        integrals={"H": half_square},
        prior=lambda rng, members: rng.standard_normal((members, 2)),
        prior_multipliers={"H": 1},
        dt=0.05 / frequency,
    )
    start, thermostat = system.sample(256, seed=1), lb.Thermostat({"H": -0.5})
    run = lb.simulate(system, start, duration=100 / frequency, thermostat=thermostat, seed=2)
    assert_mean(run.H[:, 60:], 2)


def test_a_fast_time_stepper_needs_no_dt():
    def turn(x, dt):
        return x * np.cos(1e5 * dt) + x[:, ::-1] * [1, -1] * np.sin(1e5 * dt)

    prior = np.random.default_rng(0).standard_normal((1024, 2))
    assert lb.System(step=turn, integrals={"H": half_square}, prior=prior).default_dt == 1e-7


def test_given_rates_and_times_keep_their_meaning():
    system, thermostat = vortices(0.01), lb.Thermostat({}, gamma=3)
    run = lb.simulate(
        system, system.uniform(1, seed=1), duration=1, save_every=0.5, thermostat=thermostat
    )
    assert run.time.values.tolist() == [0, 0.5, 1]
    used = json.loads(run.settings)["thermostat"]
    assert (used["epsilon"], used["gamma"], thermostat.epsilon) == (0.005, 3, 0.5)


@pytest.mark.parametrize(("groups", "means"), [("4x1e7,4x-1e7", 5e14), ("50x1,50x-1", 80)])
def test_the_commands_defaults_suit_the_system_and_the_cost_comes_first(
    groups, means, tmp_path, capsys, monkeypatch
):
    def stop(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "means.csv").write_text(f"observable,value\nJ2,{means}\n")
    monkeypatch.setattr("leastbias.cli.correct.correct", stop)
    assert main(["correct", str(tmp_path / "means.csv"), "--vortices", groups]) == 130
    members = "4,096" if "e7" in groups else "64"
    assert f"{members} members for 5,000 steps" in capsys.readouterr().err


@pytest.mark.parametrize("size", [1, 1e3])
def test_a_step_too_long_for_tight_dipoles_is_noticed(size):
    system = vortices(size)
    multipliers = {k: v / size ** DEGREES[k] for k, v in named(MULTIPLIERS[-2]).items()}
    start, thermostat = system.uniform(64, seed=1), lb.Thermostat(multipliers)
    with pytest.warns(lb.SamplingWarning, match="tight dipole"):
        lb.simulate(
            system, start, duration=100 / size, dt=0.1 / size, thermostat=thermostat, seed=1
        )
    lb.simulate(system, start, duration=40 / size, dt=0.04 / size, thermostat=thermostat, seed=1)
    means = scaled(named(OBSERVED[-2]), size)
    with pytest.warns(lb.SamplingWarning) as caught:
        lb.adapt(
            system, means, multipliers=multipliers, dt=0.15 / size, steps=5, updates=40, seed=1
        )
    assert any("tight dipole" in str(warning.message) for warning in caught)
