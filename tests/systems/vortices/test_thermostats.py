"""Thermostats and samplers against reweighted uniform samples, which share none of their code."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import chi2

import leastbias as lb
from support.paper import IMPLIED, IMPLIED_ERROR, MULTIPLIERS, STRONG, named
from support.twin import Twin, deviations, moments

VORTICES = lb.PointVortices(STRONG)


def uniform(count, vortices, seed):
    x = np.random.default_rng(seed).normal(size=(count, vortices, 3))
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


@pytest.fixture(scope="module")
def prior():
    x = uniform(400_000, 8, 0)
    return x, moments(STRONG, x)


def resampled(x, exponents, members):
    return x[np.random.default_rng(1).choice(len(x), members, p=softmax(-exponents))]


@pytest.mark.parametrize("field", ["strain", "double_bracket"])
@pytest.mark.parametrize("row", MULTIPLIERS)
@pytest.mark.filterwarnings("ignore:dt = 0.04 is too long")
def test_both_fields_keep_the_target_and_a_wrong_drive_does_not(prior, row, field):
    start = resampled(prior[0], prior[1] @ MULTIPLIERS[row], 512)

    duration = 40 if field == "strain" else 200  # the double bracket acts slowly

    def misses(system, sign):
        multipliers = named(sign * np.array(MULTIPLIERS[row]))
        thermostat = lb.Thermostat(multipliers, field=field)
        run = lb.simulate(
            system,
            start,
            duration=duration,
            dt=0.04,
            save_every=duration / 20,
            thermostat=thermostat,
            seed=2,
        )
        return np.abs(
            deviations(moments(STRONG, run.position.values[:, 10:]), IMPLIED[row], IMPLIED_ERROR)
        )

    assert misses(VORTICES, 1).max() < 4
    # h is linear in the multipliers, so this flips its term g·∇A. The core lets that be run.
    assert misses(lb.PointVortices(STRONG, core_radius=1e-3), -1).max() > 6


def test_strain_reaches_the_target_from_the_uniform_prior():
    thermostat = lb.Thermostat(named(MULTIPLIERS[0]), epsilon=1)
    run = lb.simulate(
        VORTICES,
        uniform(512, 8, 3),
        duration=700,
        dt=0.02,
        save_every=5,
        thermostat=thermostat,
        seed=4,
    )
    values = moments(STRONG, run.position.values)
    assert np.abs(deviations(values[:, :1], IMPLIED[0], IMPLIED_ERROR)).min() > 4
    assert np.abs(deviations(values[:, 80:], IMPLIED[0], IMPLIED_ERROR)).max() < 4


CASES = {
    "unequal": (
        [2, 1, 0.5, -1, 0.7],
        {},
        {"H": 1.5, "J2": 0.3, "H^2": 2},
        lambda h, j, j2: 1.5 * h + 0.3 * j2 + 2 * h * h,
    ),
    "axial": (
        [1, 1, -1, -1, 0.5],
        {},
        {"Jz": -1.0, "J2": 0.2, "Jx^2": 0.3},
        lambda h, j, j2: -j[..., 2] + 0.2 * j2 + 0.3 * j[..., 0] ** 2,
    ),
    "screened": (
        [1, 1, -1, -1],
        {"core_radius": 0.2, "screening": (-0.1, 0.2)},
        {"H": -3, "J2": 0.2},
        lambda h, j, j2: -3 * h + 0.2 * j2,
    ),
    "function": (
        [1, 1, -1, -1],
        {},
        {"tanh(3*H)": -1.5, "|J|": 1.0},
        lambda h, j, j2: -1.5 * np.tanh(3 * h) + np.sqrt(j2),
    ),
}


@pytest.mark.parametrize("sampler", ["strain", "double_bracket", "langevin", "metropolis"])
@pytest.mark.parametrize("case", CASES)
def test_other_systems_and_targets(case, sampler):
    circulations, shape, multipliers, formula = CASES[case]
    system, twin = lb.PointVortices(circulations, **shape), Twin(circulations, **shape)

    def measure(x):
        h, j = twin.energy(x), twin.g @ x
        j2 = (j * j).sum(-1)
        return np.stack([h, j2, j[..., 2], h * h], -1), formula(h, j, j2)

    x = uniform(200_000, len(circulations), 5)
    values, exponents = measure(x)
    weights = softmax(-exponents)
    expected = weights @ values
    error = np.sqrt(weights**2 @ (values - expected) ** 2)
    if sampler == "metropolis":
        run = lb.metropolis(system, multipliers, samples=10_240, seed=6)
    else:
        thermostat = (
            lb.Langevin(multipliers, diffusion=0.1)
            if sampler == "langevin"
            else lb.Thermostat(multipliers, field=sampler)
        )
        run = lb.simulate(
            system,
            resampled(x, exponents, 512),
            duration=30,
            dt=0.02,
            save_every=1,
            thermostat=thermostat,
            seed=6,
        )
        assert np.abs(run.H[:, -1] - run.H[:, 0]).mean() > 0.02
    assert np.abs(deviations(measure(run.position.values[:, 5:])[0], expected, error)).max() < 4


def features(x):
    """H, |J|, and one like and one opposite separation."""
    values = moments(STRONG, x)
    gaps = [np.linalg.norm(x[..., 0, :] - x[..., other, :], axis=-1) for other in (1, 7)]
    return [values[..., 0], np.sqrt(values[..., 1]), *gaps]


@pytest.mark.parametrize("sampler", ["strain", "langevin", "metropolis"])
def test_whole_distributions_agree_with_reweighting(prior, sampler):
    multipliers, members, bins = named(MULTIPLIERS[1]), 1024, 12
    weights = softmax(-prior[1] @ MULTIPLIERS[1])
    if sampler == "metropolis":
        run = lb.metropolis(VORTICES, multipliers, samples=20 * members, members=members, seed=7)
    else:
        thermostat = (
            lb.Langevin(multipliers, diffusion=0.2)
            if sampler == "langevin"
            else lb.Thermostat(multipliers, epsilon=4, gamma=8)
        )
        # From the uniform prior, so that doing nothing fails.
        run = lb.simulate(
            VORTICES,
            uniform(members, 8, 8),
            duration=60,
            dt=0.01,
            save_every=2,
            thermostat=thermostat,
            seed=7,
        ).isel(time=slice(20, None))
    for reference, sampled in zip(features(prior[0]), features(run.position.values), strict=True):
        edges = np.quantile(
            reference, np.arange(1, bins) / bins, weights=weights, method="inverted_cdf"
        )
        shares = (np.digitize(sampled, edges)[..., None] == np.arange(1, bins)).mean(axis=1)
        miss = shares.mean(axis=0) - 1 / bins
        noise = np.cov(shares.T) / members + (np.eye(bins - 1) - 1 / bins) / bins * (
            weights @ weights
        )
        assert chi2.sf(miss @ np.linalg.solve(noise, miss), bins - 1) > 1e-4


def test_short_time_diffusivity_is_linear_under_gbk_and_constant_under_langevin(prior):
    start = resampled(prior[0], prior[1] @ MULTIPLIERS[0], 256)

    def diffusivity(thermostat):
        run = lb.simulate(
            VORTICES, start, duration=0.02, dt=1e-4, save_every=1e-4, thermostat=thermostat, seed=9
        )
        return lb.stats.diffusivity(run).sel(lag=[1e-4, 2e-4, 4e-4], method="nearest").values

    smooth = diffusivity(lb.Thermostat(named(MULTIPLIERS[0])))
    np.testing.assert_allclose(smooth / smooth[0], [1, 2, 4], rtol=1e-3)
    rough = diffusivity(lb.Langevin(named(MULTIPLIERS[0]), diffusion=0.3))
    # Each squared step is exponential, and there are 256 × 8 × 50 independent ones at the last lag.
    np.testing.assert_allclose(rough, 2 * 0.3 / 3, rtol=4 / np.sqrt(256 * 8 * 50))


def test_a_cluster_collapses_before_any_pair_does():
    """Four like vortices have no density at β = −7, although |β|ΓΓ < 4π for each pair."""
    shapes = np.random.default_rng(0).normal(size=(2000, 4, 2))

    def mass_at_scale(beta, size):
        x = np.concatenate([size * shapes, np.ones((2000, 4, 1))], axis=-1)
        x /= np.linalg.norm(x, axis=-1, keepdims=True)
        return size**6 * np.exp(-beta * Twin([1] * 4).energy(x)).mean()

    assert mass_at_scale(-7, 1e-6) > 10 * mass_at_scale(-7, 1e-3)
    assert mass_at_scale(-5.5, 1e-6) < mass_at_scale(-5.5, 1e-3) / 10
    with pytest.raises(lb.InputError, match="4 like-signed vortices collapse"):
        lb.metropolis(VORTICES, {"H": -7}, samples=1)
    assert lb.metropolis(VORTICES, {"H": -5.5}, samples=1, seed=0).sizes["member"] == 1
