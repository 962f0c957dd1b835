"""A model's output as it comes. Each form must give the forcing that the plain mean does."""

import datetime

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from leastbias._methods.forcing.fields import blocks
from leastbias._methods.forcing.fields.units import are_alike
from support.field_models import BIAS, CLIMATE, COORDS, OBSERVED, Linear, field, finished, started

MEAN = field(CLIMATE + BIAS)
YEAR = {"segment": "1y", "dt": "1h"}
CALENDARS = ["360_day", "noleap", "all_leap", "standard", "julian", "proleptic_gregorian"]


def taken(means, observed=OBSERVED, **options):
    """Return the mean that a fit takes from some output, by the miss that it keeps."""
    fit = started(observed, **options)
    fit.update(means)
    kept = fit._fields["T"].arrays
    return (np.asarray(kept["observed"][:]) - np.asarray(kept["before"][:])).squeeze()


def series(calendar="noleap", every="MS", year=4, *, bounds=True, stamp=0.5):
    """Return a year of records as a file has them, with its monthly means and its mean."""
    dates = xr.date_range(
        f"{year:04}", f"{year + 1:04}", freq=every, calendar=calendar, use_cftime=True
    )
    clock = {"units": "hours since 0001-01-01", "calendar": calendar}
    edges = cftime.date2num(dates.to_numpy(), **clock).astype(float)
    widths, months = np.diff(edges), dates.month[:-1]
    values = MEAN["T"].to_numpy() + np.random.default_rng(year).normal(size=(len(widths), 3, 8))
    output = xr.Dataset(
        {"T": (("time", *COORDS), values, {"units": "K"})},
        {"time": ("time", edges[:-1] + stamp * widths, clock), **COORDS},
    )
    if bounds:
        output["time"].attrs["bounds"] = "edges"
        output["edges"] = ("time", "two"), np.column_stack([edges[:-1], edges[1:]])
    monthly = [np.average(values[months == k], 0, widths[months == k]) for k in range(1, 13)]
    return output, np.array(monthly), np.average(values, 0, widths)


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize(
    "form",
    [
        {"stamp": 1},
        {"every": "D", "stamp": 1},
        {"bounds": False},
        {"bounds": False, "stamp": 0},
        {"every": "D", "bounds": False, "stamp": 0},
    ],
    ids=str,
)
def test_records_are_weighted_by_their_time(calendar, form):
    output, monthly, mean = series(calendar, **form)
    np.testing.assert_allclose(taken(output, **YEAR), mean)
    np.testing.assert_allclose(taken(output, field([CLIMATE] * 12), **YEAR), monthly)


@pytest.mark.parametrize("calendar", ["360_day", "standard"])
@pytest.mark.parametrize("segment", [1, 12, "365.25d", datetime.timedelta(365)], ids=str)
def test_decoded_dates_and_any_unit_of_the_segment_serve(calendar, segment):
    output, _, mean = series(calendar, year=2004)
    options = {"segment": segment, "dt": 0.01 if segment in (1, 12) else "1h"}
    if calendar == "360_day" and segment not in (1, 12):
        with pytest.raises(lb.InputError, match="covers 360 d, which does not match"):
            taken(xr.decode_cf(output), **options)
    else:
        np.testing.assert_allclose(taken(xr.decode_cf(output), **options), mean)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_files_may_split_a_segment_by_time_and_by_field(kind, tmp_path):
    output, monthly, mean = series()
    paths = [tmp_path / f"{k}.nc" for k in range(13)]
    for k in range(12):  # each with its own origin of time
        month = output.isel(time=[k])
        month = month.assign(edges=month["edges"] - 24 * k, time=month["time"] - 24 * k)
        month["time"].attrs = output["time"].attrs | {"units": f"hours since 0001-01-{k + 1:02}"}
        month.to_netcdf(paths[(5 * k) % 12], format=kind)
    output.rename(T="S").to_netcdf(paths[12], format=kind)
    observed = OBSERVED.assign(S=OBSERVED["T"])
    np.testing.assert_allclose(taken(paths, observed, **YEAR), mean)
    np.testing.assert_allclose(taken(paths, field([CLIMATE] * 12), **YEAR), monthly)


def test_an_observed_cycle_may_have_dates():
    output, monthly, _ = series(stamp=1)
    shifted = output.isel(time=np.roll(np.arange(12), 3))
    np.testing.assert_allclose(started(shifted).forcing["T_target"], monthly)
    with pytest.raises(lb.InputError, match="365 records along time"):
        started(series(every="D")[0])


