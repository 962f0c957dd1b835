"""Checks that can fail, and errors that cover."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import leastbias as lb
from leastbias.cli import main
from support import ROOT
from support.paper import MULTIPLIERS, OBSERVED, STRONG, named
from support.user_systems import oscillator

EIGHT = lb.PointVortices(STRONG)
TARGET = {"H": 0.17, "J2": 4.74}
COMMAND = "--vortices 4x1,4x-1 --members 128 --samples 20000 --seed 1 --quiet"


@pytest.fixture(scope="module")
def model():
    return lb.correct(EIGHT, named(OBSERVED[0]), samples=50_000, seed=1)


def test_a_sound_run_agrees_and_has_power(model):
    table = model.check(model.simulate(duration=30, seed=2))
    assert table.verdict and "means agree" in repr(table) and "independent values" in repr(table)
    assert list(table.columns[:4]) == ["observed", "simulated", "standard_error", "deviation"]
    assert table["mixing"].between(0.3, 1).all()
    assert (table["independent_values"] > 256).all()
    assert type(table.round(2)) is pd.DataFrame
    assert pickle.loads(pickle.dumps(table)).verdict == table.verdict


@pytest.mark.parametrize("options", [{"epsilon": 1e-9}, {"duration": 0.2}, {"thermostat": None}])
@pytest.mark.filterwarnings("ignore:the energy of member")
def test_a_run_that_hardly_left_its_start_shows_nothing(model, options):
    with pytest.warns(lb.SamplingWarning, match="hardly left its start.*epsilon"):
        verdict = model.check(model.simulate(seed=2, **{"duration": 30, **options})).verdict
    assert verdict.agrees and not verdict.has_power and not verdict


def test_a_run_of_another_density_misses(model):
    other = dataclasses.replace(model, multipliers=named(MULTIPLIERS[2]))
    with pytest.warns(lb.SamplingWarning, match="misses H"):
        assert not model.check(other.simulate(duration=30, seed=2)).verdict.agrees


def test_a_run_of_other_circulations_is_refused(model):
    other = lb.PointVortices(2 * np.array(STRONG))
    with pytest.raises(lb.InputError, match="circulation"):
        model.check(lb.simulate(other, other.uniform(4, seed=1), duration=0))


def test_one_long_trajectory_gets_errors_that_cover_and_a_warning(model):
    runs = model.simulate(members=40, duration=1000, seed=3)
    for member in range(40):
        with pytest.warns(lb.SamplingWarning, match="so few members"):
            assert model.check(runs.isel(member=[member]))["deviation"].abs().max() < 3
    with pytest.warns(lb.SamplingWarning, match="16 members or more"):
        lb.observe(runs.isel(member=0))


def test_one_trajectory_that_mixes_well_is_believed():
    model = lb.correct(oscillator(), {"H": 2.0}, samples=20_000, seed=1)
    run = model.simulate(members=1, duration=2000, dt=0.2, save_every=1, epsilon=1.5, seed=2)
    table = model.check(run)
    assert table.verdict and table.loc["H", "standard_error"] < 0.25


def test_a_fit_with_sigma_is_compared_with_its_own_means(tmp_path):
    model = lb.correct(EIGHT, {"J2": 2.0}, sigma=3.0, samples=40_000, seed=1)
    run = model.simulate(duration=30, seed=2)
    table = model.check(run)
    assert abs(table.loc["J2", "deviation"]) < 4
    assert table.loc["J2", "expected"] == pytest.approx(model.fit.means["J2"])
    model.save(tmp_path / "model.nc")
    pd.testing.assert_frame_equal(lb.load(tmp_path / "model.nc").check(run), table)


def test_a_model_with_no_fit_measures_its_own_spread(model):
    bare = lb.Model(EIGHT, model.observed, model.multipliers, 0)
    run = model.simulate(duration=10, members=64, seed=2)
    np.testing.assert_allclose(bare.check(run)["mixing"], model.check(run)["mixing"], rtol=0.35)


def test_the_command_gives_its_verdict_and_strict_makes_it_count(capsys):
    line = f"correct {ROOT}/examples/observations/energy_0.csv {COMMAND} --duration 20 --json"
    assert main(f"{line} --epsilon 1e-9".split()) == 0
    output = capsys.readouterr()
    assert "hardly left its start" in output.err
    assert json.loads(output.out)["verdict"]["has_power"] is False
    assert main(f"{line} --epsilon 1e-9 --strict".split()) == 1
    assert main(f"{line} --strict".split()) == 0


def test_the_command_warns_of_a_miss_even_with_sigma(tmp_path, capsys):
    (tmp_path / "means.csv").write_text("observable,value,sigma\nH,0.02,0.005\nJ2,4.63,0.06\n")
    assert main(f"correct {tmp_path}/means.csv {COMMAND} --dt 2".split()) == 0
    assert "misses" in capsys.readouterr().err


def test_the_largest_change_is_over_the_whole_run(tmp_path, capsys):
    (tmp_path / "m.csv").write_text("observable,multiplier\nJ2,0.2\n")
    line = f"simulate --vortices 4x1,4x-1 --duration 100 --multipliers {tmp_path}/m.csv --seed 1"
    assert main(f"{line} --out {tmp_path}/run.nc --json".split()) == 0
    summary, run = json.loads(capsys.readouterr().out), lb.load(tmp_path / "run.nc")
    for name in "HJ":
        assert summary[f"largest_change_in_{name}"] == abs(run[name] - run[name][:, 0]).max()


def test_adapt_gives_a_verdict():
    options = {"updates": 160, "steps": 25, "dt": 0.02, "seed": 1}
    assert lb.check(lb.adapt(EIGHT, {"J2": 6.0}, **options)).verdict
    with pytest.warns(lb.SamplingWarning, match="limiter never let go"):
        assert not lb.check(lb.adapt(EIGHT, TARGET, max_change=1e-4, **options)).verdict
    with pytest.warns(lb.SamplingWarning, match="hardly left its start"):
        lb.adapt(EIGHT, TARGET, epsilon=1e-9, **options | {"updates": 40})


def test_a_controller_whose_limiter_never_lets_go_warns():
    controller, rng = lb.Controller({"x": 0}, window=5, max_change=1e-4), np.random.default_rng(1)
    with pytest.warns(lb.SamplingWarning, match="limiter never lets go"):
        for _ in range(200):
            controller.update(rng.normal(size=100), {"x": 1})


def test_results_print_as_tables_in_which_names_stay_text():
    system = lb.PointVortices(STRONG, observables={"<b>": lambda H: np.tanh(H)})
    model = lb.correct(system, {"<b>": 0.02, "J2": 5}, samples=5000, seed=1)
    for result in model, model.fit, model.check(model.simulate(duration=5, members=64, seed=1)):
        assert [line.split()[0] for line in repr(result).splitlines()[1:3]] == ["<b>", "J2"]
        assert "<td>&lt;b&gt;</td>" in result._repr_html_()
