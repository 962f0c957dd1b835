"""`adapt` on vortices and on a user's system: its result, file, command and picture."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from leastbias._workflows import observe
from leastbias.cli import main
from support import paper

VORTICES = lb.PointVortices(paper.STRONG)
TARGET = {"H": 0.17, "J2": 4.74}
EXACT = np.array([-4.01, 0.383])
SMALL = {"members": 24, "steps": 10, "window": 4, "seed": 3}
TIMES = np.linspace(5, 8, 7)
SERIES = {"|J|^2": 5 + np.cos(TIMES), "H": 0.1 * np.sin(TIMES)}


def second_half(run):
    return run.isel(time=slice(run.sizes["time"] // 2, None))


def assert_meets_target(run, spread, members=100):
    """Allow four standard errors of an uncontrolled ensemble that decorrelates in 10 updates."""
    error = np.asarray(spread) * np.sqrt(2 * 10 / (members * run.sizes["time"]))
    miss = (run["ensemble_mean"] - run["target"]).mean("time")
    np.testing.assert_array_less(np.abs(miss), 4 * error)


def moving(time):
    return {"H": 0.1 * time, "J2": 5.0}


def oscillator():
    return lb.System(
        lambda x: x[:, ::-1] * [1, -1],
        integrals={"H": lambda x: (x**2).sum(axis=1) / 2},
        prior=lambda rng, members: rng.standard_normal((members, 2)),
        prior_multipliers={"H": 1},
    )


@pytest.fixture(scope="module")
def settled():
    return lb.adapt(VORTICES, TARGET, updates=300, dt=0.02, steps=50, seed=1)


def test_reaches_the_target_from_the_uniform_prior(settled):
    assert_meets_target(second_half(settled), [0.32, 3.9])
    np.testing.assert_allclose(second_half(settled)["multiplier"].mean("time"), EXACT, rtol=0.2)


def test_result_has_a_row_for_each_update(settled):
    for name in ("multiplier", "target", "ensemble_mean", "limited"):
        assert settled[name].dims == ("time", "observable")
    np.testing.assert_allclose(settled["time"], np.arange(1, 301))
    changes = np.abs(np.diff(settled["multiplier"], axis=0, prepend=0))
    assert changes.max() == pytest.approx(0.1)
    np.testing.assert_array_equal(settled["limited"], changes > 0.1 - 1e-12)


def test_starts_in_the_density_of_given_multipliers():
    start = dict(zip(TARGET, EXACT, strict=True))
    run = lb.adapt(VORTICES, TARGET, multipliers=start, updates=1, steps=1, members=400, seed=1)
    assert abs(run["ensemble_mean"][0, 1] - 4.74) < 4 * 3.9 / 20  # the prior has 8
    assert np.abs(run["multiplier"][0] - EXACT).max() < 0.1001


def test_with_multipliers_at_rest_the_bursts_join_into_one_run():
    system = lb.PointVortices(paper.STRONG, screening=[0, 0.04])
    start = system.uniform(10, seed=1)
    options = {"dt": 0.01, "seed": 5}
    run = lb.adapt(
        system, TARGET, updates=4, steps=5, max_change=1e-13, positions=start, epsilon=2, **options
    )
    thermostat = lb.Thermostat({}, epsilon=2, gamma=8)
    plain = lb.simulate(
        system, start, duration=0.2, save_every=0.05, thermostat=thermostat, **options
    )
    # Both report the unscreened energy, which is what observations mean by H.
    np.testing.assert_allclose(run["ensemble_mean"][:, 0], plain["H"].mean("member")[1:], atol=1e-9)


def test_a_users_system_finds_its_exact_multiplier():
    # H is exponential with the rate 1 + λ.
    run = lb.adapt(oscillator(), {"H": 0.5}, updates=120, steps=20, dt=0.05, window=10, seed=1)
    error = 2 * np.sqrt(2 * 2 / (100 * 60))
    assert float(second_half(run)["multiplier"].mean()) == pytest.approx(1, abs=4 * error)


def test_double_bracket_is_held_and_warns():
    cored = lb.PointVortices(paper.STRONG, core_radius=0.01)  # so every density exists
    with pytest.warns(lb.SamplingWarning, match="wind-up.*strain"):
        run = lb.adapt(
            cored, TARGET, updates=200, steps=25, window=10, field="double_bracket", seed=1
        )
    assert np.abs(run["multiplier"]).max() < 2 * 4.01 and run["held"][-1]


def test_an_impossible_target_warns_and_the_run_goes_on():
    with pytest.warns(lb.SamplingWarning, match="between 0 and 64"):
        run = lb.adapt(VORTICES, {"J2": 100}, updates=10, **SMALL)
    assert run["out_of_reach"].all() and (np.diff(run["multiplier"][:, 0], prepend=0) < 0).all()


def test_never_steps_to_a_density_without_an_integral():
    run = lb.adapt(VORTICES, {"H^2": 0.4}, updates=10, **SMALL)
    assert run["divergent"].all() and (run["multiplier"] == 0).all()


def test_a_series_that_ends_early_warns():
    with pytest.warns(lb.SamplingWarning, match="spans 0.1 time units"):
        lb.adapt(VORTICES, lb.RunningMean([0, 0.1], {"J2": [7, 8]}), updates=5, **SMALL)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ({}, {}, "at least one observable"),
        ([0.17], {}, "observed must map"),
        ({"K": 1}, {}, "unknown observable"),
        (lambda time: {"H": np.nan if time else 0}, {}, r"observed\(0.1\)"),
        (lambda time: {"J2" if time else "H": 0}, {}, "nothing for the observable 'H'"),
        (TARGET, {"multipliers": {"H^2": 1}}, "not observed"),
        (TARGET, {"multipliers": {"H": -50}}, "no finite integral"),
        (TARGET, {"members": 1}, "at least 2"),
        (TARGET, {"window": 0}, "window"),
        (TARGET, {"max_change": 0}, "max_change"),
        (TARGET, {"updates": 0}, "updates"),
        (TARGET, {"updates": 10**12}, "path="),
    ],
)
def test_bad_input_is_refused(observed, options, message):
    with pytest.raises(lb.InputError, match=message):
        lb.adapt(VORTICES, observed, **{"updates": 2, **SMALL, **options})


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
@pytest.mark.parametrize(
    ("observed", "options"),
    [
        (paper.named(paper.OBSERVED[1]), {}),
        (TARGET, {"field": "double_bracket", "max_change": {"H": 0.5, "|J|^2": 0.1}}),
        (TARGET, {"guard": False, "multipliers": {"J2": 0.1}}),
        (lb.RunningMean(TIMES, SERIES), {}),
        (lb.LocalMean(TIMES, SERIES, time_scale=0.7), {}),
    ],
)
def test_resume_is_exact(tmp_path, observed, options):
    path = tmp_path / "run.nc"
    lb.adapt(VORTICES, observed, updates=2, path=path, threads=1, **SMALL, **options)
    lb.resume(path, duration=1.1, threads=3)
    unbroken = lb.adapt(VORTICES, observed, updates=25, threads=2, **SMALL, **options)
    resumed = lb.resume(path, duration=2.5, threads=1)
    xr.testing.assert_equal(resumed, unbroken)
    assert resumed.attrs["settings"] == unbroken.attrs["settings"]
    assert resumed["limited"].dtype == bool


def test_resume_after_ctrl_c_needs_the_same_function(tmp_path):
    def interrupted(time):
        if time > 0.75:
            raise KeyboardInterrupt
        return moving(time)

    path = tmp_path / "run.nc"
    with pytest.raises(KeyboardInterrupt):
        lb.adapt(VORTICES, interrupted, updates=12, path=path, **SMALL)
    with pytest.raises(lb.InputError, match="observed="):
        lb.resume(path)
    with pytest.raises(lb.InputError, match="not this run's target"):
        lb.resume(path, observed=lambda time: TARGET)
    unbroken = lb.adapt(VORTICES, {"H": lambda time: 0.1 * time, "J2": 5}, updates=12, **SMALL)
    xr.testing.assert_equal(lb.resume(path, observed=moving), unbroken)
    with pytest.raises(lb.InputError, match="is the total"):
        lb.resume(path, observed=moving, duration=0.5)


def test_resume_of_a_users_system_is_exact(tmp_path):
    system, path = oscillator(), tmp_path / "run.nc"
    lb.adapt(system, {"H": 0.8}, updates=5, path=path, **SMALL)
    unbroken = lb.adapt(system, {"H": 0.8}, updates=9, **SMALL)
    xr.testing.assert_equal(lb.resume(path, system=system, duration=0.9), unbroken)


def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = zip(TIMES, *SERIES.values(), strict=True)
    np.savetxt("series.csv", list(rows), delimiter=",", header="time,|J|^2,H", comments="")
    options = [f"--{name}={value}" for name, value in SMALL.items()]
    command = ["adapt", "series.csv", "--vortices=4x1,4x-1", "--updates=8", *options]
    assert main(command) == 2
    assert "add --running-mean" in capsys.readouterr().err
    assert main([*command, "--local-mean=2", "--out=run.nc", "--json"]) == 0
    expected = lb.adapt(VORTICES, lb.LocalMean(TIMES, SERIES, time_scale=2), updates=8, **SMALL)
    xr.testing.assert_equal(lb.load("run.nc"), expected)
    printed = json.loads(capsys.readouterr().out)
    assert printed["multipliers"]["H"] == pytest.approx(float(expected["multiplier"][4:, 1].mean()))
    assert main([*command, "--running-mean", "--out=run.nc"]) == 2  # it exists
    assert main(["resume", "run.nc", "--duration=1"]) == 0
    assert lb.load("run.nc").sizes["time"] == 10
    assert main(["plot", "adapt", "run.nc", "--out=run.png"]) == 0
    assert (tmp_path / "run.png").stat().st_size


def test_plot_draws_the_data(settled):
    axes = lb.plots.adaptation(settled)
    one = settled.sel(observable="H")
    instant, running, target = (line.get_ydata() for line in axes[0, 0].lines)
    np.testing.assert_array_equal([instant, target], [one["ensemble_mean"], one["target"]])
    assert running[99] == pytest.approx(instant[:100].mean())
    np.testing.assert_array_equal(axes[0, 1].lines[1].get_xdata(), one["time"][one["limited"]])
    plt.close(axes[0, 0].figure)


@pytest.mark.validation
def test_the_papers_settings():
    late = second_half(lb.adapt(VORTICES, TARGET, updates=2000, seed=1)).mean("time")
    print(late["ensemble_mean"].values, late["multiplier"].values)
    np.testing.assert_array_less(np.abs(late["ensemble_mean"] - late["target"]), [0.01, 0.05])
    np.testing.assert_allclose(late["multiplier"], EXACT, rtol=0.2)


@pytest.mark.validation
@pytest.mark.parametrize("energy", paper.OBSERVED)
def test_five_observables(energy):
    late = second_half(
        lb.adapt(VORTICES, paper.named(paper.OBSERVED[energy]), updates=2000, seed=1)
    )
    miss = (late["ensemble_mean"] - late["target"]).mean("time")
    print(energy, miss.values)
    np.testing.assert_array_less(np.abs(miss), [0.01, 0.05, 0.01, 1, 0.05])


@pytest.mark.validation
def test_follows_a_step():
    def step(time):
        return {"H": 0.17 if time <= 300 else 0.02, "J2": 4.74}

    run = lb.adapt(VORTICES, step, updates=600, members=400, seed=1)
    means = run["ensemble_mean"].sel(observable="H")
    lags = [int(np.argmax(means[300:].values < 0.17 - share * 0.15)) + 1 for share in (0.5, 0.9)]
    print("updates to half and to nine tenths of the step:", lags)
    assert lags[1] < 50
    assert_meets_target(run.isel(time=slice(400, None)), [0.32, 3.9], members=400)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:the fits keep asking")  # no density has a local ⟨H⟩ above 0.4
def test_follows_means_of_a_full_model_run():
    full = lb.PointVortices(paper.full_model(288))
    start = full.microcanonical(1, energy=1, seed=1)
    reference = lb.simulate(
        full, start, duration=1500, dt=0.01, save_every=1, hold_energy=True, keep=range(8), seed=1
    )
    times, series = reference["time"], observe.series(reference, TARGET)
    for target in (lb.RunningMean(times, series), lb.LocalMean(times, series, time_scale=100)):
        run = lb.adapt(VORTICES, target, updates=1500, seed=1).isel(time=slice(200, None))
        assert_meets_target(run, [0.32, 3.9])
    # The local mean swings widely, and the ensemble swings with it.
    means, goals = run["ensemble_mean"].values, run["target"].values
    misses = [((means[50:] - goals[50 - lag : len(goals) - lag]) ** 2).mean(0) for lag in range(50)]
    print("lags:", np.argmin(misses, axis=0))
    assert np.argmin(misses, axis=0).max() < 10
    np.testing.assert_array_less(misses[0], goals.var(axis=0))


@pytest.mark.validation
def test_double_bracket_stays_bounded():
    with pytest.warns(lb.SamplingWarning) as caught:
        run = lb.adapt(VORTICES, TARGET, updates=2000, field="double_bracket", seed=1)
    print(np.abs(run["multiplier"]).max("time").values)
    assert any("wind-up" in str(warning.message) for warning in caught)
    np.testing.assert_array_less(np.abs(run["multiplier"]).max("time"), 2 * np.abs(EXACT))
