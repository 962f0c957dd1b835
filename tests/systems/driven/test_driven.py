"""A DrivenSystem in every workflow, against the closed forms of a linear model."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import leastbias as lb
from leastbias._methods.driven.fitting.search import ForcingSearch
from leastbias._methods.optimiser.root_search import StalledError
from leastbias.cli import main
from support.driven_models import example, first, linear
from support.user_systems import assert_mean, oscillator

QUICK = {"samples": 5_000, "seed": 1}


@pytest.fixture(scope="module")
def system():
    return linear()


@pytest.fixture(scope="module")
def model(system):
    return lb.correct(system, {"X": 4.0}, epsilon=2, **QUICK)


def test_the_linear_model_has_its_closed_form(model):
    # dx/dt = b + F − ax + εsξ has the mean (b + F)/a and the variance (εs)²/(a(a + γ)).
    noise, force = model.thermostat(), model.forcing([0.0])[0]
    assert force == pytest.approx(2 * 4 - 3, abs=0.15)
    run = model.simulate(np.full((512, 1), -5.0), duration=60, seed=2).sel(time=slice(10, None))
    assert_mean(run.X, (3 + force) / 2)
    variance = (noise.epsilon * noise.spread[0]) ** 2 / (2 * (2 + noise.gamma))
    assert_mean((run.X - (3 + force) / 2) ** 2, variance)
    assert model.check(run).verdict and "The forcing is" in repr(model)


@settings(max_examples=2)
@given(st.floats(-5, 5), st.floats(-5, 5))
def test_a_mean_and_a_variance_are_met_in_any_units(rate, length):
    a, unit = 10.0**rate, 10.0**length
    model = lb.correct(linear(a, 1.5 * a, unit), {"X": 2 * unit, "X2": 4.25 * unit**2}, **QUICK)
    assert np.var(model.sample(4000, seed=2) / unit) == pytest.approx(0.25, rel=0.12)


def test_the_forcing_is_a_plain_function_for_another_simulator(system):
    model = lb.correct(system, {"X": 1.0, "X2": 1.3}, **QUICK)
    path = integrate.solve_ivp(lambda t, x: 3 - 2 * x + model.forcing(x), (0, 20), [0.0], rtol=1e-8)
    assert path.y[0, -1] == pytest.approx(1, abs=4 * 0.55 / np.sqrt(5000))
    assert model.forcing(np.zeros((7, 1))).shape == (7, 1)
    with pytest.raises(lb.InputError, match="DrivenSystem"):
        lb.Model(oscillator(), lb.Observations({}), {}, 0).forcing([0, 0])


@pytest.mark.parametrize(("start", "target"), [(0.0, 2.0), (1.5, 2.0), (0.0, 500.0)])
def test_one_starting_state_and_a_far_target(start, target):
    model = lb.correct(linear(start=[start]), {"X": target}, samples=1000, seed=1)
    assert model.forcing([0.0])[0] == pytest.approx(2 * target - 3, abs=0.3)


def test_sigma_buys_a_smaller_forcing(system):
    model = lb.correct(system, {"X": 4.0}, sigma=1.0, **QUICK)
    assert 3 < model.fit.means["X"] < 3.4
    assert model.check(model.simulate(duration=20, seed=2)).verdict
    assert abs(lb.correct(system, {"X": 1.7}, sigma=1.0, **QUICK).forcing([0.0])[0]) < 0.01


def test_of_several_patterns_the_least_mixture_is_taken(tmp_path):
    patterns = {"both": lambda x: 0 * x + 1, "second": lambda x: 0 * x + [0, 1]}
    start = np.random.default_rng(0).standard_normal((500, 2))
    system = linear(b=0, start=start, observables={"X": first}, forcings=patterns)
    model = lb.correct(system, {"X": 1.0}, **QUICK)
    np.testing.assert_allclose(model.forcing([0, 0]), [2, 0], atol=0.25)
    model.save(tmp_path / "model.nc")
    assert lb.load(tmp_path / "model.nc", system=system).multipliers == model.multipliers


def test_means_out_of_reach_raise_and_name_the_nearest():
    system = linear(observables={"T": lambda x: np.tanh(x[:, 0])})
    with pytest.raises(lb.InfeasibleError, match=r"nearest had ⟨T⟩ = (0\.9\d*|1) for 1\.5"):
        lb.correct(system, {"T": 1.5}, **QUICK)


def test_members_that_blow_up_do_not_stop_the_fit():
    # Past x = 3.2 a member runs to infinity, as a few do in every round.
    system = lb.DrivenSystem(
        lambda x: -x + np.maximum(x - 2.6, 0) ** 3 * 20,
        observables={"X": first},
        start=lambda rng, members: 0.9 * rng.standard_normal((members, 1)),
        dt=0.1,
    )
    with pytest.warns(lb.SamplingWarning, match="blew up"):
        assert lb.correct(system, {"X": 0.7}, epsilon=1, **QUICK).fit.means["X"] == pytest.approx(
            0.7, abs=0.08
        )


def test_a_saved_model_and_a_stored_run_carry_on_exactly(system, model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = lb.load(tmp_path / "model.nc", system=linear())
    options = {"members": 5, "save_every": 1, "seed": 3}
    assert repr(loaded) == repr(model)
    loaded.simulate(duration=2.5, path=tmp_path / "run.nc", **options)
    whole = model.simulate(duration=6, **options)
    xr.testing.assert_equal(lb.resume(tmp_path / "run.nc", duration=6, system=system), whole)
    assert lb.stats.autocorrelation(whole).size == 7
    with pytest.raises(lb.InputError, match="another system"):
        lb.load(tmp_path / "model.nc", system=linear(b=3.1))


def met(system, target, seed):
    return lb.correct(system, {"X": target}, samples=2000, seed=seed).fit.means["X"]


def test_a_sweep_takes_a_driven_system(system, tmp_path):
    result = lb.sweep(
        met, {"target": [1.0, 2.0]}, settings={"system": system}, out=tmp_path, executor="serial"
    )
    np.testing.assert_allclose(result["value"], [1, 2], atol=0.1)


def test_both_back_ends_and_a_stepper_take_the_same_path():
    script = example("kuramoto_sivashinsky")
    plain, compiled = script.five_modes(), script.five_modes("jax")
    drive = plain.thermostat({"energy": [0.1, -0.2, 0.3, 0, 1]}, epsilon=0.1)
    start = plain.sample(3, seed=1)
    one, other = (
        lb.simulate(s, start, duration=2, thermostat=drive, seed=2) for s in (plain, compiled)
    )
    xr.testing.assert_allclose(one, other, atol=1e-9)
    assert one.energy.dims == ("member", "time", "energy_entry")
    np.testing.assert_allclose(one.energy, abs(plain.unpack(one.state)) ** 2)

    exact = lb.DrivenSystem(
        step=lambda x, dt: 1.5 + (x - 1.5) * np.exp(-2 * dt),
        observables={"X": first},
        start=[0.0],
        dt=0.02,
    )
    push = exact.thermostat({"X": -1}, spread=[1], splitting="symmetric")
    assert lb.simulate(exact, [0.0], duration=9, thermostat=push).X[0, -1] == pytest.approx(
        2, abs=1e-3
    )


def test_a_vector_is_observed_and_met_by_its_name():
    system = linear(
        start=lambda rng, n: rng.standard_normal((n, 3)), observables={"profile": lambda x: x}
    )
    model = lb.correct(system, {"profile": [1, 2, 3]}, **QUICK)
    observed = lb.observe(model.simulate(duration=20, seed=2), ["profile"])
    np.testing.assert_allclose(observed["profile"], [1, 2, 3], atol=0.06)
    with pytest.raises(lb.InputError, match=r"shape \(2,\).* returns the shape \(3,\)"):
        lb.correct(system, {"profile": [1, 2]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: lb.correct(s, {"X^2": 1}), "add it to observables"),
        (lambda s: lb.correct(s, {"X": 1}, prior={"X": 1}), "no prior"),
        (lambda s: lb.adapt(s, {"X": 1}, updates=1), "known density"),
        (
            lambda s: lb.correct(
                linear(observables={"up": lambda x: 1.0 * (x[:, 0] > 1)}), {"up": 0.5}
            ),
            "smooth it",
        ),
        (lambda s: oscillator(lambda x: -x), "DrivenSystem"),
    ],
)
def test_a_refusal_points_the_way(system, call, message):
    with pytest.raises(lb.InputError, match=message):
        call(system)


@pytest.mark.parametrize("kind", ["driven", "conservative"])
def test_learn_recovers_the_noise_of_a_reference(kind, system, tmp_path):
    if kind == "driven":
        teacher = lb.Model(
            system,
            lb.Observations({}),
            {"X": -1},
            0,
            thermostat_options={"epsilon": 1.2, "gamma": 0.6},
        )
    else:
        system = oscillator(dt=0.2)
        teacher = lb.Model(
            system,
            lb.Observations({}),
            {"H": 1},
            0,
            thermostat_options={"epsilon": 0.25, "gamma": 0.4},
        )
    reference = teacher.simulate(members=128, duration=80 / system.rate, seed=1, save_every=0.4)
    names = {"observables": ["X", "X2"] if kind == "driven" else ["H"]}
    model = lb.learn(system, reference, max_lag=8 / system.rate, members=64, seed=2, **names)
    row = model.report.table.loc["state autocorrelation"]
    assert row.learned < 2.5 * row.noise_floor and row.learned < row.default / 1.5
    lb.plots.save(lb.plots.learning(model), tmp_path / "report.png")


def test_the_commands_take_a_users_system(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_model.py").write_text(
        "from support.driven_models import linear\nready = linear()\n"
    )
    (tmp_path / "means.csv").write_text("observable,value\nX,2.5\n")
    line = (
        "correct means.csv --system my_model:ready --samples 5000 --duration 20 --seed 1 --out out"
    )
    assert main(f"{line} --strict --json".split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["simulated"]["X"] == pytest.approx(2.5, abs=0.06) and result["forcing_size"] > 0.1
    assert (tmp_path / "out" / "correction.png").stat().st_size > 10_000
    line = "simulate --system my_model.py:linear --multipliers out/model.nc --members 200"
    assert main(f"{line} --duration 5 --seed 1 --out run.nc".split()) == 0
    assert main(["resume", "run.nc", "--duration=10", "--system=my_model:ready"]) == 0
    assert_mean(lb.load("run.nc").X, 2.5, 0.015)
    assert "without a model" not in capsys.readouterr().err
    line = line.replace("model.nc", "multipliers.csv")
    assert main(f"{line} --duration 1 --out bare.nc".split()) == 0
    assert "without a model" in capsys.readouterr().err
    for name, message in ("my_model:redy", "'ready'"), ("absent:x", "could not import"):
        assert main(f"correct means.csv --system {name}".split()) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("near", "losses", "searches"), [(True, 1, 2), (True, 9, 3), (False, 9, 1)]
)
def test_a_search_starts_again_only_if_it_had_been_near(near, losses, searches, monkeypatch):
    solve, calls = ForcingSearch.solve, []

    def unlucky(search, *arguments):
        calls.append(search)
        if len(calls) <= losses:
            search.optimiser.has_been_near = near
            raise StalledError(None, np.zeros(1))
        return solve(search, *arguments)

    monkeypatch.setattr(ForcingSearch, "solve", unlucky)
    decay = lb.DrivenSystem(
        lambda x: 1 - x, observables={"X": lambda x: x[:, 0]}, start=[-0.5], dt=0.1
    )
    if losses < searches:
        fit = lb.correct(decay, {"X": 2}, epsilon=1, samples=5_000, seed=1).fit
        assert abs(fit.means["X"] - 2) < 5 * fit.errors["X"]
        assert calls[-1].optimiser.has_been_near
    else:
        with pytest.raises(lb.InfeasibleError, match="blows up"):
            lb.correct(decay, {"X": 2}, epsilon=1, samples=5_000, seed=1)
    assert len(calls) == searches
