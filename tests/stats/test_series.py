"""Means, errors and correlation times, against the closed forms of autoregressive series."""

import math
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from leastbias import InputError, SamplingWarning, stats


def ar1(rho, shape, seed=0):
    """Stationary from the first value, with mean 0 and variance 1."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[..., 1:] *= math.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise)


def ar1_time(rho):
    return (1 + rho) / (1 - rho) / 2


def assert_unbiased(estimates, truth):
    assert abs(np.mean(estimates) - truth) < 4 * np.std(estimates) / math.sqrt(len(estimates))


@pytest.mark.parametrize(
    ("rho", "shape"),
    [
        (0.0, (200,)),
        (0.5, (1000,)),
        (0.9, (4000,)),
        pytest.param(0.99, (20000,), marks=pytest.mark.validation),
        (-0.5, (1000,)),
        (-0.95, (1000,)),
        (0.9, (4, 1000)),
        (0.999, (64, 20)),
    ],
)
def test_95_percent_intervals_cover_90_to_99_percent_of_the_time(rho, shape):
    value, error = np.transpose([stats.mean(one) for one in ar1(rho, (400, *shape))])
    assert 0.90 <= np.mean(np.abs(value) < 1.96 * error) <= 0.99


@pytest.mark.parametrize("rho", [-0.95, -0.5, 0.0, 0.5, 0.9])
def test_integrated_time_of_ar1(rho):
    times = [stats.integrated_time(one) for one in ar1(rho, (20, 20000))]
    assert_unbiased(times, ar1_time(rho))
    assert np.std(times) < 0.15 * ar1_time(rho)


def test_integrated_time_sees_past_the_zeros_of_an_oscillation():
    a, b = 2 * 0.95 * math.cos(0.6), -(0.95**2)
    series = lfilter([1], [1, -a, -b], np.random.default_rng(0).standard_normal((20, 20000)))
    variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    assert_unbiased([stats.integrated_time(s) for s in series], 0.5 / (1 - a - b) ** 2 / variance)


def test_integrated_time_finds_a_long_low_tail():
    series = 0.95**0.5 * ar1(0, (10, 100000)) + 0.05**0.5 * ar1(0.99, (10, 100000), seed=1)
    truth = 0.95 * 0.5 + 0.05 * ar1_time(0.99)
    assert_unbiased([stats.integrated_time(one) for one in series], truth)


def test_short_members_are_pooled_about_the_ensemble_mean():
    ensembles = 5 + ar1(0.95, (20, 500, 10))
    assert_unbiased([stats.series_autocorrelation(one)[9] for one in ensembles], 0.95**9)
    with pytest.warns(SamplingWarning, match="10 samples are too few"):
        stats.integrated_time(ensembles[0])


def test_series_autocorrelation_matches_direct_sums_and_reads_labels():
    values = ar1(0.5, (3, 12))
    times = [*np.arange(11) * 0.5, 5.2]
    labelled = xr.DataArray(values.T, {"time": times}, ("time", "member"))
    x = values[:, :11] - values[:, :11].mean()
    direct = [np.mean(x[:, k:] * x[:, : 11 - k]) / x.var() for k in range(5)]
    found = stats.series_autocorrelation(labelled, max_lag=2)
    np.testing.assert_allclose(found, direct, atol=1e-14)
    np.testing.assert_allclose(found["lag"], [0, 0.5, 1, 1.5, 2])


def test_many_members_give_the_spread_of_their_means():
    for values in (ar1(0.9, (40, 7)), ar1(0.9, (40, 1)), ar1(0.9, (8, 1))):
        means = values.mean(axis=1)
        expected = (values.mean(), means.std(ddof=1) / math.sqrt(len(means)))
        assert stats.mean(values) == pytest.approx(expected)
    assert stats.mean(xr.DataArray(values[:, 0], dims="member")) == pytest.approx(expected)


def test_a_few_members_stuck_at_different_levels_get_no_confident_error():
    levels = np.array([[-1.0], [0.0], [1.0]])
    with pytest.warns(SamplingWarning, match="too short"):
        estimate = stats.mean(levels + ar1(0, (3, 2000)))
    assert estimate.error == pytest.approx(1 / math.sqrt(3), rel=0.1)


@pytest.mark.parametrize("shape", [(4000,), (4, 1000), (64, 100)])
def test_a_transient_is_reported(shape):
    transient = 3 * np.exp(-np.linspace(0, 10, shape[-1]))
    with pytest.warns(SamplingWarning, match="H is not in equilibrium"):
        stats.mean(ar1(0.5, shape) + transient, name="H")


@pytest.mark.parametrize(
    "series", [[1.0, 2.0], [1, 3, 2, 5, 4], np.arange(1000), ar1(0.999, 500), ar1(0, 5000).cumsum()]
)
def test_a_short_or_wandering_series_is_reported(series):
    for function in (stats.mean, stats.integrated_time):
        with pytest.warns(SamplingWarning):
            function(series)


@pytest.mark.parametrize("shape", [(3000,), (8, 20), (16, 2), (16, 40), (256, 20)])
def test_stationary_skewed_series_raise_no_alarm(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for one in np.exp(1.5 * ar1(0.8, (300, *shape))):
            stats.mean(one)


def test_a_negligible_drift_of_conserved_values_raises_no_alarm():
    levels = ar1(0, (32, 1))
    assert stats.mean(levels + np.linspace(0, 1e-6, 50)).value == pytest.approx(
        levels.mean(), abs=1e-6
    )


def test_constant_series():
    assert stats.mean(np.full((3, 7), 0.1)) == (0.1, 0)
    assert stats.mean(np.zeros(5)) == (0, 0)
    with pytest.warns(SamplingWarning, match="constant"):
        assert stats.integrated_time(np.full(9, 0.1)) == math.inf
    with pytest.warns(SamplingWarning, match="constant"):
        assert (stats.series_autocorrelation(np.full(9, 0.1)) == 1).all()
    with pytest.warns(SamplingWarning, match="one value"):
        assert stats.mean([2.0]) == (2, math.inf)


@pytest.mark.parametrize("scale", [1e-200, -3.0, 1e200])
def test_the_error_scales_with_the_series(scale):
    series = ar1(0.5, 500)
    assert stats.mean(scale * (series + 7)).error / abs(scale) == pytest.approx(
        stats.mean(series).error
    )


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-2, 2), min_size=2, max_size=40), st.sampled_from([1, 2, 9, 16]))
def test_any_series_gets_finite_answers(pattern, members):
    values = np.array([np.roll(pattern, shift) for shift in range(members)])
    value, error = stats.mean(values)
    assert value == pytest.approx(np.mean(pattern))
    assert 0 <= error < math.inf
    assert stats.integrated_time(values) > 0
    assert np.isfinite(stats.series_autocorrelation(values)).all()


@pytest.mark.parametrize(
    "function", [stats.mean, stats.integrated_time, stats.series_autocorrelation]
)
@pytest.mark.parametrize(
    ("series", "message"),
    [
        ([], "empty"),
        ([1, math.nan], "finite"),
        (["a", "b"], "real numbers"),
        (xr.DataArray(np.ones((5, 3)), dims=("time", "axis")), "each axis"),
    ],
)
def test_bad_series_are_refused(function, series, message):
    with pytest.raises(InputError, match=message):
        function(series)
