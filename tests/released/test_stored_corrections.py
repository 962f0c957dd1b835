"""Corrections and unfinished fits, as the releases that introduced them stored them."""

import shutil

import numpy as np
import pytest

import leastbias as lb
from support import STORED
from support.driven_models import linear
from support.field_models import BIAS, CLIMATE, COORDS, Linear, finished
from support.online_cases import CASES, DT, MEAN, SQUARE


def opened(name):
    return lb.load(STORED / f"online-{name}-1.nc", observables=CASES[name].observables)


@pytest.mark.parametrize(
    ("name", "bins", "total", "first_multiplier"),
    [
        ("watching", 14, -0.0659518853018895, 0.0),
        ("tuning", 134, 48.06024364235293, -20.554447263619572),
        ("jax", 360, 161.13863594693152, -17.764545934998818),
        ("frozen", 400, 18560.024681551855, -0.08526642747907895),
        ("seasonal", 360, 481.9820227281734, -0.4201078553358768),
        ("fields", 360, 3783.148749817541, -6.52280706230967),
    ],
)
def test_a_correction_keeps_its_multipliers_and_history(name, bins, total, first_multiplier):
    online = opened(name)
    assert next(iter(online.multipliers.values())) == first_multiplier
    assert online.history.sizes["time"] == bins
    assert float(online.history["mean"].sum()) == pytest.approx(total, rel=1e-12)


def test_frozen_forcings_have_the_values_that_they_had():
    def forcing(name):
        return opened(name).forcing(CASES[name].start, t=3.0)

    np.testing.assert_allclose(forcing("jax"), 0.5101700028839719, rtol=1e-6)
    np.testing.assert_allclose(forcing("seasonal"), 0.18973756526712612, rtol=1e-12)
    fields = forcing("fields")  # their gradients are differences, which round more coarsely
    np.testing.assert_allclose(fields["u"], 0.4160313172400251, rtol=1e-8)
    np.testing.assert_allclose(fields["T"].T, [[33.640786130110094, -19.668426973888717]] * 4, 1e-8)
    with_feedback_and_dither = [-5.589953140676, 7.776200086459, 14.839664288827, -5.470698569546]
    np.testing.assert_allclose(forcing("frozen")[:4], with_feedback_and_dither, rtol=1e-8)


def test_a_frozen_forcing_keeps_the_sums_of_a_large_states_layers():
    online = lb.load(STORED / "online-layers-1.nc", observables={"X": SQUARE})
    push = online.forcing(np.cos(np.arange(600.0)).reshape(2, 300))
    np.testing.assert_allclose(push[:, 1], [-1.958582261808e-03, 2.195930089624e-02], 1e-9)
    np.testing.assert_allclose(push.sum(axis=1), 0, atol=1e-14)


def test_a_frozen_forcing_keeps_its_own_patterns_in_any_order():
    forcings = {"a": lambda x, t: np.arange(4.0) + 0 * t, "b": lambda x: 0 * x - 1}
    online = lb.load(STORED / "online-forcings-1.nc", observables={"X": MEAN}, forcings=forcings)
    expected = np.linspace(0.168571261375, 0.51826837538, 4)
    np.testing.assert_allclose(online.forcing(np.zeros(4), 1.0), expected, 1e-9)


def test_a_correction_that_caught_a_runaway_goes_on_holding_it():
    online = lb.load(STORED / "online-runaway-1.nc", observables={"X": lambda x: x[0] ** 2})
    assert online.multipliers == {"X": 19813404.665999427}
    assert (online.history["phase"] == "watching").sum() == 4
    x = np.array([1e-4, 0, 0, 0])
    while not online.done:
        x = x + DT * (0.9 * x + online.update(x))
    assert x[0] == pytest.approx(1e-4, rel=0.05)


def test_a_finished_correction_keeps_its_verdict():
    check = opened("frozen").check()
    assert check.verdict
    assert check["simulated"].tolist() == pytest.approx([3.767581408881355, 40.22704399600826])


@pytest.mark.parametrize(
    ("name", "steps"),
    [("watching", 200), ("tuning", 2000), ("jax", 5400), ("seasonal", 5400), ("fields", 5400)],
)
@pytest.mark.filterwarnings("ignore:No mean is seen to miss")  # the frozen stretches are short
def test_an_unfinished_correction_carries_on(name, steps):
    online, case, rng = opened(name), CASES[name], np.random.default_rng(2)
    x = case.start
    while not online.done:
        x = case.step(x, online.update(x, steps * DT), steps * DT, rng)
        steps += 1
    assert steps == 6000
    assert online.check().verdict.agrees
    if case.step is CASES["tuning"].step:
        # A mean over 300 time units of 16 values with a correlation time of 1.
        error = 0.3 / DT**0.5 / (16 * 300) ** 0.5
        assert np.asarray(online.forcing(x)).mean() == pytest.approx(0.5, abs=4 * error)


@pytest.mark.parametrize(
    ("name", "steps", "rows", "first_multiplier"),
    [("warm-up", 37, 7, 0.0), ("tuning", 501, 100, 0.9448681886502625)],
)
def test_a_correction_in_segments_carries_on(name, steps, rows, first_multiplier):
    """Both were saved within a segment. The second has seasons and feedback."""
    case, rng = CASES["seasonal" if name == "tuning" else "watching"], np.random.default_rng(2)
    online, x = lb.load(STORED / f"online-{name}-2.nc", observables=case.observables), case.start
    assert online.history.sizes["time"] == rows
    assert next(iter(online.multipliers.values())) == first_multiplier
    while not online.done:
        x = case.step(x, online.update(x, steps * DT), steps * DT, rng)
        steps += 1
    assert steps == 2000
    year = np.mean([online.forcing(0.5 + 0 * x, t) for t in np.arange(20.0)])
    # A mean over 100 time units of 16 values with a correlation time of 1.
    assert year == pytest.approx(0.5, abs=4 * 0.3 / DT**0.5 / (16 * 100) ** 0.5)


def test_an_unfinished_field_correction_carries_on():
    fit, model = lb.load(STORED / "fields-1.nc"), Linear()
    areas = np.tile(np.cos(np.radians(COORDS["lat"])), 3)
    assert fit.history["error"].values[0, 0] ** 2 == pytest.approx(
        np.average(BIAS**2, weights=areas)
    )
    assert fit.history.sizes["segment"] == 5
    model.x = CLIMATE
    assert model.error(finished(fit, model.mean).forcing) < 0.01


def test_an_unfinished_fit_carries_on(tmp_path):
    path = shutil.copy(STORED / "unfinished-fit-1.nc", tmp_path)
    model = lb.correct(linear(), {"X": 2.0}, samples=1000, path=path)
    assert model.seed == 1
    assert model.forcing([2.0]) == pytest.approx([1.0], rel=0.01)  # 3 − 2x + 1 = 0
