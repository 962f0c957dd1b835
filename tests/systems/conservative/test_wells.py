"""Samplers that cross barriers, and that know when they have not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import leastbias as lb
from leastbias._methods.conservative.samplers.wells import Hops
from support import landscapes


@pytest.fixture(scope="module")
def double_well():
    system, target, right = landscapes.wells(6, 0, 1)
    return lb.correct(system, {"q": target}, samples=8192, seed=1), right


def errors_off(model, right):
    return abs(model.multipliers["q"] - right) / model.fit.multiplier_errors["q"]


def test_both_wells_are_found_from_one(double_well):
    model, right = double_well
    share = (model.system.sample(4000, seed=2)[:, 0] < 0).mean()
    assert share == pytest.approx(0.5, abs=4 * 0.5 / 4000**0.5)
    assert errors_off(model, right) < 4


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_check_names_the_wells_when_a_run_stays_in_one(double_well, tmp_path):
    model, _ = double_well
    model.save(tmp_path / "model.nc")
    run = model.simulate(np.tile([1.0, 0.0], (64, 1)), duration=2, seed=2)
    verdict = lb.load(tmp_path / "model.nc", system=model.system).check(run).verdict
    assert not verdict.agrees and "separate wells" in verdict.text and "dt" not in verdict.text


@pytest.mark.parametrize(
    "case",
    [
        lambda: landscapes.wells(12, 1, 1, 3, 3, turned=True),
        lambda: landscapes.unlike_wells(0.4, 3, 0),
    ],
)
def test_unequal_wells_get_their_weights(case):
    system, target, right = case()
    assert errors_off(lb.correct(system, {"q": target}, samples=8192, seed=1), right) < 4


def test_a_tail_that_falls_as_a_power_is_filled():
    draws = landscapes.heavy_tail(1)[0].sample(8000, seed=1)[:, 0]
    share = 1 - 2 / np.pi * np.arctan(100)
    assert (np.abs(draws) > 100).mean() == pytest.approx(share, abs=4 * (share / 8000) ** 0.5)


def test_a_funnel_is_named_by_the_fit_and_by_check():
    system, target, _ = landscapes.funnel(3, 2, target=-0.3)
    with pytest.warns(lb.SamplingWarning, match="diverge.*funnel"):
        model = lb.correct(system, {"q": target}, samples=2048, seed=1)
    run = lb.simulate(system, model.sample(64, seed=2), duration=1e-5, dt=1e-6)
    with pytest.warns(lb.SamplingWarning, match="diverge.*funnel"):
        assert not model.check(run).verdict.has_power


def test_chains_that_cannot_hop_are_compared():
    """A spin with two easy directions, which are not each other's images."""
    system = lb.System(
        lambda s: np.cross(s, [0, 0, 1.0]) * (1 - 60 * s[:, 2:]),
        integrals={"H": lambda s: s[:, 2] - 30 * s[:, 2] ** 2, "z": lambda s: s[:, 2]},
        gradients={"H": lambda s: [0, 0, 1] * (1 - 60 * s), "z": lambda s: [0, 0, 1] + 0 * s},
        prior_multipliers={"H": 1},
        spheres=1,
        shape=3,
    )
    with pytest.warns(lb.SamplingWarning, match="still differ in"):
        system.sample(10, seed=1)


@pytest.mark.parametrize("siblings", [1, 3])
def test_errors_count_the_memory_of_the_chains(siblings):
    families = np.arange(500).repeat(siblings)
    stuck = np.tile(np.random.default_rng(0).normal(size=500)[families], 9)  # they never move
    error = lb.maxent.fit(stuck[:, None], [0.0])._of_chains(families).multiplier_errors[0]
    assert error == pytest.approx(500**-0.5, rel=0.15)


@given(st.integers(0, 2**32 - 1), st.integers(1, 5))
@settings(derandomize=True, max_examples=20, deadline=None)
def test_every_hop_has_an_inverse_that_is_as_likely(seed, count):
    rng = np.random.default_rng(seed)
    hops = Hops(rng.normal(size=(2, count, 3)), np.exp(rng.normal(size=(2, count, 3))))
    choices, states = np.arange(2 * count), rng.normal(size=(2 * count, 3))
    there, swelling = hops.propose(states, (choices + 0.5) / (2 * count))
    back, shrinking = hops.propose(there, ((choices ^ 1) + 0.5) / (2 * count))
    np.testing.assert_allclose(back, states, atol=1e-9)
    stretches = hops.propose(states + 1, (choices + 0.5) / (2 * count))[0] - there
    np.testing.assert_allclose(
        [swelling, -shrinking], [np.log(stretches).sum(axis=1)] * 2, atol=1e-9
    )
