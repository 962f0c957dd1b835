"""Statistics of runs, against direct sums and closed forms."""

import itertools
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from leastbias import InputError, stats
from leastbias._support import selection


def run_of(positions, times, circulations=None, numbers=None):
    count = positions.shape[2]
    coords = {
        "time": times,
        "vortex": np.arange(count) if numbers is None else numbers,
        "circulation": ("vortex", np.ones(count) if circulations is None else circulations),
    }
    return xr.Dataset({"position": (("member", "time", "vortex", "axis"), positions)}, coords)


def scattered(*shape):
    points = np.random.default_rng(0).standard_normal((*shape, 3))
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 4), st.integers(2, 17), st.integers(1, 4), st.sampled_from([1, 100, 10**6]))
def test_path_statistics_match_direct_sums_in_blocks_of_any_size(members, frames, count, block):
    x = scattered(members, frames, count)
    run = run_of(x, 3 + 0.25 * np.arange(frames))
    direct = np.transpose(
        [(x[:, k:] * x[:, : frames - k]).sum(axis=-1).mean(axis=(1, 2)) for k in range(frames)]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "BLOCK_VALUES", block)
        by_member, diffusivity = stats.autocorrelation(run, by_member=True), stats.diffusivity(run)
    np.testing.assert_allclose(by_member, direct, atol=1e-13)
    lags = 0.25 * np.arange(1, frames)
    np.testing.assert_allclose(diffusivity[1:], (1 - direct.mean(axis=0)[1:]) / (3 * lags))
    np.testing.assert_allclose(diffusivity["lag"][1:], lags)
    assert diffusivity[0] == 0


def test_diffusivity_keeps_its_digits_where_the_autocorrelation_rounds_to_one():
    times = 1e-9 * np.arange(1000)
    x = np.stack([np.cos(1 + times), np.sin(1 + times), 0 * times], axis=-1)
    found = stats.diffusivity(run_of(x[None, :, None], times))
    np.testing.assert_allclose(found, times / 6, rtol=1e-6)


def test_a_shorter_last_interval_is_dropped_and_max_lag_is_inclusive():
    run = run_of(scattered(2, 6, 2), [0, 0.1, 0.2, 0.1 * 3, 0.4, 0.43])
    whole = stats.autocorrelation(run)
    xr.testing.assert_allclose(whole, stats.autocorrelation(run.isel(time=slice(5))))
    xr.testing.assert_allclose(stats.autocorrelation(run, max_lag=0.3), whole[:4])


def test_vortices_are_numbered_as_in_the_whole_system():
    run = run_of(scattered(1, 6, 3), np.arange(6), numbers=[2, 5, 7])
    alone = stats.diffusivity(run.isel(vortex=1, member=0))
    xr.testing.assert_allclose(stats.diffusivity(run, vortices=[5]), alone)
    with pytest.raises(InputError, match="vortex 0 is not stored"):
        stats.diffusivity(run, vortices=[0])


def test_a_users_state_is_normalised():
    times = np.linspace(0, 5, 21)
    state = 3 * np.stack([np.cos(times), np.sin(times)], axis=-1)[None]
    run = xr.Dataset({"state": (("member", "time", "component"), state)}, {"time": times})
    np.testing.assert_allclose(stats.autocorrelation(run), np.cos(times), atol=1e-13)
    squares = 18 * (1 - np.cos(times[1:]))
    np.testing.assert_allclose(stats.diffusivity(run)[1:], squares / (4 * times[1:]))


def test_memory_stays_far_below_the_size_of_the_run(monkeypatch):
    run = run_of(scattered(20, 500, 20), np.arange(500))
    monkeypatch.setattr(selection, "BLOCK_VALUES", 10_000)
    tracemalloc.start()
    stats.diffusivity(run)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < run.nbytes / 4


@pytest.mark.parametrize("function", [stats.autocorrelation, stats.diffusivity])
def test_runs_without_even_dynamics_are_refused(function):
    run = run_of(scattered(1, 4, 2), np.arange(4))
    for bad, message in [
        (run.assign_attrs(kind="metropolis"), "no dynamics"),
        (run.assign_coords(time=[0, 1, 3, 4]), "rise evenly"),
        (run.isel(time=0), "at least 2 frames"),
        (run.where(run.time < 3), "finite"),
        (run.drop_vars("position"), "no variable 'position'"),
        (run["position"], "must be a Dataset"),
    ]:
        with pytest.raises(InputError, match=message):
            function(bad)
    with pytest.raises(InputError, match="below the saving interval"):
        function(run, max_lag=0.5)


def test_separations_match_a_loop_over_pairs(monkeypatch):
    monkeypatch.setattr(selection, "BLOCK_VALUES", 100)
    x, circulations = scattered(2, 3, 5), [1, -2, 0, 0.5, -1]
    run = run_of(x, np.arange(3), circulations)
    for found, sign in zip(stats.separations(run), (1, -1), strict=True):
        direct = [
            np.linalg.norm(frame[i] - frame[j])
            for frame in x.reshape(-1, 5, 3)
            for i, j in itertools.combinations(range(5), 2)
            if sign * circulations[i] * circulations[j] > 0
        ]
        np.testing.assert_allclose(found, direct)
    dipole = stats.separations(run, vortices=[0, 1])
    assert (dipole.like.size, dipole.opposite.size) == (0, 6)


def test_histogram_distance():
    a, b = np.random.default_rng(0).random((2, 1000)) ** [[1], [2]]
    counts = [np.histogram(sample, 7, (0, 1))[0] for sample in (a, b)]
    expected = np.abs(counts[0] - counts[1]).sum() / 2000
    assert stats.histogram_distance(a, b, bins=7, range=(0, 1)) == pytest.approx(expected)
    assert stats.histogram_distance([0, 0.1], [0.9, 1, 1]) == 1
    assert stats.histogram_distance([0, 1], [0, 0.99]) == 0
    assert stats.histogram_distance([3, 3], [3]) == 0
    assert stats.histogram_distance([0.5, 9], [0.5], range=(0, 1)) == 0.5
    with pytest.raises(InputError, match="b is empty"):
        stats.histogram_distance(a, [])
    with pytest.raises(InputError, match="low < high"):
        stats.histogram_distance(a, b, range=(1, 0))
