"""Observed means are matched to observables by shape and by label, and NaN is not observed."""

import calendar

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from leastbias import diagnostics

MEAN = diagnostics.zonal_mean()
COORDS = {"depth": [55, 5], "lat": [-30.5, 0, 30.5]}
TRUTH = xr.DataArray([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]], COORDS)
STATE = xr.zeros_like(TRUTH).expand_dims(lon=4, axis=-1).copy()
SCRAMBLED = TRUTH.T[::-1]
SEASONS = ["DJF", "MAM", "JJA", "SON"]


def correction(observed, function=MEAN, **options):
    options = {"dt": 0.5, "duration": 150, "seed": 1, "limit": 50} | options
    return lb.OnlineCorrection({"T": function}, {"T": observed}, **options)


def matched(observed, state=STATE, function=MEAN, **options):
    online = correction(observed, function, **options)
    online.update(state, 0.0)
    return online.observed


def relaxed(online, x):
    """Run dx/dt = −x + push, whose mean is the push."""
    while not online.done:
        x = x + 0.5 * (online.update(x) - x)
    return x


def system(function=MEAN, start=STATE, **options):
    return lb.DrivenSystem(
        lambda x: -x,
        observables={"T": function},
        start=start + 1,
        dt=0.5,
        shape=start.shape,
        **options,
    )


@given(st.randoms(), st.lists(st.integers(1, 3), min_size=1, max_size=3))
def test_any_order_of_axes_and_coordinates_gives_the_same_pairing(random, shape):
    def shuffled(array):
        order = {dim: random.sample(range(n), n) for dim, n in array.sizes.items()}
        return array.isel(order).transpose(*random.sample(array.dims, array.ndim))

    kinds = [[0, 1, 2], [0.3, -7.1, 1e4], ["b", "a", "c"]]
    coords = {dim: random.choice(kinds)[:n] for dim, n in zip("pqr", shape, strict=False)}
    truth = xr.DataArray(1.0 + np.arange(np.prod(shape)).reshape(shape), coords)
    own = shuffled(truth)
    state, expected = own.expand_dims(lon=2, axis=-1), own.values.ravel().tolist()
    for observed in shuffled(truth), own.values:
        found = matched(observed, state, sigma={"T": shuffled(2 * truth)})
        assert found == {f"T[{k}]": value for k, value in enumerate(expected)}
        assert [found.errors[name] / 2 for name in found] == expected
        assert found.coordinates() == own.to_dataframe("T").reset_index()[list(own.dims)].to_dict(
            "list"
        )


def labelled_mean(x):
    return xr.DataArray(x.mean(-1), COORDS)


@pytest.mark.parametrize(
    ("observed", "state", "function"),
    [
        (SCRAMBLED, STATE.values, labelled_mean),
        (SCRAMBLED, STATE.to_dataset(name="a"), diagnostics.zonal_mean(field="a")),
        (SCRAMBLED, {"a": STATE.transpose("lon", ...)}, diagnostics.zonal_mean(-3, field="a")),
        (SCRAMBLED.rename(lat="latitude", depth="z"), STATE, MEAN),
        (SCRAMBLED.assign_coords(lat=SCRAMBLED.lat + 1e-6), STATE, MEAN),
        (SCRAMBLED.to_pandas(), STATE, MEAN),
        (SCRAMBLED.to_series(), STATE, MEAN),
        (TRUTH.to_series(), STATE.values, MEAN),
        (SCRAMBLED.assign_coords(lat=SCRAMBLED.lat.astype("f4")), STATE, MEAN),
        (SCRAMBLED.swap_dims(lat="y"), STATE.swap_dims(lat="y"), MEAN),
        (SCRAMBLED.expand_dims("time"), STATE, MEAN),
        (TRUTH, STATE.values, MEAN),
        (TRUTH, STATE, lambda x: x.mean(-1)),
        (TRUTH.values.ravel().tolist(), STATE, MEAN),
    ],
)
def test_labels_count_where_both_sides_have_them(observed, state, function):
    assert list(matched(observed, state, function).values()) == TRUTH.values.ravel().tolist()


