"""Positions and paths of vortices, with their units, ids and circulations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import leastbias as lb
from leastbias import InputError, SamplingWarning, readers
from leastbias.cli import main
from support.twin import moments

GAMMA = np.array([1.0, 1, -1, -1])
THETA, PHI = np.array([0.4, 1.3, 1.9, 2.7]), np.array([0.2, 2.2, 3.9, 5.1])
POINTS = np.c_[np.sin(THETA) * np.cos(PHI), np.sin(THETA) * np.sin(PHI), np.cos(THETA)]
XYZ, LATITUDE = dict(zip("xyz", POINTS.T, strict=True)), np.pi / 2 - THETA
SHUFFLED = [2, 0, 3, 1]


def table(columns, rows=slice(None)):
    return pd.DataFrame(columns).iloc[rows].to_csv(index=False)


RADIANS = table({"lat": LATITUDE, "lon": PHI})
FORMS = {
    "ids": table({"vortex": range(4), **XYZ}, SHUFFLED),
    "ids from 1": table({**XYZ, "ID": range(1, 5)}, SHUFFLED),
    "ids in names": table({"vortex": ["v8", "v9", "v10", "v11"], **XYZ}, SHUFFLED),
    "radians in brackets": table({"lat (rad)": LATITUDE, "lon [radians]": PHI}),
    "radians as a suffix": table({"lat_rad": LATITUDE, "lon_rad": PHI}),
    "radians in a row": RADIANS.replace("\n", "\nrad,rad\n", 1),
    "radians in a comment": f"# Angles are in radians.\n{RADIANS}",
    "radians, spaced": RADIANS.replace(",", " ").replace("lat lon", "lat (rad) lon (rad)"),
    "mixed units": table({"lat (deg)": np.degrees(LATITUDE), "lon (rad)": PHI}),
    "theta and phi": table({"theta": THETA, "phi": PHI, "gamma": GAMMA}),
    "colatitude in degrees": table({"lon": np.degrees(PHI), "colatitude (°)": np.degrees(THETA)}),
    "one time": table({"time": 5, "vortex": range(4), **XYZ}, SHUFFLED),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_positions(saved, form):
    np.testing.assert_allclose(readers.read_positions(saved(FORMS[form])), POINTS, atol=1e-15)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (RADIANS, "read as degrees, but all are small enough to be radians"),
        (table({"theta": np.degrees(THETA), "phi": np.degrees(PHI)}), "read as degrees"),
        (table({**XYZ, "radius": 0.1}), "'radius' are not used"),
        (table(dict(zip("cba", POINTS.T, strict=True))), "c, b, a are taken for x, y and z"),
        (table({"vortex": list("badc"), **XYZ}), "order in which they first appear"),
        (pd.DataFrame(XYZ).iloc[SHUFFLED].to_csv(), "columns 1 are not used"),
    ],
    ids=lambda text: text[:16],
)
def test_a_guess_is_a_warning(saved, content, warning):
    with pytest.warns(SamplingWarning, match=warning):
        readers.read_positions(saved(content))


def test_circulations_follow_their_vortices_and_are_checked(saved):
    path = saved(table({"vortex": range(4), **XYZ, "circulation": GAMMA}, SHUFFLED))
    assert readers.read_vortices(path)[1].tolist() == GAMMA.tolist()
    assert readers.parse_vortices(str(path)).tolist() == GAMMA.tolist()
    np.testing.assert_array_equal(readers.read_vortices(path, GAMMA)[0], POINTS)
    with pytest.raises(InputError, match=r"line 5: .*circulation 1, but -1 is given"):
        readers.read_vortices(path, [1, -1, 1, -1])
    with pytest.raises(InputError, match="4 vortices, but 2 circulations"):
        readers.read_vortices(path, [1, -1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table({"vortex": [0, 1, 1, 2], **XYZ}), "line 4.*vortex 1 is listed twice"),
        (table({"time": [0, 0, 0, 1], **XYZ}), "time 1 has 1 vortices, but time 0 has 3"),
        (table({"time": [0, 0, 1, 1], "vortex": [0, 1, 0, 2], **XYZ}), "line 5.*not those of"),
        (table({"member": [0, 0, 1, 1], "time": [0, 1, 0, 2], **XYZ}), "member 0 at time 2 has no"),
        (table({"t": [0, 0, 1, 1], "gamma": [1, 1, 1, 2], **XYZ}), "line 5.*cannot change"),
        (table({"time": ["2024-01-01"] * 2 + ["2024-01-02"] * 2, **XYZ}), "dates"),
        (table({"theta": LATITUDE, "phi": PHI}), "a colatitude lies between 0 and"),
        (table({"lat (grad)": LATITUDE, "lon (grad)": PHI}), "is in grad"),
        (table({"phi": LATITUDE, "lambda": PHI, "gamma": GAMMA}), "needs a header"),
    ],
    ids=lambda text: text[:16],
)
def test_faults_in_paths(saved, content, message):
    with pytest.raises(InputError, match=message):
        readers.read_paths(saved(content))


@pytest.fixture(scope="module")
def run():
    system = lb.PointVortices(GAMMA)
    return lb.simulate(system, system.uniform(3, seed=1), duration=3, save_every=0.1, seed=1)


def long_table(run):
    frame = run.position.to_series().unstack("axis").reset_index()
    return frame.sample(frac=1, random_state=0)


def bare(run):
    return xr.DataArray(run.position.values, {"time": run.time.values}, run.position.dims)


def angles(run):
    x, y, z = np.moveaxis(run.position.values, -1, 0)
    dims, unit = ("ensemble", "t", "particle"), {"units": "radians"}
    variables = {"lat": (dims, np.arcsin(z), unit), "lon": (dims, np.arctan2(y, x), unit)}
    return xr.Dataset(variables, {"t": run.time.values})


WRITERS = {
    "long table": lambda run, file: long_table(run).to_csv(file, index=False),
    "netCDF": lambda run, file: bare(run).to_netcdf(file),
    "netCDF, transposed": lambda run, file: (
        bare(run).assign_coords(axis=list("xyz")).isel(axis=[2, 0, 1]).T.to_netcdf(file)
    ),
    "netCDF, single precision": lambda run, file: (
        bare(run).assign_coords(time=run.time.values.astype("f4")).to_netcdf(file)
    ),
    "netCDF, angles": lambda run, file: angles(run).to_netcdf(file),
    "npz": lambda run, file: np.savez(file, positions=run.position.values, t=run.time.values),
}


@pytest.mark.parametrize("form", WRITERS)
def test_forms_of_paths(run, tmp_path, form):
    WRITERS[form](run, path := tmp_path / "paths.npz")
    paths = readers.read_paths(path, GAMMA)
    np.testing.assert_allclose(paths.position, run.position, atol=1e-12)
    np.testing.assert_allclose(paths.time, run.time, atol=1e-12)
    assert paths.circulation.values.tolist() == GAMMA.tolist()
    with pytest.raises(InputError, match="holds paths, at 31 times"):
        readers.read_positions(path)


def test_the_unit_of_a_paths_time_is_never_silent(run, tmp_path):
    dates = pd.date_range("2024-01-01", periods=31, freq="6h")
    bare(run).assign_coords(time=dates).to_netcdf(path := tmp_path / "paths.nc")
    with pytest.warns(SamplingWarning, match="read as hours since 2024"):
        assert readers.read_paths(path).time[1] == 6
    bare(run).drop_vars("time").to_netcdf(path)
    with pytest.warns(SamplingWarning, match="has no times"):
        readers.read_paths(path)


@pytest.fixture
def command(run, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table(run).to_csv("paths.csv", index=False)

    def call(line, status=0):
        assert main(line.split()) == status
        output = capsys.readouterr()
        return output.err if status else output.out

    return call


def test_observe_takes_paths(run, command):
    def energy(line):
        return json.loads(command(f"observe {line} --json"))["observed"]["H"]

    positions = run.position.values
    expected = moments(GAMMA, positions)[..., 0].mean()
    assert energy("paths.csv H --vortices 2x1,2x-1") == pytest.approx(expected)
    expected = moments(GAMMA[1:], positions[:, :, 1:])[..., 0].mean()
    assert energy("paths.csv H --vortices 1,1,-1,-1 --keep 1-3") == pytest.approx(expected)
    bare(run).assign_coords(circulation=("vortex", GAMMA)).to_netcdf("paths.nc")
    assert energy("paths.nc H --vortices 1-3") == pytest.approx(expected)
    assert "circulation 1, but -1" in command("observe paths.nc --vortices 2x-1,2x1", status=2)
    assert "no circulations" in command("observe paths.csv --vortices 0,1,2,3", status=2)
    lb.save(run, "run.nc")
    assert "gives others" in command("observe run.nc --vortices 4x1", status=2)
    Path("far.csv").write_text(table({axis: 2 * values for axis, values in XYZ.items()}))
    assert "unit sphere" in command("observe far.csv --vortices 4x1", status=2)


@pytest.mark.parametrize("line", ["paths paths.csv", "conservation paths.csv --vortices 2x1 2x-1"])
def test_plot_takes_paths(command, line):
    command(f"plot {line} --out picture.png")
    assert np.asarray(Image.open("picture.png")).std() > 10


def test_learn_is_given_the_paths(run, command, monkeypatch):
    def learn(system, reference, **_):
        np.testing.assert_array_equal(system.circulations, GAMMA)
        np.testing.assert_array_equal(reference.position, np.tile(run.position, (2, 1, 1, 1)))
        raise InputError("the fit itself is tested elsewhere")

    monkeypatch.setattr("leastbias.cli.learn.learn", learn)
    bare(run).to_netcdf("paths.nc")
    assert "elsewhere" in command("learn paths.csv paths.nc --vortices 2x1,2x-1", status=2)
