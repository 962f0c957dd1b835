"""Means in netCDF, or under numbers for labels, are read and can be fitted in every way."""

import importlib
import json

import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from leastbias import InputError, SamplingWarning, maxent, readers
from leastbias.cli import main

RNG = np.random.default_rng(0)
SERIES = xr.Dataset(
    {
        "e": ("time", RNG.normal(size=300)),
        "u": (("time", "lat"), RNG.normal(size=(300, 3))),
        "T": (("time", "lat", "lon"), RNG.normal(size=(300, 3, 2))),
    },
    {"lat": [-30.1, 0, 30.1], "lon": [0, 90]},
)
MEANS = xr.Dataset(
    {"e": 0.1, "u": ("lat", [0.1, 0.2, 0.3]), "T": (("lat", "lon"), np.eye(3, 2) / 5)},
    SERIES.coords,
)
VALUES = SERIES["u"].to_numpy()
CURVE = "# q I(q) error\n0.01 0.1 0.4\n0.02 0.2 0.4\n0.03 0.3 0.2\n"


@pytest.fixture
def netcdf(tmp_path):
    def save(data, name="means.nc", **options):
        data.to_netcdf(tmp_path / name, **options)
        return tmp_path / name

    return save


@pytest.fixture
def command(tmp_path, capsys):
    def weights(samples, means, *options):
        out = tmp_path / "weights.csv"
        words = ["fit", samples, means, "--out", out, "--overwrite", *options]
        assert not main(list(map(str, words))), capsys.readouterr().err
        return readers.read_samples(out)["weight"].to_numpy()

    return weights


def test_scalars_vectors_and_fields(netcdf):
    observed = readers.read_observations(netcdf(MEANS))
    assert (observed["e"], observed["u[2]"], observed["u"]) == (0.1, 0.3, [0.1, 0.2, 0.3])
    assert observed["T"] == [0.2, 0, 0, 0.2, 0, 0]
    assert len(observed) == 10


def test_a_lone_variable_keeps_its_name(netcdf):
    assert list(readers.read_samples(netcdf(SERIES[["u"]]), columns=["u[2]"])) == ["u[2]"]
    bare = SERIES[["u"]].drop_vars("lat")
    assert list(readers.read_samples(netcdf(bare))) == ["u[0]", "u[1]", "u[2]"]


@pytest.mark.parametrize(
    "change",
    [
        lambda means: means,
        lambda means: means.isel(lat=[2, 0, 1]).transpose("lon", "lat"),
        lambda means: means.assign_coords(lat=means.lat.astype("f4"), height=2.0),
        lambda means: means.isel(lat=[2, 0]).expand_dims(time=[15.0]),
        lambda means: means.assign(u=means.u.where(means.lat > 0)),
        lambda means: means[["u"]].isel(lat=slice(None, None, -1)),
    ],
)
def test_netcdf_means_are_met_where_they_lie(netcdf, command, change):
    means = change(MEANS)
    files = netcdf(SERIES.drop_vars("lon"), "samples.nc"), netcdf(means)
    observed = readers.read_observations(files[1])
    with pytest.warns(SamplingWarning, match="'lat' is left out"):
        table = readers.read_samples(files[0])
    for weights in command(*files), *(maxent.fit(x, observed).weights for x in (table, SERIES)):
        fitted = SERIES.weighted(xr.DataArray(weights, dims="time")).mean("time")
        for name, wanted in means.squeeze().items():
            near = fitted[name].reindex_like(wanted, method="nearest") if wanted.dims else fitted.e
            assert abs(near - wanted).max() < 1e-7


def test_means_on_another_grid_are_refused(netcdf):
    samples = netcdf(SERIES, "samples.nc")
    with pytest.raises(InputError, match="label 45"):
        readers.read_fit_input(samples, netcdf(MEANS.assign_coords(lat=[-30.1, 0, 45])))
    with pytest.raises(InputError, match=r"shape \(2,\), not \(3,\)"):
        readers.read_fit_input(samples, netcdf(MEANS[["u"]].drop_vars("lat").isel(lat=[0, 1])))


