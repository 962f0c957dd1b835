"""The full model: states at given H and J, and observations of its strong vortices."""

import numpy as np
import pytest
from scipy.stats import ks_2samp

import leastbias as lb
from support.paper import FULL, FULL_AUTOCORRELATION, FULL_ERROR, NAMES, STRONG, full_model
from support.twin import Twin, deviations, moments

pytestmark = pytest.mark.filterwarnings("ignore:the weak vortices")

LONG = pytest.mark.validation


def assert_on_level(system, x, energy, momentum):
    assert np.abs(Twin(system.circulations).energy(x) - energy).max() < 1e-9
    assert np.abs(system.circulations @ x - momentum).max() < 1e-12
    assert np.abs(np.linalg.norm(x, axis=-1) - 1).max() < 1e-14


@pytest.mark.parametrize(
    ("vortices", "energy", "members", "duration"),
    [
        (36, 0, 256, 20),
        (72, 0, 128, 10),
        pytest.param(36, 0, 2048, 10, marks=LONG),
        pytest.param(72, 0, 1024, 5, marks=LONG),
        *(pytest.param(288, energy, 192, 3, marks=LONG) for energy in (-2, 0, 2)),
    ],
)
def test_states_and_held_runs_have_the_independent_moments(vortices, energy, members, duration):
    system = lb.PointVortices(full_model(vortices))
    x = system.microcanonical(members, energy=energy, seed=1)
    assert_on_level(system, x, energy, 0)
    run = lb.simulate(
        system, x, duration=duration, dt=0.005, save_every=0.5, hold_energy=True, keep=range(8)
    )
    for states in (x[:, None, :8], run.position.values):
        misses = deviations(moments(STRONG, states), FULL[vortices, energy], FULL_ERROR[vortices])
        print(vortices, energy, misses.round(1))
        assert np.abs(misses).max() < 4


@LONG
def test_autocorrelation_of_the_full_model():
    system = lb.PointVortices(full_model(288))
    x = system.microcanonical(64, energy=0, seed=2)
    run = lb.simulate(
        system, x, duration=48, dt=0.01, save_every=0.5, hold_energy=True, keep=range(8)
    )
    found = lb.stats.autocorrelation(run).sel(lag=list(FULL_AUTOCORRELATION), method="nearest")
    print(found.values.round(3))
    np.testing.assert_allclose(found, list(FULL_AUTOCORRELATION.values()), atol=0.04)


@LONG
def test_energy_is_held_for_2000_time_units():
    system = lb.PointVortices(full_model(288))
    run = lb.simulate(
        system,
        system.microcanonical(1, energy=0, seed=3),
        duration=2000,
        dt=0.005,
        save_every=0.1,
        hold_energy=True,
        keep=[0],
    )
    print(
        float(np.abs(run.H).max()), float(np.abs(run.J).max()), float(run.energy_correction.max())
    )
    assert np.abs(run.H).max() < 1e-3
    assert np.abs(run.J).max() < 1e-10


def test_states_match_brute_force_rejection():
    # Distances do not depend on the direction of J, so a shell in |J| stands for one vector.
    circulations = [1, 1, -1, -1, 0.5]
    system = lb.PointVortices(circulations)
    x = system.uniform(600_000, seed=4)
    close = (np.abs(system.energy(x) - 0.1) < 0.01) & (
        np.abs(np.linalg.norm(system.momentum(x), axis=1) - 2) < 0.1
    )
    drawn = system.microcanonical(3000, energy=0.1, momentum=[0, 1.2, 1.6], seed=5)
    assert_on_level(system, drawn, 0.1, [0, 1.2, 1.6])
    for other in (1, 2, 4):
        gaps = [np.linalg.norm(s[:, 0] - s[:, other], axis=1) for s in (x[close], drawn)]
        assert ks_2samp(*gaps).pvalue > 1e-3


def test_held_vortices_stay_where_they_are():
    system = lb.PointVortices(full_model(120))
    strong = lb.PointVortices(STRONG).uniform(5, seed=6)
    x = system.microcanonical(5, energy=0.3, held=range(8), positions=strong, seed=7)
    np.testing.assert_array_equal(x[:, :8], strong)
    assert_on_level(system, x, 0.3, 0)


@pytest.mark.parametrize(
    ("circulations", "level", "message"),
    [
        (STRONG, {"energy": 0, "momentum": [0, 0, 9]}, "out of reach"),
        ([3, 1, 1], {"energy": 0}, "can have 1 to 5"),
        ([1, 1, 1, 1], {"energy": -1}, "as near as H = -0.468"),  # the tetrahedron's
        ([1, -1], {"energy": 3, "momentum": [1, 0, 0]}, "as near as"),
    ],
)
def test_unreachable_levels(circulations, level, message):
    with pytest.raises(lb.InfeasibleError, match=message):
        lb.PointVortices(circulations).microcanonical(2, seed=0, **level)


@pytest.mark.filterwarnings("error::leastbias.SamplingWarning")
def test_a_bath_too_weak_to_balance_the_strong_vortices_warns():
    with pytest.warns(lb.SamplingWarning, match="cannot balance"):
        lb.PointVortices(full_model(46)).microcanonical(1, energy=0, seed=0)
    lb.PointVortices(full_model(48)).microcanonical(1, energy=0, seed=0)


def test_observe_counts_only_the_chosen_vortices():
    system = lb.PointVortices(full_model(48))
    x = system.microcanonical(40, energy=0, seed=8)
    whole, kept = (
        lb.simulate(system, x, duration=1, dt=0.005, keep=keep) for keep in (None, [9, *range(8)])
    )
    expected = moments(STRONG, whole.position.values[:, :, :8]).mean(axis=1)
    for run in (whole, kept):
        observed = lb.observe(run, NAMES, vortices=range(8))
        np.testing.assert_allclose(list(observed.values()), expected.mean(axis=0))
        np.testing.assert_allclose(
            list(observed.errors.values()), expected.std(axis=0, ddof=1) / 40**0.5
        )
    np.testing.assert_array_equal(kept.H, whole.H)
    with pytest.raises(lb.InputError, match="vortex 8 is not stored"):
        lb.observe(kept, ["H"], vortices=[8])