def test_a_dataset_from_a_file_may_have_gaps_and_the_bounds_of_its_cells(tmp_path):
    stored = xr.Dataset({"T": SCRAMBLED.where(TRUTH < 0.6), "edges": (("lat", "side"), WET)})
    stored["lat"].attrs["bounds"] = "edges"
    stored.to_netcdf(tmp_path / "means.nc", encoding={"T": {"_FillValue": -999.0}})
    means = xr.load_dataset(tmp_path / "means.nc")
    online = lb.OnlineCorrection({"T": MEAN}, means, sigma=means, dt=1, duration=100)
    online.update(STATE)
    assert (
        online.observed["T"]
        == list(online.observed.errors.values())
        == TRUTH.values.flat[:5].tolist()
    )


@pytest.mark.parametrize("observed", [TRUTH, TRUTH.values])
@pytest.mark.parametrize("form", ["to_pandas", "to_series", "to_dataset", "to_dataframe"])
def test_errors_go_by_their_labels_in_any_form(observed, form):
    found = matched(observed, sigma=getattr(SCRAMBLED.rename("T"), form)())
    assert found.errors == found
    with pytest.raises(lb.InputError, match=r"sigma of T at depth=5, lat=30\.5 is NaN"):
        matched(observed, sigma=getattr(SCRAMBLED.where(TRUTH < 0.6).rename("T"), form)())


def test_a_function_that_expects_labels_is_told_that_it_gets_none():
    with pytest.raises(lb.InputError, match="gets the state's plain arrays"):
        matched(TRUTH, function=lambda x: x.mean("lon"))


def test_a_square_goes_by_the_names_of_its_axes():
    square = xr.DataArray([[1, 2], [3, 4]], dims=("depth", "lat"))
    assert matched(square.T, square.expand_dims(lon=2, axis=-1) + 0.0)["T"] == [1, 2, 3, 4]


def test_shells_go_by_their_own_labels_and_by_no_others():
    shells, x = diagnostics.spectrum(6), np.arange(6.0)
    own = xr.DataArray([1, 2, 3], {"k": shells.labels})
    assert matched(own[::-1], x, shells)["T"] == [1, 2, 3]
    assert matched(own.assign_coords(k=[1, 2, 3]), x, shells).spoken("T[2]") == "T at k=3"
    with pytest.raises(lb.InputError, match=r"0 to 1, which is not one of 0\.5 to 1\.5"):
        matched(own.assign_coords(k=["0 to 1", "1 to 2", "2 to 3"]), x, shells)


@pytest.mark.parametrize(
    ("observed", "function", "message"),
    [
        (TRUTH.values.T, MEAN, r"shape \(3, 2\), but the observable returns the shape \(2, 3\)"),
        (TRUTH[:, :2], MEAN, r"shape \(2, 2\) over \(depth, lat\), but .* \(2, 3\)"),
        ([0.1, 0.2], MEAN, r"shape \(2,\), but .* \(2, 3\)"),
        (TRUTH.assign_coords(lat=[-31, 0, 31]), MEAN, "-30.5, 0, 30.5; its own are -31, 0, 31"),
        (TRUTH[:, ::-1], lambda x: x.mean(-1), "in another order than the state"),
        (TRUTH[::-1].rename(depth="z"), lambda x: x.mean(-1), "in another order than the state"),
        (TRUTH * np.nan, MEAN, "nothing to fit"),
        (np.nan, MEAN, "nothing to fit"),
        (TRUTH * np.inf, MEAN, "must be finite"),
    ],
)
def test_what_cannot_be_matched_is_refused(observed, function, message):
    with pytest.raises(lb.InputError, match=message):
        matched(observed, function=function)
    with pytest.raises(lb.InputError, match=message):
        lb.correct(system(function), {"T": observed})


def test_a_transposed_sigma_is_refused():
    with pytest.raises(lb.InputError, match=r"shape \(3, 2\), not \(2, 3\)"):
        correction(TRUTH, sigma=TRUTH.values.T)


