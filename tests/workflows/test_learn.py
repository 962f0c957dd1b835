"""`learn`, on references whose true model is known."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from leastbias._methods.learning.reference import ReferencePaths
from leastbias._methods.learning.statistics import distance, noise, observed_means
from leastbias._methods.vortices.learning.densities import Densities
from leastbias._methods.vortices.learning.family import Family
from leastbias._methods.vortices.learning.kept_paths import read_kept
from leastbias._methods.vortices.learning.motion import Trials, fit_motion
from leastbias._methods.vortices.learning.screening import fit_screening, screened, term_velocities
from leastbias._methods.vortices.learning.summary import CORRELATIONS, separations, summarise
from leastbias.cli import main
from support.twin import Twin, deviations, moments

CIRCULATIONS = [2, 2, -2, -2]  # not ±1, so that a wrong unit of time shows
SYSTEM = lb.PointVortices(CIRCULATIONS)
SCREENING = (-0.12, 0.05, -0.015)
THERMOSTAT = {"field": "bath", "epsilon": (0.3, 1.6), "gamma": (2.0, 8.0)}
TRUTH = lb.Model(
    lb.PointVortices(CIRCULATIONS, screening=SCREENING),
    lb.Observations({}),
    {"H": -0.5, "J2": 0.05, "H^2": 0.15},
    seed=0,
    thermostat_options=THERMOSTAT,
)
QUICK = {"members": 16, "max_lag": 3, "degree": 3, "seed": 1, "threads": 1}


def run_of(model, members, seed, duration=16):
    options = {"dt": 0.025, "save_every": 0.25, "threads": 1}
    return model.simulate(members=members, duration=duration, seed=seed, **options)


@pytest.fixture(scope="module")
def reference():
    return run_of(TRUTH, 256, seed=1)


@pytest.fixture(scope="module")
def model(reference):
    return lb.learn(SYSTEM, reference, degree=4, max_lag=6, members=128, seed=2, threads=1)


def test_the_drift_gives_the_screening():
    # Close frames, since this rough a thermostat biases the fit in proportion to their interval.
    run = TRUTH.simulate(members=256, duration=12, dt=0.025, save_every=0.05, seed=5, threads=1)
    groups = np.split(run.position.to_numpy(), 16)
    fits, said = np.swapaxes(
        [fit_screening(SYSTEM, ReferencePaths(x, 0.05), 4, 1) for x in groups], 0, 1
    )
    error = np.std(fits, axis=0, ddof=1) / np.sqrt(len(fits))
    # The logarithm of a spread of 16 values has the standard error 1/√30.
    assert (np.abs(np.log(said.mean(axis=0) / np.std(fits, axis=0, ddof=1))) < 4 / 30**0.5).all()
    assert 4 * error.max() < np.abs(SCREENING).min()  # so that a missing term would show
    assert (np.abs(np.mean(fits, axis=0) - (*SCREENING, 0)) < 4 * error).all()


def test_the_means_mend_a_screening_that_is_too_strong():
    cold = {"H": -2, "J2": 0.15, "H^2": 0.5}  # so that the density feels the screening
    run = lb.metropolis(TRUTH.system, cold, samples=2**15, members=256, seed=1)
    densities = Densities(lb.observe(run), 2**15, seed=2, threads=1)
    model = densities.balanced(
        SYSTEM, np.multiply(SCREENING, (1, 1.4, 1.4)), run.position.to_numpy()
    )
    # Most of the excess goes, and a₁, which the means cannot see, stays.
    np.testing.assert_allclose(model.system.screening, SCREENING, rtol=0.15)
    assert model.system.screening[0] == SCREENING[0]


def test_means_that_no_density_has_are_met_in_part():
    means = {"H": 0.4, "J2": 12, "H^2": 0.1, "J2^2": 250, "H*J2": 5}  # ⟨H²⟩ < ⟨H⟩²
    densities = Densities(lb.Observations(means, {"J2": 1e-3}), 4096, seed=1, threads=1)
    with pytest.warns(lb.SamplingWarning, match="only those of H and J2"):
        assert list(densities.corrected(SYSTEM).multipliers) == ["H", "J2"]


def test_the_model_moves_like_the_truth_and_the_papers_does_not(model):
    table = model.report.table
    assert (table.learned < 3.5 * table.noise_floor).all(), table
    moving = table.loc[list(CORRELATIONS)]
    assert (moving.paper > 4 * moving.noise_floor).all(), table


def test_the_thermostat_is_recovered(model):
    # Only ε²/γ is well determined when ξ is fast. The search starts four times too low.
    epsilon, gamma = (model.thermostat_options[name][1] for name in ("epsilon", "gamma"))
    assert 0.5 < (epsilon**2 / gamma) / (1.6**2 / 8) < 2


def test_the_plain_means_hold(reference, model):
    fitted = moments(CIRCULATIONS, reference.position[:192].to_numpy()).mean(axis=(0, 1))
    np.testing.assert_allclose(list(model.observed.values()), fitted)
    values = moments(CIRCULATIONS, run_of(model, 1024, seed=3).position.to_numpy())
    fit_error = values.std(axis=(0, 1)) / np.sqrt(model.fit.effective_samples)
    assert np.abs(deviations(values, fitted, fit_error)).max() < 4


def test_the_report_shows_the_held_out_members(reference, model):
    report, unseen = model.report, reference.isel(member=slice(192, None))
    assert (report.fitted_members, report.held_out_members) == (192, 64)
    curves = report.curves.sel(source="reference")
    np.testing.assert_allclose(
        curves.position_autocorrelation, lb.stats.autocorrelation(unseen, max_lag=6)
    )
    for name, chords in lb.stats.separations(unseen)._asdict().items():
        shares = np.histogram(chords, 20, (0, 2))[0] / len(chords)
        np.testing.assert_allclose(curves[f"{name}_separations"], shares)
        gap = np.abs(report.curves[f"{name}_separations"].sel(source="paper") - shares)
        assert report.table.paper[f"{name} separations"] == pytest.approx(float(gap.sum()) / 2)
    energy = unseen.H.to_numpy() - unseen.H.to_numpy().mean()
    at_lag = np.mean(energy[:, 4:] * energy[:, :-4]) / energy.var()
    assert float(curves.H_autocorrelation.sel(lag=1)) == pytest.approx(at_lag)
    assert "noise_floor" in repr(report)


def test_the_noise_floor_is_the_scatter_of_independent_runs():
    rng = np.random.default_rng(1)
    positions = run_of(TRUTH, 64 * 40, seed=4, duration=6).position.to_numpy()
    whole = summarise(SYSTEM, positions, 9)
    parts = [summarise(SYSTEM, x, 9) for x in np.split(positions, 40)]
    for name, truth in whole.items():
        seen = np.array([distance(name, p[name].estimate - truth.estimate) for p in parts])
        said = np.array([noise(name, p[name].errors(rng)) for p in parts])
        excess = seen**2 - said**2
        assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(len(parts)), name


def test_a_saved_model_runs_the_same(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = lb.load(tmp_path / "model.nc")
    first, second = (m.simulate(members=2, duration=1, seed=1) for m in (model, loaded))
    assert np.array_equal(first.position, second.position)
    assert json.loads(second.attrs["settings"])["dt"] == 0.025
    assert repr(loaded.report) == repr(model.report)
    xr.testing.assert_identical(loaded.report.curves, model.report.curves)
    with pytest.raises(lb.InputError, match="no report"):
        lb.plots.learning(dataclasses.replace(loaded, report=None))


def test_the_command_fits_bare_paths_and_never_the_held_out_ones(reference, tmp_path, capsys):
    spoiled = reference.position.to_numpy().copy()
    spoiled[192:] = spoiled[192:, ::-1, ::-1]
    files = [str(tmp_path / name) for name in ("a.nc", "b.nc")]
    for path, half in zip(files, np.split(spoiled, 2), strict=True):
        bare = {"position": (reference.position.dims, half)}
        lb.save(xr.Dataset(bare, {"time": reference.time}), path)
    options = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
    words = ["learn", *files, "--vortices", "2x2,2x-2", "--out", str(tmp_path / "out"), *options]
    assert main([*words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)

    direct = lb.learn(SYSTEM, reference, **QUICK)
    assert printed["screening"] == list(direct.system.screening)
    assert printed["thermostat"] == direct.thermostat_options
    assert printed["speed_up"] == {}
    assert direct.report.speed_up.keys() == {"learned", "paper"}
    table = pd.read_csv(tmp_path / "out" / "report.csv", index_col=0)
    assert table.learned["mean H"] == pytest.approx(printed["report"]["mean H"]["learned"])
    assert (tmp_path / "out" / "report.png").read_bytes().startswith(b"\x89PNG")
    assert main(words) == 2  # the files exist
    assert main(["learn", files[0], files[0]]) == 2
    assert "listed twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"member": slice(6)}, "independent values"),
        ({"time": slice(5)}, "too short to fit the thermostat"),
        ({"time": slice(None, None, 6)}, "too far apart"),
    ],
)
def test_a_weak_reference_is_called_so(reference, part, message):
    with pytest.raises(lb.SamplingWarning, match=message):  # warnings are errors here
        lb.learn(SYSTEM, reference.isel(part), seed=1)


def test_a_few_members_that_agree_by_chance_are_still_called_weak(reference):
    # Four of these members hold 31 independent values, but the spread of some fours says 100.
    for first in range(0, 120, 4):
        with pytest.raises(lb.SamplingWarning, match="independent values"):
            lb.learn(SYSTEM, reference.isel(member=slice(first, first + 6)), **QUICK)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.position, {}, "must be a Dataset"),
        (lambda r: r.isel(time=slice(3)), {}, "too short"),
        (lambda r: r.isel(member=0), {}, "too short"),
        (lambda r: r.isel(time=[0, 1, 2, 4, 8, 9]), {}, "evenly"),
        (lambda r: r.drop_vars("time"), {}, "no time coordinate"),
        (lambda r: r.isel(vortex=[0, 1, 2]), {}, "has 4 vortices"),
        (lambda r: r.assign(position=2 * r.position), {}, "unit sphere"),
        (lambda r: r.where(r.time != 1), {}, "finite"),
        (lambda r: r.assign_attrs(kind="metropolis"), {}, "no dynamics"),
        (lambda r: r.assign(position=0 * r.position + r.position[0, 0]), {}, "never changes"),
        (lambda r: r, {"vortices": [0, 2, 1, 3]}, "system's order"),
        (lambda r: r, {"held_out": 1}, "between 0 and 1"),
        (lambda r: r, {"max_lag": 100}, "max_lag"),
        (lambda r: r, {"degree": -1}, "degree"),
        (lambda r: r, {"field": "strain"}, "field must be .*bath"),
    ],
)
def test_bad_input(reference, change, options, message):
    with pytest.raises(lb.InputError, match=message):
        lb.learn(SYSTEM, change(reference.isel(member=slice(16))), **options)


def test_the_field_can_be_chosen(reference, model):
    stirred = lb.learn(SYSTEM, reference, field="two_scale", **QUICK)
    assert (model.thermostat().field, stirred.thermostat().field) == ("bath", "two_scale")


def test_the_command_passes_the_field_on(reference, tmp_path, capsys):
    lb.save(reference, tmp_path / "run.nc")
    options = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
    assert main(["learn", str(tmp_path / "run.nc"), "--field=two_scale", "--json", *options]) == 0
    assert json.loads(capsys.readouterr().out)["thermostat"]["field"] == "two_scale"


def test_a_system_of_your_own_takes_no_field(reference):
    decay = lb.DrivenSystem(lambda x: -x, observables={"X": lambda x: x[:, 0]}, start=[0.0], dt=0.1)
    with pytest.raises(lb.InputError, match="field= is for point vortices"):
        lb.learn(decay, reference, field="bath")


def test_a_run_with_nothing_left_out_is_refused():
    run = lb.simulate(SYSTEM, SYSTEM.uniform(64, seed=1), duration=8, save_every=0.25)
    with pytest.raises(lb.InputError, match="never changes"):
        lb.learn(SYSTEM, run)


def test_the_reference_cannot_be_its_own_judge(reference):
    with pytest.raises(lb.InputError, match="shares members"):
        lb.learn(SYSTEM, reference, held_out=reference.isel(member=slice(100, 120)))


def test_one_long_fine_run_of_a_whole_system_is_picked_thinned_and_cut():
    whole = lb.PointVortices([0.1, 2, 2, -0.1, -2, -2], core_radius=0.2)
    run = lb.simulate(whole, whole.uniform(1, seed=1), duration=100, dt=0.01, save_every=0.05)
    paths = read_kept("it", run, SYSTEM, None)
    assert (len(paths), paths.interval) == (4, pytest.approx(0.25))
    assert np.array_equal(paths.positions[1], run.position[0, 500:1000:5, [1, 2, 4, 5]])


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=9), st.integers(0, 100))
def test_term_velocities_add_up_to_those_of_the_screening(screening, seed):
    x = SYSTEM.uniform(1, seed=seed)
    terms = term_velocities(SYSTEM.circulations, x, len(screening))[:, 0]
    expected = Twin(CIRCULATIONS, 0, screening).velocity(x[0]) - Twin(CIRCULATIONS).velocity(x[0])
    np.testing.assert_allclose(np.tensordot(screening, terms, 1), expected, atol=1e-9)


def test_the_screening_is_recovered_within_its_stated_errors(model):
    found = model.report.parameters.loc[["a2", "a3"]]
    assert found.value.tolist() == list(model.system.screening[1:3])
    assert (np.abs(found.value - np.array(SCREENING[1:])) < 4 * found.standard_error).all(), found
    assert (found.standard_error < np.abs(SCREENING[1:])).all(), found  # or that says nothing


def test_reweighted_draws_give_another_screenings_density():
    cold = {"H": -2, "J2": 0.15, "H^2": 0.5}
    run = lb.metropolis(TRUTH.system, cold, samples=2**15, members=256, seed=1)
    densities = Densities(lb.observe(run), 2**16, seed=2, threads=1)
    weaker = densities.corrected(screened(SYSTEM, np.multiply(SCREENING, 0.5)))
    family = Family(SYSTEM, weaker, densities.draws(weaker).reshape(-1, 4, 3))
    rng, truth = np.random.default_rng(3), separations(SYSTEM, run.position.to_numpy())

    def misses(screening):
        found = family.separations(family.at(np.array(screening)).weights)
        return [
            distance(k, found[k] - one.estimate) / noise(k, 2**0.5 * one.errors(rng))
            for k, one in truth.items()
        ]

    assert max(misses(SCREENING)) < 2 < max(misses(weaker.system.screening))


@pytest.mark.parametrize("miss", [-0.04, 0.04])
def test_the_trials_mend_a_screening_that_starts_wrong(miss):
    cold = {"H": -2, "J2": 0.15, "H^2": 0.5}  # so that the separations feel the screening
    reference = run_of(dataclasses.replace(TRUTH, multipliers=cold), 2048, seed=1)
    summary = summarise(SYSTEM, reference.position.to_numpy(), 13)
    densities = Densities(observed_means(summary), 2**16, seed=1, threads=1)
    wrong = np.add(SCREENING, (0, miss, 0))
    start = dataclasses.replace(densities.corrected(screened(SYSTEM, wrong)), dt=0.025)
    draws = densities.draws(start).reshape(-1, 4, 3)
    trials = Trials(SYSTEM, 0.25, 13, 128, 1)
    a2 = fit_motion(start, draws, summary, trials, False, "bath").parameters.loc["a2"]
    assert abs(a2.value - SCREENING[1]) < abs(miss) / 2, a2  # most of the miss goes


@pytest.mark.parametrize("degree", [0, 1])
def test_a_screening_with_no_term_to_search(reference, degree):
    model = lb.learn(SYSTEM, reference, **QUICK | {"degree": degree})
    errors = model.report.parameters.standard_error
    assert len(errors) == 4 + degree == 4 + len(model.system.screening)
    assert (errors > 0).all()


def test_a_trial_screening_whose_density_would_collapse_keeps_the_old_multipliers():
    system = lb.PointVortices([1, -1, 1, -1])
    usual = {"H": -1.0, "H^2": 0.5}
    draws = lb.metropolis(system, usual, samples=4096, seed=1).position.to_numpy().reshape(-1, 4, 3)
    energy = system.energy(draws)
    # So wide a spread of H takes a negative multiplier of H², which lets pairs collapse.
    observed = lb.Observations({"H": energy.mean(), "H^2": 1.5 * np.mean(energy**2)})
    family = Family(system, lb.Model(system, observed, usual, 0), draws)
    assert family.at(np.array([0.01])).model.multipliers == usual
