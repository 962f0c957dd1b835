"""`correct` by the controller: its model time, feedback, and models too costly for a search."""

import re
import time

import numpy as np
import pytest

import leastbias as lb
from leastbias import diagnostics
from leastbias.cli import main

KEPT = np.exp(-0.5)  # of x in a step of 0.5, for dx = −x dt + √2 dW
GAIN = 0.5 / (1 - KEPT)  # the mean that a constant push of 1 gives, when added after the step


class Noisy:
    """A field of such values, which counts the model time that it is run for."""

    def __init__(self, shape=(4,), **options):
        self.time = 0.0
        usual = {"observables": {"X": diagnostics.zonal_mean()}, "shape": shape, "dt": 0.5}
        self.system = lb.DrivenSystem(step=self.step, start=np.zeros(shape), **usual | options)

    def step(self, x, rng):
        self.time += 0.5 * len(x)
        return KEPT * x + np.sqrt(1 - KEPT**2) * rng.normal(size=x.shape)


def test_the_controller_meets_a_mean_within_the_duration():
    noisy = Noisy()
    model = lb.correct(noisy.system, {"X": 0.5}, duration=4000, seed=1)
    assert model.fit.rounds == 0 and noisy.time == pytest.approx(4000, rel=0.05)
    assert model.fit.model_time == pytest.approx(4000, rel=0.05)
    assert GAIN * model.forcing(np.zeros(4)) == pytest.approx(0.5, abs=4 * np.sqrt(2 / 2500 / 4))


def test_feedback_pulls_toward_the_mean_and_is_stored(tmp_path):
    system = Noisy().system
    model = lb.correct(system, {"X": 0.5}, duration=4000, feedback=True, seed=1)
    low, high = model.forcing(np.outer([0, 1], np.ones(4)))[:, 0]
    assert 0.05 < low - high < 0.4
    run = model.simulate(duration=50, save_every=0.5, seed=2)
    # The mean of four values then keeps less of itself in each step.
    variance = (1 - KEPT**2) / 4 / (1 - (KEPT - 0.5 * (low - high)) ** 2)
    assert float(run.X.var()) == pytest.approx(variance, rel=4 * np.sqrt(2 / 256 / 50))
    assert float(run.X.mean()) == pytest.approx(0.5, abs=4 * np.sqrt(2 / 2500 / 4))
    model.save(tmp_path / "model.nc")
    loaded = lb.load(tmp_path / "model.nc", system=system)
    assert loaded.simulate(duration=50, save_every=0.5, seed=2).X.equals(run.X)


def test_feedback_outlasts_a_handover_to_the_search(monkeypatch):
    monkeypatch.setattr("leastbias._methods.driven.fitting.steering._LIMIT", 0.01)
    model = lb.correct(Noisy().system, {"X": 0.5}, samples=2000, feedback=True, seed=1)
    low, high = model.forcing(np.outer([0, 1], np.ones(4)))[:, 0]
    assert model.fit.rounds > 0 and 0.05 < low - high < 0.4


def test_a_costly_model_with_over_a_thousand_means_runs_few_members():
    noisy, targets = Noisy((1100, 2)), 0.4 * np.cos(np.arange(1100))
    noisy.system.sample(1)
    assert noisy.time < 128 * 64  # less than the first stretch of a cheap model's spin-up
    model = lb.correct(noisy.system, {"X": targets}, duration=3000, seed=1)
    misses = GAIN * model.forcing(np.zeros((1100, 2)))[:, 0] - targets
    assert np.sqrt(np.mean(misses**2)) < 1.3 * np.sqrt(2 / 1800 / 2)


def test_points_of_a_large_field_that_stay_positive_by_chance_bring_no_warning():
    system = lb.DrivenSystem(
        step=lambda x, rng: KEPT * x + np.linspace(-1, 1, 2100) + 0.8 * rng.normal(size=x.shape),
        observables={"X": diagnostics.zonal_mean()},
        start=np.linspace(-1, 1, 2100),
        dt=0.5,
    )
    assert not system.keeps_sign.any()


def test_a_small_model_with_a_slow_step_is_costly_too():
    class Slow(Noisy):
        def step(self, x, rng):
            time.sleep(0.002 * len(x) * (len(x) > 4))
            return super().step(x, rng)

    assert Slow().system.is_costly and not Noisy().system.is_costly


def test_without_time_for_a_search_a_failure_names_its_cause():
    system = Noisy().system
    with pytest.raises(lb.InputError, match="too short"):
        lb.correct(system, {"X": 0.5}, duration=10)
    with pytest.warns(lb.SamplingWarning) as caught:  # the spin-up takes half of this
        lb.correct(system, {"X": 1.0}, duration=400, seed=1)
    assert any(re.search(r"too short for X.*times as long", str(w.message)) for w in caught)
    with pytest.raises(lb.InfeasibleError, match=r"nearest.*reached its limit"):
        lb.correct(system, {"X": 50}, duration=1000, seed=1)


def test_the_search_takes_over_where_the_controller_reaches_its_limit():
    model = lb.correct(Noisy().system, {"X": 5}, samples=1000, seed=1)
    assert model.fit.rounds > 0
    assert GAIN * model.forcing(np.zeros(4)) == pytest.approx(5, abs=4 * 0.5 / np.sqrt(1000))


def test_only_a_driven_system_takes_a_duration():
    with pytest.raises(lb.InputError, match="for a DrivenSystem"):
        lb.correct(lb.PointVortices([1, -1]), {"H": 0}, duration=10)


def test_the_command_takes_a_duration_and_feedback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "means.csv").write_text("observable,value\nX,0.5\n")
    (tmp_path / "noisy.py").write_text(
        f"import runpy\nsystem = runpy.run_path({__file__!r})['Noisy']().system\n"
    )
    line = "correct means.csv --system noisy.py:system --fit-duration 3000 --feedback --out out"
    assert main([*line.split(), "--duration=10", "--seed=1"]) == 0
    assert lb.load("out/model.nc", system=Noisy().system).thermostat().feedback