@pytest.mark.parametrize("steps", [0, 100])
def test_an_online_fit_keeps_its_labels_in_a_file(steps, tmp_path):
    online, x = correction(SCRAMBLED), STATE
    for _ in range(steps):
        x = x + 0.5 * (online.update(x) - x)
    online.save(tmp_path / "fit.nc")
    online = lb.load(tmp_path / "fit.nc", observables={"T": MEAN})
    xr.testing.assert_allclose(relaxed(online, x).mean("lon"), TRUTH, atol=0.005)
    assert list(online.multipliers) == [f"T[{k}]" for k in range(6)]
    online.history.to_netcdf(tmp_path / "history.nc")
    last = online.history.isel(observable=-1)
    assert (last.depth, last.lat, last.observed) == (5, 30.5, 0.6)
    legend = lb.plots.tuning(online).flat[0].get_legend()
    assert legend.get_texts()[0].get_text() == "T at depth=55, lat=-30.5"
    online.save(tmp_path / "fit.nc")
    with pytest.raises(lb.InputError, match="give the state as it was"):
        lb.load(tmp_path / "fit.nc", observables={"T": MEAN}).forcing(STATE[:, ::-1])


def test_errors_with_labels_wait_for_the_state_in_a_file_too(tmp_path):
    correction(TRUTH.values, sigma=SCRAMBLED).save(tmp_path / "fit.nc")
    online = lb.load(tmp_path / "fit.nc", observables={"T": MEAN})
    online.update(STATE)
    assert online.observed.errors == online.observed


@pytest.mark.parametrize(
    "observed",
    [
        {"T": [1, 2, np.nan]},
        {"T": np.ma.masked_array([1, 2, 1e20], [0, 0, 1])},
        {"T": xr.DataArray([1, 2, np.nan], dims="lat")},
        {"T[0]": 1, "T[1]": 2, "T[2]": np.nan},
        {"T[0]": 1, "T[1]": 2, "T[2]": np.ma.masked},
        {"T[0]": 1, "T[1]": 2},
    ],
)
def test_a_missing_mean_is_not_observed(observed):
    sigma = {"T[0]": 0.5} if len(observed) == 2 else [0.5, 0, np.nan]
    online = lb.OnlineCorrection({"T": MEAN}, observed, sigma=sigma, dt=1, duration=100)
    online.update(np.ones((3, 4)))
    assert (online.observed, online.observed.errors) == ({"T[0]": 1, "T[1]": 2}, {"T[0]": 0.5})


WET = np.array([[1.0], [0.0], [1.0]]) * np.ones(2)


def over_water(x):
    wet = WET if not hasattr(x, "new_tensor") else x.new_tensor(WET)
    with np.errstate(invalid="ignore"):
        return (x * wet).sum(-1) / wet.sum(-1)


def slopes_over_water(x):
    with np.errstate(invalid="ignore"):
        return np.eye(3)[..., None] * WET / WET.sum(-1)[:, None, None]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (diagnostics.zonal_mean(weights=WET), {}),
        (over_water, {}),
        (over_water, {"gradients": {"T": slopes_over_water}}),
        (over_water, {"backend": "jax"}),
        (over_water, {"backend": "torch"}),
    ],
)
def test_an_observable_may_be_nan_where_it_is_not_observed(function, options):
    x = relaxed(correction([1, np.nan, 2], function, **options), np.zeros((3, 2)))
    np.testing.assert_allclose(x, WET * [[1], [0], [2]], atol=0.02)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_correct_leaves_out_a_row_of_land(backend):
    coast = system(over_water, np.zeros((3, 2)), backend=backend)
    with pytest.raises(lb.InputError, match=r"T\[1\] is always NaN"):
        lb.correct(coast, {"T": [1, 0, 2]})
    model = lb.correct(coast, {"T": [1, np.nan, 2]}, seed=1)
    np.testing.assert_allclose(model.forcing(np.ones((3, 2))), WET * [[1], [0], [2]], atol=0.02)
    run = model.simulate(duration=5, members=2, seed=1)
    assert list(lb.observe(run)) == model.check(run).index.tolist() == ["T[0]", "T[2]"]


@pytest.mark.parametrize(("function", "start"), [(MEAN, STATE), ("own", STATE.values)])
def test_correct_matches_labels_and_says_where_a_run_misses(function, start, tmp_path):
    def own(x):
        return xr.DataArray(x.mean(-1), COORDS, ("member", *COORDS))

    section = system(own if function == "own" else function, start)
    lb.correct(section, {"T": SCRAMBLED}, seed=1).save(tmp_path / "model.nc")
    model = lb.load(tmp_path / "model.nc", system=section)
    np.testing.assert_allclose(model.forcing(STATE.values).mean(-1), TRUTH, atol=0.005)
    with pytest.warns(lb.SamplingWarning, match="T at depth=5, lat=30.5 is .* should be 0.6"):
        table = model.check(lb.simulate(section, STATE.values, duration=5))
    assert table.loc["T[5]", ["depth", "lat"]].tolist() == [5, 30.5]


