import numpy as np
import pytest
from scipy.optimize import brentq

import leastbias as lb
from support.paper import MULTIPLIERS, NAMES, OBSERVED, STRONG, named
from support.twin import deviations, moments

VORTICES = lb.PointVortices(STRONG)
SAMPLES = 40_000


def assert_draws_have(model, means, members=8000):
    values = moments(model.system.circulations, model.sample(members, seed=2))[:, None]
    values = values[..., [NAMES.index(name) for name in means]]
    fit_error = values.std(axis=(0, 1)) / np.sqrt(model.fit.effective_samples)
    assert np.abs(deviations(values, list(means.values()), fit_error)).max() < 4


@pytest.mark.parametrize("row", [-2, 0, 2])
def test_draws_have_the_observed_means(row):
    model = lb.correct(VORTICES, named(OBSERVED[row]), samples=SAMPLES, seed=1)
    assert list(model.multipliers) == NAMES
    assert_draws_have(model, named(OBSERVED[row]))


def test_only_very_tight_dipoles_shorten_the_default_step():
    densities = {"H": 9.0, "H^2": 0.5}, named(MULTIPLIERS[-2]), named(MULTIPLIERS[2])
    steps = [lb.Model(VORTICES, lb.Observations({}), one, 0).time_step for one in densities]
    assert steps == [0.0025, 0.02, 0.02]


def test_two_observables_give_the_known_multipliers():
    model = lb.correct(VORTICES, {"H": 0.17, "J2": 4.74}, seed=1)
    assert model.multipliers == pytest.approx({"H": -4.01, "J2": 0.383}, rel=0.03)


def test_a_target_far_beyond_the_priors_samples_matches_the_closed_form():
    # Under exp(−λJz) each vortex has ⟨z⟩ = coth a − 1/a, with a = |λ|.
    exact = brentq(lambda a: 8 * (1 / np.tanh(a) - 1 / a) - 7.6, 1, 100)
    assert VORTICES.momentum(VORTICES.uniform(100_000, seed=0))[:, 2].max() < 7
    model = lb.correct(VORTICES, {"Jz": 7.6}, samples=SAMPLES, seed=1)
    assert model.multipliers["Jz"] == pytest.approx(-exact, rel=4 / np.sqrt(8 * SAMPLES / 2))


def test_a_far_target_with_second_moments():
    means = {"H": -1.2, "J2": 2.0, "H^2": 1.46}
    assert_draws_have(lb.correct(VORTICES, means, samples=10_000, seed=1), means, members=1000)


@pytest.mark.parametrize("seed", range(4))
def test_the_priors_own_means_need_no_correction(seed):
    # Half of the seeds would give H^2 a slightly negative multiplier, and so no density.
    model = lb.correct(
        VORTICES, named([0.12296, 8, 0.1923, 101.33, 3.211]), samples=SAMPLES, seed=seed
    )
    assert model.fit.relative_entropy < 20 / SAMPLES
    assert model.multipliers["H^2"] >= 0


def test_sigma_lets_the_mean_fall_short_by_sigma_squared_lambda():
    model = lb.correct(VORTICES, {"J2": 2.0}, sigma={"|J|^2": 3.0}, samples=SAMPLES, seed=1)
    assert_draws_have(model, {"J2": 2.0 + 9 * model.multipliers["J2"]})
    assert model.fit.means["J2"] > 3


@pytest.mark.parametrize("form", ["multipliers", "metropolis", "positions"])
def test_priors(form):
    prior = {"Jz": -0.5}
    if form != "multipliers":
        prior = lb.metropolis(VORTICES, prior, samples=20_000, members=20_000, seed=3)
        prior = prior.position.values[:, 0] if form == "positions" else prior
    model = lb.correct(VORTICES, {"J2": 5.0}, prior=prior, samples=SAMPLES, seed=1)
    assert list(model.multipliers) == ["J2"]
    assert model.thermostat().multipliers["Jz"] == pytest.approx(-0.5, abs=0.05)
    assert_draws_have(model, {"J2": 5.0})


def test_a_prior_that_is_no_function_of_the_integrals_warns():
    x = VORTICES.uniform(5000, seed=3)
    x[:, 0, 2] = np.abs(x[:, 0, 2])
    with pytest.warns(lb.SamplingWarning, match="function of the first integrals"):
        lb.correct(VORTICES, {"J2": 7.0}, prior=x, samples=5000, seed=1)


def test_observations_of_a_screened_system_mean_the_plain_energy():
    system = lb.PointVortices(STRONG, screening=(-0.12, 0.037))
    assert_draws_have(
        lb.correct(system, named(OBSERVED[2]), samples=SAMPLES, seed=1), named(OBSERVED[2])
    )


def test_a_python_function_as_an_observable():
    system = lb.PointVortices(
        [1, 1, -1, -1], observables={"bump": lambda H, J2: np.exp(-J2) + np.sin(H)}
    )
    model = lb.correct(system, {"bump": 0.3}, samples=SAMPLES, seed=1)
    run = model.simulate(duration=10, members=512, seed=2)
    h, j2 = np.moveaxis(moments(system.circulations, run.position.values)[..., :2], -1, 0)
    assert abs(deviations((np.exp(-j2) + np.sin(h))[..., None], 0.3)) < 4
    assert model.check(run).loc["bump", "simulated"] == pytest.approx(
        (np.exp(-j2) + np.sin(h)).mean()
    )


def test_check_takes_its_errors_from_the_spread_between_members():
    model = lb.correct(VORTICES, named(OBSERVED[0]), samples=SAMPLES, seed=1)
    run = model.simulate(duration=20, members=100, seed=2)
    by_member = moments(STRONG, run.position.values).mean(axis=1)
    table = model.check(run)
    np.testing.assert_allclose(table["simulated"], by_member.mean(axis=0))
    np.testing.assert_allclose(table["standard_error"], by_member.std(axis=0, ddof=1) / 10)
    np.testing.assert_allclose(table["observed"], OBSERVED[0])


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"H": 0.5, "H^2": 0.2}, "must exceed the square of the mean"),
        ({"J2": 65}, "between 0 and 64"),
        ({"J2": -1}, "between 0 and 64"),
        ({"Jz^2": 70}, "between 0 and 64"),
        (named([0.02, 4.63, 0.08, 35.26, 3]), "correlation"),
        ({"Jz": 3, "J2": 4}, "Jz"),
        ({"H": 0.12, "H^2": 0.3}, "no finite integral"),
    ],
)
def test_means_that_no_density_has(observed, message):
    with pytest.raises(lb.InfeasibleError, match=message):
        lb.correct(VORTICES, observed, samples=2000, seed=1)