@pytest.mark.parametrize(
    ("times", "units"),
    [
        (np.arange(12) + 0.5, "months since 1955-01-01 00:00:00"),
        ((np.arange(12) + 0.5) / 12 + 3, "years since 1955-01-01"),
        (np.arange(12) * 30.4 + 15, "days since 0000-01-01"),
        (np.arange(12) * 30.4 + 15, "days since 0001-01-01"),
    ],
)
def test_months_may_have_dates_that_cf_frowns_on(times, units, tmp_path):
    cycle = field(np.random.default_rng(0).normal(size=(12, 24)))
    dated = cycle.rename(month="time").assign_coords(time=("time", times, {"units": units}))
    paths = [tmp_path / f"{k}.nc" for k in range(12)]
    for k, path in enumerate(paths):
        dated.isel(time=[k]).to_netcdf(path)
    np.testing.assert_allclose(taken(2 * dated.drop_attrs(deep=False), paths[::-1]), 2 * cycle["T"])


def test_records_that_are_stamped_with_their_end_may_have_lost_their_bounds():
    output, monthly, _ = series(stamp=1)
    for lost in output[["T"]], xr.decode_cf(output)["T"]:
        np.testing.assert_allclose(taken(lost, field([CLIMATE] * 12)), monthly)
        np.testing.assert_allclose(started(lost).forcing["T_target"], monthly)


def test_a_year_that_is_run_again_does_not_count_twice():
    fit = started()
    for year in 4, 5:
        fit.update(series(year=year)[0])
    again = series(year=4)[0]
    with pytest.warns(UserWarning, match="had these means before"):
        fit.update(again.assign(T=again["T"] + 1e-3))
    assert fit.history.sizes["segment"] == 2


def test_only_the_very_variable_that_is_an_option_is_no_field():
    observed = OBSERVED.assign(S=OBSERVED["T"], error=0 * OBSERVED["T"])
    fit = started(observed, weights=observed["T"].notnull(), sigma={"S": observed["error"]})
    assert fit.history["field"].values.tolist() == ["T", "S"]


def test_the_models_time_may_have_the_name_of_an_observed_field():
    output, _, mean = series()
    output = output.rename(T="THETA").rename(time="T")
    np.testing.assert_allclose(taken(output, names={"T": "THETA"}), mean)


@given(st.permutations(range(8)), st.permutations(range(3)), st.booleans())
def test_fields_are_aligned_by_name_and_coordinate(lats, depths, is_transposed):
    output = MEAN.isel(lat=lats, depth=depths).assign_coords(lat=lambda d: d.lat.astype("f4"))
    np.testing.assert_allclose(taken(output.transpose() if is_transposed else output), MEAN["T"])


def test_longitudes_may_start_anywhere():
    east = {"lat": ("lat", np.arange(0.0, 360, 45), {"units": "degrees_east"})}
    output = MEAN.assign_coords(east).assign_coords(lat=lambda d: (d.lat + 180) % 360 - 180)
    np.testing.assert_allclose(taken(output.sortby("lat"), OBSERVED.assign_coords(east)), MEAN["T"])


@pytest.mark.parametrize("cut", [{"depth": 0}, {"depth": [0]}, {"lat": 1}], ids=str)
def test_a_single_level_or_section_must_be_the_observed_one(cut, tmp_path):
    (dim,) = cut
    observed = OBSERVED.isel({dim: 2}).assign_coords(member=1)
    started(observed, weights=OBSERVED["T"].isel(cut)).save(tmp_path / "fit.nc")
    fit = lb.load(tmp_path / "fit.nc")
    with pytest.raises(lb.InputError, match=f"its {dim} has {MEAN.isel(cut)[dim].item()} where"):
        fit.update(MEAN.isel(cut))
    same = MEAN.isel({dim: 2})
    for means in same.drop_vars(dim), same.assign_coords({dim: same[dim] + 1e-3, "member": 2}):
        np.testing.assert_allclose(taken(means, observed), same["T"])


def test_fields_and_dimensions_may_have_other_names_and_their_own_grids():
    wind = xr.DataArray([1.0, 2.0], {"edge": [0, 1]})
    output = MEAN.rename(T="theta", lat="y").assign(T=7.0, u=wind).expand_dims("member")
    found = taken(output, OBSERVED.assign(u=wind), names={"T": "theta", "lat": "y"})
    np.testing.assert_allclose(found, MEAN["T"])