def test_correct_says_where_a_mean_is_out_of_reach():
    with pytest.raises(lb.InfeasibleError, match="T at depth=5, lat=0"):
        squares = system(diagnostics.zonal_mean(power=2), STATE[1:, 1:2])
        lb.correct(squares, {"T": -TRUTH[1:, 1:2]}, seed=1, epsilon=0)


def months_of(year):
    """Return the month of each day, from 0."""
    days = xr.date_range("2001-01-01", periods=year, calendar=f"{year}_day", use_cftime=True)
    return np.array(days.month) - 1


MONTHS, NAMES = np.arange(1, 13), list(calendar.month_abbr)[1:]


@pytest.mark.parametrize("year", [360, 365])
@pytest.mark.parametrize(
    "coords",
    [
        {"month": MONTHS},
        {"month": NAMES},
        {"when": [name.upper() for name in calendar.month_name][1:]},
        {"time": pd.date_range("2001-01-01", periods=12, freq="ME")},
        {"time": xr.date_range("0001", periods=12, freq="MS", calendar="360_day", use_cftime=True)},
        {"time": MONTHS - 0.5},
        {"day": pd.date_range("2001", periods=12, freq="MS").day_of_year},
        {"season": SEASONS},
        {"season": [name.lower().encode() for name in SEASONS]},
        {"season": ["Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov"]},
    ],
)
def test_a_labelled_mean_forces_its_own_days_and_no_others(coords, year):
    ((dim, labels),) = coords.items()
    seasons = len(labels)
    part = months_of(year) if seasons == 12 else (months_of(year) + 1) % 12 // 3
    observed = xr.DataArray(np.arange(2.0 * seasons).reshape(2, -1), {"lat": [5, 0], **coords})
    function = diagnostics.seasonal(MEAN, year, seasons=seasons)
    online = correction(observed.T.roll({dim: 3}, True)[::-1], function, dt=1, duration=10 * year)
    online.update(np.ones((2, 3)), 0.0)
    assert online.observed["T"] == list(range(2 * seasons))
    windows = online._forms.functions.observables["T"].windows(np.arange(-year, 0.0))
    np.testing.assert_allclose(windows, np.eye(seasons)[part] * year / np.bincount(part), atol=1e-9)


def test_levels_that_count_to_twelve_are_no_months():
    means = xr.DataArray(np.arange(144.0).reshape(12, 12), {"level": MONTHS, "time": MONTHS})
    function = diagnostics.seasonal(MEAN, 12, seasons=12)
    assert matched(means.T[::-1], np.ones((12, 2)), function)["T"] == list(range(144))


def test_an_axis_of_time_is_the_seasons_wherever_it_stands():
    means = xr.DataArray([[1, 3], [2, 4]], dims=("time", "lat"))
    function = diagnostics.seasonal(MEAN, 12, seasons=2)
    assert matched(means, np.ones((2, 2)), function)["T"] == [1, 2, 3, 4]


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_a_label_gets_the_bounds_that_hold_it_or_is_refused(of_means, of_bounds):
    means = {SEASONS[k]: k for k in of_means}
    function = diagnostics.seasonal(MEAN, 12, bounds=[[3 * k - 0.9, 3 * k + 2] for k in of_bounds])
    if of_bounds in (of_means, [0, 1, 2, 3]):
        assert matched(means, np.ones(2), function)["T"] == of_bounds
    else:
        with pytest.raises(lb.InputError, match="not where the labels"):
            correction(means, function)


def free_means(forcing, parts, dt):
    """Return the plain means of the second year of dx/dt = 288 − x + push, without noise."""
    x, path = np.full(4, 288.0), []
    for t in dt * np.arange(2 * len(parts)):
        path.append(x.mean())
        x = x + dt * (288 - x + np.asarray(forcing(x, t)))
    return np.bincount(parts, path[len(parts) :]) / np.bincount(parts)