def test_errors_in_netcdf_and_what_is_no_mean(netcdf):
    means = MEANS[["e", "u"]].assign(
        e_sigma=0.5, du=("lat", [1, 2, 3]), edges=(("lat", "side"), np.ones((3, 2)))
    )
    means["lat"].attrs["bounds"] = "edges"
    means["u"].attrs["ancillary_variables"] = "du"
    means["du"].attrs["standard_name"] = "eastward_wind standard_error"
    observed = readers.read_observations(netcdf(means, format="NETCDF3_CLASSIC"))
    assert observed.errors == {"e": 0.5, "u[0]": 1, "u[1]": 2, "u[2]": 3}
    assert observed.keys() == observed.errors.keys()


def test_a_table_in_netcdf(netcdf):
    table = xr.Dataset({"value": ("k", [1, 2]), "sigma": ("k", [0.5, np.nan])}, {"k": ["H", "J2"]})
    observed = readers.read_observations(netcdf(table))
    assert (observed, observed.errors) == ({"H": 1, "J2": 2}, {"H": 0.5})


@pytest.mark.parametrize(
    "content",
    [
        CURVE,
        CURVE.removeprefix("# q I(q) error\n"),
        CURVE.replace("# q I(q) error", "Scattering curve\nq I dI"),
        CURVE[2:].replace(" ", ";").replace(".", ","),
        "q,error,I\n0.01,0.4,0.1\n0.02,0.4,0.2\n0.03,0.2,0.3\n",
        "q,value,sigma\n0.03,0.3,0.2\n0.01,0.1,0.4\n0.02,0.2,0.4\n",
        json.dumps({k / 100: {"value": k / 10, "sigma": 0.4 - k // 3 / 5} for k in (1, 2, 3)}),
    ],
)
def test_a_curve(saved, content):
    observed = readers.read_observations(saved(content))
    assert observed == {"0.01": 0.1, "0.02": 0.2, "0.03": 0.3}
    assert observed.errors == {"0.01": 0.4, "0.02": 0.4, "0.03": 0.2}


@pytest.mark.parametrize(
    "content",
    [
        "time,H,J2\n0,1,2\n1,2,3\n",
        "# H J2\n0.1 2\n0.2 3\n",
        "value,sigma\n0.1,0.01\n0.2,0.01\n",
        "0.3 1 2\n0.1 1 2\n0.2 1 2\n",
        "no,what,value,sigma\n1,H,0.1,0.01\n2,J2,4,0.1\n",
    ],
)
def test_other_numbers_are_no_labels(saved, content):
    with pytest.raises(InputError, match="line"):
        readers.read_observations(saved(content))


def test_numbered_means_find_their_columns(saved, netcdf, command, tmp_path):
    expected = maxent.fit(VALUES, [0.1, 0.2, 0.3], sigma=[0.4, 0.4, 0.2]).weights
    curve = saved(CURVE, "curve.dat")
    listed = saved("index,value,error\n3,0.3,0.2\n1,0.1,0.4\n2,0.2,0.4\n", "list.csv")
    np.savetxt(tmp_path / "bare.txt", VALUES)
    np.save(tmp_path / "bare.npy", VALUES)
    by_q = SERIES["u"].assign_coords(lat=[0.01, 0.02, 0.03])[:, ::-1]
    by_q.to_pandas().rename_axis("frame").to_csv(tmp_path / "headed.csv")
    for samples, means in [
        *(
            (tmp_path / name, means)
            for name in ("bare.txt", "bare.npy")
            for means in (curve, listed)
        ),
        (tmp_path / "headed.csv", curve),
        (netcdf(by_q), curve),
    ]:
        np.testing.assert_allclose(command(samples, means), expected, rtol=1e-6)
    for table, means in (by_q, curve), (readers.read_samples(tmp_path / "bare.txt"), listed):
        fit = maxent.fit(table, readers.read_observations(means))
        np.testing.assert_allclose(fit.weights, expected, rtol=1e-6)
    with pytest.raises(InputError, match="line 2: '3' is not one of"):
        readers.read_fit_input(tmp_path / "headed.csv", listed)
    exact = command(tmp_path / "bare.txt", curve, "--exact")
    np.testing.assert_allclose(exact @ VALUES, [0.1, 0.2, 0.3])


def online(observed, **options):
    fit = lb.OnlineCorrection({"u": lambda x: x}, observed, dt=1, duration=100, **options)
    fit.update(np.ones(3))
    return fit.observed


def test_a_model_takes_what_is_read_with_its_errors(saved, netcdf):
    means = {"u[0]": 0.1, "u[1]": 0.2, "u[2]": 0.3}
    errors = {"u[0]": 0.4, "u[1]": 0.4, "u[2]": 0.2}
    stored = MEANS[["u"]].assign(u_error=("lat", [0.4, 0.4, 0.2]))
    for path in netcdf(stored), saved(CURVE):
        observed = readers.read_observations(path)
        assert (online(observed), online(observed).errors) == (means, errors)
        assert online(observed, sigma=0).errors == {}
        assert online(observed, sigma={"u": 1}).errors == dict.fromkeys(means, 1)
    assert online(MEANS[["u"]], sigma={"u": stored["u_error"][::-1]}).errors == errors
    mixed = readers.read_observations(netcdf(stored.isel(lat=[1, 0, 2])))
    with pytest.raises(InputError, match="out of order"):
        online(mixed)


def test_correct_counts_the_errors_of_a_file(saved):
    observed = readers.read_observations(saved("observable,value,sigma\nj2,3,1\n"))
    system, options = lb.PointVortices([1, 1, -1, -1]), {"samples": 2000, "seed": 1}
    soft, exact = (lb.correct(system, observed, sigma=s, **options) for s in (None, 0))
    assert (soft.observed.errors, exact.observed.errors) == ({"J2": 1}, {})
    assert 0 < soft.multipliers["J2"] < exact.multipliers["J2"]


@pytest.mark.parametrize(
    ("samples", "means"),
    [
        ("a,b\n1,2\n2,3\n", "name,value\na,1\nb,2\nTotal,3\n"),
        ("f0 1 2\nf1 2 3\n", "# DATA=CS\na 1 0.1\nb 2 0.1\nTotal 3 0.2\n"),
        ("0.5 1 2\n0.2 2 3\n", "# DATA=CS\na 1 0.1\nb 2 0.1\nTotal 3 0.2\n"),
        ("1.5 2\n2.5 3\n", "index,value,error\n0,1,0.1\n1,2,0.1\nTotal,3,0.2\n"),
        ("1.5 2\n2.5 3\n", "# q I error\n0.1 1 0.1\n0.2 2 0.1\nTotal 3 0.2\n"),
    ],
)
def test_a_row_of_totals_is_named(saved, samples, means):
    with pytest.raises(InputError, match=r"line 4.*'Total'"):
        readers.read_fit_input(saved(samples, "samples"), saved(means))


def test_a_total_is_an_observable_where_there_is_one(saved):
    means = saved("name,value\na,1.5\nTotal,2.5\n")
    assert readers.read_fit_input(saved("a,Total\n1,2\n2,3\n", "s"), means).observed["Total"] == 2.5
    observed = readers.read_observations(means)
    for fit in (
        lambda: maxent.fit({"a": [1, 2]}, observed),
        lambda: lb.OnlineCorrection({"a": np.mean}, observed, dt=1, duration=100),
    ):
        with pytest.raises(InputError, match="'Total'"):
            fit()


def test_the_command_corrects_a_model_to_netcdf_means(saved, netcdf, capsys, monkeypatch):
    model = saved(
        "import leastbias as lb\n"
        "system = lb.DrivenSystem(lambda x: -x, observables={'u': lambda x: x}, start=[1, 1, 1], "
        "dt=0.1)\n",
        "relaxing.py",
    )
    monkeypatch.chdir(model.parent)
    monkeypatch.syspath_prepend(model.parent)
    options = ["--system", "relaxing:system", "--json", "--members", "2", "--seed", "1"]
    assert not main(["correct", str(netcdf(MEANS[["u"]])), *options])
    found = json.loads(capsys.readouterr().out)["simulated"]
    assert found == pytest.approx({"u[0]": 0.1, "u[1]": 0.2, "u[2]": 0.3}, abs=0.005)
    with pytest.raises(InputError, match=r"shape \(2,\).* returns the shape \(3,\)"):
        short = readers.read_observations(netcdf(MEANS[["u"]].isel(lat=[0, 1])))
        lb.correct(importlib.import_module("relaxing").system, short)