@pytest.mark.parametrize("fill", [np.nan, 1e20, -1e34, 9.96921e36, -999.0, "declared", "weight"])
@pytest.mark.filterwarnings("ignore:the model has no T in 3 observed")
def test_land_gets_no_forcing(fill):
    is_sea = OBSERVED.lat != 70

    def with_land(data):
        value = {"declared": -7.0, "weight": 0.0}.get(fill, fill)
        filled = data["T"].where(is_sea, value).astype("f4")
        return filled.assign_attrs({"_FillValue": -7.0} if fill == "declared" else {}).to_dataset()

    weights = 1.0 * is_sea if fill == "weight" else None
    for observed in with_land(OBSERVED), OBSERVED:  # an atlas may have values over the model's land
        model, fit = Linear(), started(observed, weights=weights, segments=8)
        while not fit.done:
            forcing = fit.forcing
            assert np.isfinite(forcing.to_dataarray()).all()
            assert not forcing[["T_tendency", "T_rate"]].sel(lat=70).to_dataarray().any()
            fit.update(with_land(model.mean(forcing)))
        expected = -12 * field(BIAS)["T"].where(is_sea, 0)
        np.testing.assert_allclose(fit.forcing["T_tendency"], expected, rtol=0.01)


def spoiled(value):
    output = series(year=5)[0]
    output["T"][-1, 1, 2] = value
    return output


@pytest.mark.parametrize(
    ("means", "message"),
    [
        (spoiled(np.nan), "blew up: its 'T' is nan at depth 100, lat -30"),
        (spoiled(np.inf), "blew up"),
        (spoiled(25_000), "blew up"),
        (0 * MEAN, "blew up: the error"),
        (series(year=5, bounds=False)[0].isel(time=[3]), "1 records.* 12"),
        ([series(year=5)[0].isel(time=slice(11)), series(year=8)[0].isel(time=[11])], "gaps"),
        (series(year=5, bounds=False, stamp=1)[0], "from 1 February on"),
        (series(year=5)[0].isel(time=slice(11)), "covers 334 d.* 1 y"),
        (series(year=5, bounds=False)[0].drop_isel(time=5), "covers 335 d"),
        (series(every="D")[0].isel(time=slice(355)), "covers 355 d"),
        (series(year=5)[0].isel(time=0), "covers 31 d"),
        (series(year=5)[0].isel(time=slice(0)), "no record"),
        ([series(year=5)[0], series(year=6)[0]], "covers 730 d"),
        ([series(year=5)[0].isel(time=slice(6))] * 2, "overlap"),
        ([series(year=5)[0].isel(time=[0]), series("360_day")[0]], "calendar"),
        ([MEAN, MEAN], "no times"),
        (MEAN.isel(lat=slice(7)), r"\(depth: 3, lat: 7\).*\(depth: 3, lat: 8\)"),
        (MEAN.rename(lat="y"), "y: 8.*lat: 8.*names="),
        (MEAN.expand_dims(member=2), "member: 2"),
        (MEAN.assign_coords(lat=MEAN.lat + 1), "lat has -69.0 where .* has -70.0"),
        (field(CLIMATE, units="degC"), "'degC'.*'K'"),
        (MEAN.rename(T="temp"), "have temp.*names="),
        (MEAN["T"].to_numpy(), "Dataset or a netCDF file, not ndarray"),
        ("nowhere.nc", "cannot read nowhere.nc"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_means_are_refused_and_change_nothing(means, message):
    fit = started(**YEAR)
    fit.update(series()[0])
    forcing, history = fit.forcing, fit.history
    with pytest.raises(lb.InputError, match=message):
        fit.update(means)
    xr.testing.assert_identical(fit.forcing, forcing)
    xr.testing.assert_identical(fit.history, history)


@pytest.mark.parametrize("means", [MEAN * np.nan, MEAN * 1e12, spoiled(np.nan)])
def test_a_first_segment_that_blew_up_is_not_taken_for_land(means):
    with pytest.raises(lb.InputError, match="blew up"):
        started(**YEAR).update(means)


def test_records_without_dates_are_held_to_the_segment():
    days = series("360_day", "D", bounds=False)[0]
    timed, counted = days.assign_coords(time=np.arange(360) + 720.5), days.drop_vars("time")
    for whole in timed, counted:
        fit = started(segment=360, dt=1)
        fit.update(whole)
        with pytest.raises(lb.InputError, match="180"):
            fit.update(whole.isel(time=slice(180)))
    with pytest.raises(lb.InputError, match="no usual unit"):
        started(segment=360, dt=1).update(days.isel(time=slice(180)))


def test_a_classic_file_that_is_cut_short_is_refused(tmp_path):
    series(every="D")[0].to_netcdf(path := tmp_path / "means.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(lb.InputError, match="cut short"):
        started(**YEAR).update(path)


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("degC", "degrees_Celsius", True),
        ("°C", "deg C", True),
        ("K", "Kelvin", True),
        ("m/s", "m s**-1", True),
        ("meter second-1", "meters per second", True),
        ("psu", "1e-3", True),
        ("kg/kg", "1", True),
        ("K", None, True),
        ("1", "PSU", True),
        ("gram/kilogram", "PSS-78", True),
        ("kg/(m2 s)", "kg m-2 s-1", True),
        ("K", "degC", False),
        ("m/s", "cm/s", False),
        ("m s-1", "m s-2", False),
        ("Pa", "hPa", False),
        ("g/kg", "kg/kg", False),
    ],
)
def test_units_are_compared_by_meaning(first, second, alike):
    assert are_alike(first, second) == alike


@pytest.mark.parametrize("given_twice", [0, 3, 6, 7])
def test_the_same_means_do_not_count_twice(given_twice):
    model, fit = Linear(noise=1.0), started(segments=8)
    for segment in range(8):
        fit.update(means := model.mean(fit.forcing))
        if segment == given_twice:
            with pytest.warns(UserWarning, match="had these means before"):
                fit.update(means.copy(deep=True).transpose())
            forcing = fit.forcing
            with pytest.warns(UserWarning, match="had these means before"):
                fit.update(means)
    usual = finished(started(segments=8), Linear(noise=1.0).mean)
    xr.testing.assert_identical(fit.history, usual.history)
    assert forcing.segment == given_twice + 2


@pytest.mark.filterwarnings("ignore:the fit has had")
def test_a_steady_model_finishes_unless_it_ignores_the_forcing():
    assert finished(started(), lambda forcing: OBSERVED.copy()).check().verdict
    assert finished(started(sigma=2), lambda forcing: MEAN.copy()).check().verdict
    with pytest.raises(lb.InputError, match="does the model add the forcing"):
        finished(started(), lambda forcing: MEAN.copy())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"form": "tendency", "sigma": 0.1, "region": {"lat": (-40, 90)}}]
)
@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_a_saved_fit_carries_on_to_the_same_bits(options, lazy, tmp_path):
    def run(model, forcing):
        return (mean := model.mean(forcing)).assign(u=mean["T"].isel(depth=0, drop=True) ** 2)

    model, fit = Linear(noise=1.0), started(segments=6, **options)
    while not fit.done:
        fit.save(tmp_path / "fit.nc")
        fit = lb.load(tmp_path / "fit.nc", lazy=lazy)
        fit.update(run(model, fit.forcing))
    model = Linear(noise=1.0)
    usual = finished(started(segments=6, **options), lambda forcing: run(model, forcing))
    xr.testing.assert_identical(fit.forcing.compute(), usual.forcing)
    assert fit.check().equals(usual.check())
    with pytest.raises(lb.InputError, match="not an earlier checkpoint"):
        started().save(tmp_path / "fit.nc")