@pytest.mark.parametrize("kind", ["season", "month", "bounds"])
def test_an_online_fit_has_the_plain_means_of_its_parts_of_the_year(kind, tmp_path):
    months = np.arange(48) // 4
    parts = {"season": (months + 1) % 12 // 3, "month": months, "bounds": 1 * (months > 3)}[kind]
    means = 288 + np.bincount(parts, np.cos(np.pi * (np.arange(48) - 9) / 24)) / np.bincount(parts)
    options = {"bounds": [0, 8, 24]} if kind == "bounds" else {"seasons": len(means)}
    labels = {"season": SEASONS, "month": MONTHS}.get(kind)
    observed = means if labels is None else xr.DataArray(means, {kind: labels}).sortby(kind)
    function, x = diagnostics.seasonal(MEAN, 24, **options), np.full(4, 288.0)
    online, rng = correction(observed, function, duration=24 * 40), np.random.default_rng(1)
    for t in np.arange(0, 24 * 40, 0.5):
        x = x + 0.5 * (288 - x + online.update(x, t)) + 0.03 * rng.normal(size=4)
    online.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc", observables={"T": function})
    # Half a month's shift would miss by 0.25, and a season's cos² by 0.05.
    np.testing.assert_allclose(free_means(loaded.forcing, parts, 0.5), means, atol=0.025)


def test_correct_has_the_plain_means_of_labelled_seasons(tmp_path):
    def step(x, dt, rng):
        return x + dt * (288 - x) + 0.3 * rng.normal(size=x.shape)

    seasonal = {"T": diagnostics.seasonal(MEAN, 24)}
    quick = lb.DrivenSystem(step=step, observables=seasonal, start=np.full(4, 288.0), dt=0.5)
    means, parts = 288 + np.array([0.3, 0.1, -0.3, 0]), (np.arange(48) // 4 + 1) % 12 // 3
    observed = xr.DataArray(means, {"season": SEASONS}).sortby("season")
    lb.correct(quick, {"T": observed}, seed=1).save(tmp_path / "model.nc")
    model = lb.load(tmp_path / "model.nc", system=quick)
    np.testing.assert_allclose(free_means(model.forcing, parts, 0.5), means, atol=0.02)
    assert model.check(model.simulate(duration=96, save_every=2, members=64, seed=1)).verdict
    # The user's own system has other seasons, and still takes the forcing as it was fitted.
    runs = (
        lb.simulate(one, np.full(4, 288.0), duration=24, thermostat=model.thermostat(), seed=1)
        for one in (quick, model.system)
    )
    xr.testing.assert_equal(*(run["state"] for run in runs))


def test_weights_between_bounds_have_a_mean_of_one_for_any_step():
    function = diagnostics.seasonal(MEAN, 20, bounds=[[-1.23, 2], [2, 7.77]])
    assert (function.windows(np.array([-1.23, 2, 7.77, 21])) > 0).tolist() == [
        [True, False],
        [False, True],
        [False, False],
        [True, False],
    ]
    np.testing.assert_allclose(function.placed(None, 0.8).windows(np.arange(25) * 0.8).mean(0), 1)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ({"month": MONTHS}, "give seasons=12"),
        ({"month": [10, 11, 12, 13]}, "must be 1 to 12"),
        ({"season": ["DJF", "djf", "JJA", "SON"]}, "twice"),
        ({"time": [2.5, 7.5, 12.5, 17.5]}, "do not say where in the year"),
        ({"season": [4, 3, 2, 1]}, "do not say where in the year"),
        ({"season": ["autumn", "spring", "summer", "winter"]}, "do not say where in the year"),
    ],
)
def test_labels_that_do_not_place_the_seasons_are_refused(coords, message):
    observed = xr.DataArray(np.ones(len(*coords.values())), coords)
    with pytest.raises(lb.InputError, match=message):
        correction(observed, diagnostics.seasonal(MEAN, 20))


@pytest.mark.parametrize("bounds", [[0], [0, 5, 5], [[0, 21]], [[0, 1, 2]], [0, np.nan]])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(lb.InputError, match="bounds must"):
        diagnostics.seasonal(MEAN, 20, bounds=bounds)
