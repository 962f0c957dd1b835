"""Labelled data keeps its labels: axes, row order, periods, dates and masks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import leastbias as lb
from leastbias import maxent, stats
from support.paper import MULTIPLIERS, STRONG, named

EIGHT = lb.PointVortices(STRONG)


def ar1(rho, size):
    noise = np.random.default_rng(1).standard_normal(size + 1000) * np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise)[1000:]


X = ar1(0.98, 10_000)
TIMES = pd.Index(0.1 * np.arange(len(X)), name="time")
DATES = pd.date_range("2000-01-01", periods=len(X))
SHUFFLED = np.random.default_rng(2).permutation(len(X))


@pytest.mark.parametrize(
    "series",
    [
        pd.DataFrame({"x": X}, TIMES),
        pd.DataFrame({"x": X}),
        pd.DataFrame({"x": X}, DATES),
        pd.Series(X, TIMES).iloc[SHUFFLED],
        xr.DataArray(X[:, None], {"date": DATES}, ("date", "member")),
        xr.DataArray(X[None], {"time": TIMES}, ("member", "time")).to_series(),
    ],
)
def test_time_is_found_by_its_label(series):
    assert stats.mean(series) == pytest.approx(stats.mean(X))
    assert stats.mean(series).error == pytest.approx(np.sqrt(99 / len(X)), rel=0.3)


@pytest.mark.parametrize(
    "series",
    [
        pd.DataFrame(X.reshape(-1, 2)),
        pd.DataFrame({"H": X, "J2": X}, TIMES),
        xr.DataArray(X.reshape(-1, 2), dims=("a", "member")),
    ],
)
def test_an_unclear_axis_is_refused(series):
    with pytest.raises(lb.InputError, match=r"not clear|several quantities"):
        stats.mean(series)


def test_a_bare_array_with_time_first_warns():
    with pytest.warns(lb.SamplingWarning, match="transpose"):
        stats.mean(X[:, None])


def test_one_wild_value_does_not_silently_hide_the_correlation():
    series = ar1(0.9, 5000)
    series[0] = 1000
    for function in stats.integrated_time, stats.series_autocorrelation:
        with pytest.warns(lb.SamplingWarning, match="above all sample 0"):
            function(series)


@given(st.permutations(range(12)))
def test_rows_are_paired_by_label(order):
    table = pd.DataFrame({"x": np.sin(np.arange(12)), "lw": np.cos(np.arange(12))})
    right = maxent.fit(table, {"x": 0.1}, log_weights=table.lw)
    mixed = table.iloc[order]
    for samples, weights in (mixed, table.lw), (mixed.to_xarray(), table.lw.to_xarray()):
        fit = maxent.fit(samples, {"x": 0.1}, log_weights=weights)
        assert fit.multipliers == pytest.approx(right.multipliers)
        assert fit.average(table.lw) == pytest.approx(right.average(table.lw))
    with pytest.raises(lb.InputError, match="labels differ"):
        maxent.fit(mixed, {"x": 0.1}, log_weights=table.lw.set_axis(range(1, 13)))


def test_errors_and_positions_are_read_by_label():
    sigma = xr.DataArray([0.5, 0.01], {"observable": ["J2", "H"]})
    model = lb.correct(EIGHT, {"H": 0.1, "J2": 7}, sigma=sigma, samples=1000, seed=1)
    assert model.observed.errors == {"H": 0.01, "J2": 0.5}
    three = lb.PointVortices([1, 2, 3])
    start = lb.simulate(three, three.uniform(3, seed=1), duration=0).position[:, 0]
    turned = start.transpose("vortex", "member", "axis")
    np.testing.assert_array_equal(three.energy(turned), three.energy(start))


def test_angles_are_followed_through_their_period():
    pendulum = lb.System.hamiltonian(
        lambda x: x[:, 1] ** 2 / 2 - np.cos(x[:, 0]),
        prior=lambda rng, n: np.column_stack([rng.vonmises(0, 1, n), rng.standard_normal(n)]),
        periods=[2 * np.pi, 0],
    )
    run = lb.simulate(pendulum, [0.01, 0], duration=20, save_every=0.1)
    exact = 1e-4 * (1 - np.cos(1)) / 2
    assert stats.diffusivity(run).sel(lag=1) == pytest.approx(exact, rel=1e-3)
    assert stats.autocorrelation(run).sel(lag=1) == pytest.approx(np.cos(1), abs=1e-3)
    whirl = lb.simulate(pendulum, [0, 20], duration=5, dt=0.005, save_every=0.05, keep=[0])
    assert stats.diffusivity(whirl).sel(lag=1) == pytest.approx(20**2 / 2, rel=0.02)


@pytest.fixture(scope="module")
def run():
    model = lb.Model(EIGHT, lb.Observations({}), named(MULTIPLIERS[0]), 0)
    return model.simulate(members=16, duration=30, save_every=0.1, seed=1)


def test_times_in_single_precision_are_even(run):
    found = stats.autocorrelation(run.assign_coords(time=run.time.astype("f4")), max_lag=2)
    xr.testing.assert_allclose(found, stats.autocorrelation(run, max_lag=2))
    gap = run.drop_isel(time=7)
    with pytest.raises(lb.InputError, match="evenly"):
        stats.autocorrelation(gap.assign_coords(time=gap.time.astype("f4")))


def test_dates_get_a_stated_unit_or_a_refusal(run):
    dated = run.assign_coords(time=DATES[: run.sizes["time"]])
    assert stats.series_autocorrelation(dated.H).lag.units == "samples"
    with pytest.raises(lb.InputError, match="not dates"):
        stats.autocorrelation(dated)
    with pytest.raises(lb.InputError, match="not dates"):
        lb.RunningMean(DATES, {"H": X})


def test_masked_entries_inside_a_list_are_refused():
    rows = [np.ma.array([1.0, 1e20, 3.0], mask=[0, 1, 0])] * 2
    with pytest.raises(lb.InputError, match="masked"):
        stats.mean(rows)
    with pytest.raises(lb.InputError, match="masked"):
        maxent.fit(rows, [1, 2, 3])


def test_learn_refuses_a_mirror_image(run):
    with pytest.raises(lb.InputError, match="turn the other way"):
        lb.learn(EIGHT, run.assign(position=run.position * [1, 1, -1]), members=16, max_lag=1)
