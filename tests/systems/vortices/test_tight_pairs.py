"""Tight pairs, which outrun the time step, keep their share of a thermostat's density."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import leastbias as lb
from support import STORED
from support.paper import IMPLIED, IMPLIED_ERROR, MULTIPLIERS, STRONG, named
from support.twin import deviations, moments

pytestmark = pytest.mark.filterwarnings("ignore:dt = .* is too long")


def narrowest(system, positions):
    plus, minus = (positions[..., sign * system.circulations > 0, :] for sign in (1, -1))
    return np.linalg.norm(plus[..., None, :] - minus[..., None, :, :], axis=-1).min(axis=(-1, -2))


@pytest.mark.parametrize(
    ("circulations", "core", "slope"),
    [([1, 1, -1, -1], 0, 8), ([30, 27, -30, -24, 6], 0, 8 / 900), ([1, 1, -1, -1], 0.01, 10)],
)
def test_a_run_has_as_many_as_metropolis(circulations, core, slope):
    system, unit = lb.PointVortices(circulations, core_radius=core), max(circulations)
    multipliers = {"H": slope, "H^2": 0.5 / unit**4}
    starts = lb.Model(system, lb.Observations({}), multipliers, 0).sample(5000, seed=1)
    timing = {"duration": 60 / unit, "dt": 0.05 / unit, "save_every": 10 / unit}
    run = lb.simulate(system, starts, thermostat=lb.Thermostat(multipliers), seed=2, **timing)
    is_tight = narrowest(system, run.position.values) < 0.04
    changes = is_tight[:, 3:].mean(axis=1) - is_tight[:, 0]
    assert abs(changes.mean()) < 4 * changes.std() / len(starts) ** 0.5 < is_tight[:, 0].mean() / 2


def test_a_long_run_keeps_most_of_its_tight_like_pairs():
    system, multipliers = lb.PointVortices([1, 1, 1, -1, -1, -1]), {"H": -7, "H^2": 2}
    i, j = np.triu_indices(6, 1)

    def is_tight(x):
        return np.einsum("...ik,...jk->...ij", x, x)[..., i, j].max(axis=-1) > 1 - 0.02**2 / 2

    draws = (system.uniform(200_000, seed=seed) for seed in range(20))
    energies, counted = np.hstack([(system.energy(x), is_tight(x)) for x in draws])
    weights = softmax(7 * energies - 2 * energies**2) * counted
    model = lb.Model(system, lb.Observations({}), multipliers, 0)
    run = model.simulate(members=9000, duration=1000, dt=0.1, save_every=20, seed=2)
    shares = is_tight(run.position.values[:, 25:])
    exact = np.array([weights.sum(), np.linalg.norm(weights)])
    # Mending still loses up to a fifth of them. Without it, over a third are lost.
    assert deviations(shares, *0.8 * exact) > -3 and deviations(shares, *exact) < 3


@given(st.integers(0, 2**31), st.floats(-4, -1.5), st.sampled_from(["H", "tanh(H)"]), st.booleans())
@settings(max_examples=12)
def test_their_paths_stay_on_the_sphere_and_resume_to_the_bit(seed, exponent, name, is_like):
    system = lb.PointVortices([1, 1, -1, -1, 0] if is_like else [1, -1, 1, -1, 0])
    starts = system.uniform(11, seed=seed)
    starts[::2, 1] = starts[::2, 0] + 10**exponent * np.cross(starts[::2, 0], starts[::2, 2])
    starts /= np.linalg.norm(starts, axis=2, keepdims=True)
    options = {"thermostat": lb.Thermostat({name: 4}), "save_every": 0.06, "seed": seed}
    whole = lb.simulate(system, starts, duration=0.6, **options).position.values
    part = lb.resume(lb.simulate(system, starts[:3], duration=0.18, **options), duration=0.6)
    np.testing.assert_array_equal(part.position, whole[:3])
    np.testing.assert_allclose(np.linalg.norm(whole, axis=-1), 1, atol=1e-12)


def test_a_run_of_an_earlier_release_carries_on_under_its_own_step(tmp_path):
    released = [-0.6961540437995728, -0.7649625864263601]
    resumed = lb.resume(shutil.copy(STORED / "dipole-run-1.nc", tmp_path), duration=0.16)
    np.testing.assert_allclose(resumed.H[:, -1], released, atol=1e-7)
    options = {"duration": 0.16, "thermostat": lb.Thermostat({"H": 3}), "seed": 1}
    fresh = lb.simulate(lb.PointVortices.of(resumed), resumed.position[:, 0], **options)
    assert np.abs(fresh.H[:, -1] - released).max() > 1e-3


def test_a_learned_model_keeps_the_step_that_it_was_fitted_to():
    model = lb.load(STORED / "learned-model-1.nc")
    runs = (model.simulate(members=1, duration=0.1, seed=1, dt=dt) for dt in (None, 0.01))
    assert ["mend_pairs" in run.attrs["settings"] for run in runs] == [False, True]


# A pair averages out a slow field, so a far start needs one that changes within the pair's turn.
QUICK = {"strain": {"epsilon": 2.5, "gamma": 50}, "bath": {"epsilon": 1, "gamma": 4}}
# Of the run from the prior, whose first third is left out. Tight like pairs form slowest.
DURATIONS = {"strain": {2: 4500, 1: 2700}, "bath": {2: 1200}}
USUAL_DURATION = {"strain": 1800, "bath": 600}


@pytest.mark.validation
@pytest.mark.parametrize("seed", [71, 72, 73])
@pytest.mark.parametrize("start", ["target", "prior"])
@pytest.mark.parametrize("field", ["strain", "bath"])
@pytest.mark.parametrize("energy", MULTIPLIERS)
def test_the_default_step_keeps_the_means_to_a_hundredth_of_a_spread(energy, field, start, seed):
    model = lb.Model(lb.PointVortices(STRONG), lb.Observations({}), named(MULTIPLIERS[energy]), 0)
    if start == "target":
        run = model.simulate(members=8192, duration=400, save_every=20, field=field, seed=seed)
    else:
        duration = DURATIONS[field].get(energy, USUAL_DURATION[field])
        options = {"duration": duration, "save_every": duration / 150, **QUICK[field]}
        run = model.simulate(
            model.system.uniform(1536, seed=seed), field=field, seed=seed, **options
        )
    values = moments(STRONG, run.position.values[:, run.sizes["time"] // 3 :])
    means, spreads = values.mean(axis=1), values.std(axis=(0, 1))
    misses = (means.mean(axis=0) - IMPLIED[energy]) / spreads
    errors = np.hypot(means.std(axis=0) / len(means) ** 0.5, IMPLIED_ERROR) / spreads
    print(f"misses {misses.round(3)} ± {errors.round(3)}")
    assert errors.max() < 0.01 and (np.abs(misses) < np.maximum(0.01, 3 * errors)).all()
