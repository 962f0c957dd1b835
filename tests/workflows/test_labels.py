"""Long names and units, as xarray's plots show them."""

import shutil

import xarray as xr
from matplotlib.figure import Figure

import leastbias as lb
from support import STORED
from support.user_systems import half_square, oscillator

VORTICES = lb.PointVortices([1, 1, -1, -1], screening=[0.01])


def long_names(result):
    return {name: variable.attrs["long_name"] for name, variable in result.variables.items()}


def test_a_run_is_labelled_in_memory_and_in_its_file(tmp_path):
    options = {"duration": 0.1, "thermostat": lb.Thermostat({"J2": 0.3}), "seed": 1}
    run = lb.simulate(VORTICES, VORTICES.uniform(1, seed=1), **options)
    lb.simulate(VORTICES, VORTICES.uniform(1, seed=1), path=tmp_path / "run.nc", **options)
    assert long_names(xr.load_dataset(tmp_path / "run.nc")) == long_names(run)
    assert run.position.units == "sphere radii"
    axes = Figure().subplots()
    run.H[0].plot(ax=axes)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time [model time units]", "energy H")


def test_an_adaptive_run_is_labelled():
    run = lb.adapt(VORTICES, {"J2": 3.0}, updates=2, members=8, steps=2, seed=1)
    assert long_names(run)["multiplier"] == "multiplier λ"


def test_an_older_file_gains_labels_when_it_is_carried_on(tmp_path):
    assert lb.resume(shutil.copy(STORED / "run-1.nc", tmp_path), duration=1).H.long_name


def test_a_users_names_get_no_meaning_of_ours(tmp_path):
    system = oscillator(integrals={"J": half_square}, gradients=None, prior_multipliers={"J": 1})
    assert long_names(lb.simulate(system, [1, 0], duration=0.1))["J"] == "J"

    def measure(lag):
        speed = xr.DataArray([1, 2], {"time": [0, 1]}, attrs={"units": "days since the start"})
        return {"error": 0.5, "speed": speed}

    for _ in range(2):
        result = lb.sweep(measure, {"lag": [1]}, out=tmp_path, executor="serial")
        assert long_names(result)["error"] == "error"
        assert long_names(result)["failed"] == "the point failed"
        assert result.speed.units == "days since the start"
        assert "units" not in result.time.attrs | result.lag.attrs
    assert long_names(lb.load(tmp_path / "sweep.nc")) == long_names(result)