@pytest.mark.filterwarnings("ignore::leastbias.SamplingWarning")
def test_dask_arrays_stay_lazy_and_blocks_change_nothing(tmp_path, monkeypatch):
    observed, options = field([CLIMATE] * 12), {"segments": 6, "weights": OBSERVED["T"] + 1}
    usual, model = finished(started(observed, **options), Linear("ocean").months), Linear("ocean")
    monkeypatch.setattr(blocks.indices, "__kwdefaults__", {"size": 36})

    def run(forcing):
        assert all(variable.chunks for variable in forcing.data_vars.values())
        model.months(forcing).to_netcdf(tmp_path / "means.nc")  # over the last segment's
        with xr.open_dataset(tmp_path / "means.nc", chunks={"month": 5, "lat": 3}) as means:
            fit.update(means)

    fit = started(observed.chunk(depth=2), **options)
    while not fit.done:
        run(fit.forcing)
    xr.testing.assert_allclose(fit.forcing, usual.forcing, rtol=1e-9)
    xr.testing.assert_allclose(fit.check().maps, usual.check().maps, atol=1e-9)


def test_a_fit_keeps_its_own_copy_of_the_observed_field():
    fit = started(observed := OBSERVED.copy(deep=True))
    observed["T"][:] = 0
    fit.forcing["T_target"][:] = 0
    xr.testing.assert_equal(fit.forcing["T_target"], OBSERVED["T"])
