"""What a sweep makes of its points' results."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from leastbias import _core
from leastbias._support import provenance


@pytest.fixture
def sweep(tmp_path):
    """Sweep over k, and check that the stored points and sweep.nc give the same again."""

    def run(function, values):
        result = lb.sweep(function, {"k": values}, out=tmp_path, executor="serial")
        again = lb.sweep(function, {"k": values}, out=tmp_path, executor="serial")
        xr.testing.assert_identical(again, result)
        xr.testing.assert_equal(lb.load(tmp_path / "sweep.nc"), result)
        return result

    return run


def test_names_that_netcdf_cannot_hold_are_kept(sweep):
    result = sweep(lambda k: {"<H>": k, "dH/dt": [k, 2 * k], 7: np.float16(0.5)}, [1, 2])
    assert result["<H>"].values.tolist() == [1, 2]
    assert result["dH/dt"].sel({"dH/dt_0": 1}).values.tolist() == [2, 4]
    assert result["7"].values.tolist() == [0.5, 0.5]


def test_a_result_that_no_file_can_hold_costs_only_its_own_point(sweep):
    with pytest.warns(lb.SamplingWarning, match="k=2: .*netCDF cannot hold"):
        assert sweep(lambda k: "a\udcff"[:k], [1, 2])["value"].values.tolist() == ["a", ""]


def test_lags_that_differ_by_rounding_are_one_lag(sweep):
    def correlation(k):
        vortices = lb.PointVortices([1, -1, 0.5])
        run = lb.simulate(vortices, vortices.uniform(1, seed=1), duration=3, dt=k, save_every=0.1)
        return lb.stats.autocorrelation(run)

    result = sweep(correlation, [0.1, 0.02, 0.01, 0.004])
    assert result.sizes["lag"] == 31
    assert result.autocorrelation.notnull().all()
    assert 0.3 in result.lag


@given(
    st.lists(st.tuples(st.sampled_from([1, 3, 5, 25]), st.sets(st.integers(-40, 40))), min_size=2),
    st.sampled_from([1e-20, 0.1, 7e9]),
)
def test_axes_line_up_as_they_would_in_exact_arithmetic(cases, unit):
    from leastbias._workflows.sweep._axes import line_up

    whole = [np.array(list(steps), int) for _, steps in cases]
    axes = {k: (whole[k] * parts) * (unit / parts) for k, (parts, _) in enumerate(cases)}
    labels, places = line_up("x", axes)
    assert len(labels) == len(set(np.concatenate(whole)))
    for k, axis in axes.items():
        np.testing.assert_allclose(labels[places.get(k, ...)], axis, rtol=1e-14)


@pytest.mark.parametrize(
    ("axes", "size"),
    [
        ([[1e-15, 2e-15, 1], [1.5e-15, 2e-15, 1]], 4),
        ([[1e-15], [2e-15], [1.0]], 3),
        ([[1.7e9], [1.7e9 + 0.01]], 2),
        ([np.float32([0.1, 0.2]), [0.1, 0.2, 0.3]], 3),
        ([["b", "a"], ["c", "a"]], 3),
    ],
)
def test_labels_are_merged_only_where_rounding_explains_them(sweep, axes, size):
    result = sweep(lambda k: pd.Series(1.0, axes[k]), range(len(axes)))
    assert result.sizes["index"] == size
    assert result["value"].sum("index").values.tolist() == list(map(len, axes))


def test_results_of_different_forms_are_padded(sweep):
    def ragged(k):
        if k == 0:
            return {"x": -1, "flag": True}
        return xr.Dataset({"x": ("n", np.arange(k)), "note": "ab"[:k]}, {"same": 5, "own": k})

    result = sweep(ragged, [0, 1, 2])
    np.testing.assert_array_equal(result.x, [[-1, -1], [0, np.nan], [0, 1]])
    np.testing.assert_array_equal(result.flag, [1, np.nan, np.nan])
    np.testing.assert_array_equal(result.own, [np.nan, 1, 2])
    assert result.note.values.tolist() == ["", "a", "ab"]


def test_a_coordinate_that_all_points_share_is_kept_beside_a_failed_point(sweep):
    with pytest.warns(lb.SamplingWarning, match="failed"):
        result = sweep(lambda k: xr.Dataset({"x": 1 / k}, {"n": 5}), [0, 1, 2])
    assert (result.n.dims, result.n.dtype.kind) == ((), "i")


def test_a_masked_or_reused_array_is_taken_as_it_was_returned(tmp_path):
    buffer = np.zeros(2)

    def fill(k):
        buffer[:] = k
        return {"x": buffer, "y": np.ma.array([k, 99], mask=[False, True])}

    result = lb.sweep(fill, {"k": [1, 2]}, out=tmp_path, executor="serial")
    np.testing.assert_array_equal(result.x, [[1, 1], [2, 2]])
    np.testing.assert_array_equal(result.y, [[1, np.nan], [2, np.nan]])


@pytest.mark.parametrize("big", [2**62 + 1, -(2**62) - 1, 2**63 + 1])
@pytest.mark.parametrize("gap", [lambda: 1 / 0, lambda: np.nan], ids=["failed", "NaN"])
def test_large_whole_numbers_stay_exact_beside_a_gap(sweep, big, gap):
    with pytest.warns(lb.SamplingWarning) as caught:
        values = sweep(lambda k: [big, 3][k] if k < 2 else gap(), [0, 1, 2])["value"]
    assert values.values[:2].tolist() == [big, 3]
    assert values[2] == values.gap_value
    assert f"its gaps hold {values.gap_value}" in str(caught[0].message)


def test_rounding_that_cannot_be_avoided_is_reported(sweep):
    with pytest.warns(lb.SamplingWarning, match="rounded"):
        sweep(lambda k: [2**62 + 1, 0.5][k], [0, 1])


def test_grid_values_that_are_no_numbers_of_a_file_become_text(sweep):
    assert sweep(lambda k: k % 7, [1, 2**70]).k.values.tolist() == ["1", str(2**70)]
    labels = sweep(lambda k: k(), [lambda: 1, lambda: 2]).k.values.tolist()
    assert labels == ["<lambda> #0", "<lambda> #1"]


def test_a_function_can_take_a_generator(sweep):
    result = sweep(lambda k, rng: rng.random(), [1, 2])
    expected = [np.random.default_rng(seed).random() for seed in result["seed"].values]
    assert result["value"].values.tolist() == expected
    assert sweep(lambda k, rng=7: rng, [1])["value"] == 7
    with pytest.raises(lb.LeastBiasError, match="take a parameter `rng`"):
        sweep(lambda k, seed: np.random.RandomState(seed).rand(), [1])


def become_another_installation():
    os.environ["LEASTBIAS_ISA"] = "baseline"
    provenance.__version__ = "9.9"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_files_name_the_version_and_instruction_set_of_the_workers(tmp_path):
    def function(k):
        return k

    fork = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(1, fork, become_another_installation) as pool:
        result = lb.sweep(function, {"k": [1]}, out=tmp_path, executor=pool)
    for made in (result, lb.load(next((tmp_path / "points").iterdir()))):
        assert (made.leastbias_version, made.instruction_set) == ("9.9", "baseline")
    both = lb.sweep(function, {"k": [1, 2]}, out=tmp_path, executor="serial")
    assert both.leastbias_version == f"9.9, {lb.__version__}"
    assert set(both.instruction_set.split(", ")) == {"baseline", _core.instruction_set()}
