"""The files under stored/ were written by releases, in the format that ends their names.

They must never be rewritten.
"""

import shutil

import numpy as np
import pytest
import xarray as xr

import leastbias as lb
from support import STORED
from support.driven_models import linear, spiral
from support.paper import MULTIPLIERS, STRONG, named
from support.released import released_step
from support.user_systems import compiled_oscillator, oscillator

VORTICES, FOUR = lb.PointVortices(STRONG), lb.PointVortices([1, -1, 1, -1])
old_simulate, old_adapt = released_step()(lb.simulate), released_step()(lb.adapt)


def test_a_stored_run_opens_and_carries_on(tmp_path):
    options = {"dt": 0.02, "save_every": 0.5, "thermostat": lb.Thermostat(named(MULTIPLIERS[0]))}
    expected = old_simulate(VORTICES, VORTICES.uniform(2, seed=1), duration=1, seed=3, **options)
    xr.testing.assert_allclose(
        lb.load(STORED / "run-1.nc").isel(time=slice(2)), expected.isel(time=slice(2)), atol=1e-10
    )
    xr.testing.assert_allclose(
        lb.resume(shutil.copy(STORED / "run-1.nc", tmp_path), duration=1), expected, atol=1e-10
    )


def test_a_stored_model_opens():
    model = lb.load(STORED / "model-1.nc")
    assert model.observed == {"H": 0.17, "J2": 4.74}
    assert model.multipliers == pytest.approx({"H": -4.01, "J2": 0.383}, rel=0.03)
    assert model.system.circulations.tolist() == STRONG


def test_a_stored_adaptive_run_opens_and_carries_on(tmp_path):
    expected = old_adapt(VORTICES, {"J2": 6.0}, updates=4, members=8, steps=5, window=2, seed=1)
    carried_on = lb.resume(shutil.copy(STORED / "adapt-1.nc", tmp_path), duration=0.2)
    xr.testing.assert_allclose(lb.load(STORED / "adapt-1.nc"), expected.isel(time=slice(2)))
    xr.testing.assert_allclose(carried_on, expected)


def test_stored_samples_open():
    samples = lb.load(STORED / "metropolis-1.nc")
    np.testing.assert_allclose(
        samples.H, lb.PointVortices.of(samples).energy(samples.position), atol=1e-13
    )


def test_a_stored_sweep_opens():
    assert lb.load(STORED / "sweep-1.nc")["value"].values.tolist() == [1, 4]


def assert_carries_on(name, expected, tmp_path, **options):
    stored, end = lb.load(STORED / name), float(expected.time[-1])
    assert stored.time[-1] < end
    carried_on = lb.resume(shutil.copy(STORED / name, tmp_path), duration=end, **options)
    xr.testing.assert_allclose(stored, expected.isel(time=slice(len(stored.time))), 1e-9, 1e-10)
    xr.testing.assert_allclose(carried_on, expected, 1e-9, 1e-10)


def test_a_stored_run_of_a_system_opens_and_carries_on(tmp_path):
    thermostat = lb.Thermostat({"H": -0.5}, epsilon=0.5, gamma=1)
    expected = old_simulate(
        oscillator(), [[1, 0], [0, 2]], duration=1, save_every=0.25, thermostat=thermostat, seed=1
    )
    assert_carries_on("system-run-1.nc", expected, tmp_path, system=oscillator())
    with pytest.raises(lb.InputError, match="system="):
        lb.resume(tmp_path / "system-run-1.nc", duration=2)


def test_a_stored_model_of_a_system_opens():
    model = lb.load(STORED / "system-model-1.nc", system=oscillator())
    assert model.multipliers == pytest.approx({"H": -0.5}, abs=0.02)  # ⟨H⟩ = 1/(1 + λ)


def test_a_stored_run_with_hold_energy_and_keep_opens_and_carries_on(tmp_path):
    system = lb.PointVortices([1, -1, 1, -1, 0.2, -0.2])
    options = {"dt": 0.02, "save_every": 0.5, "hold_energy": 1e-7, "keep": [3, 0], "seed": 1}
    expected = old_simulate(system, system.uniform(2, seed=1), duration=2, **options)
    assert expected.energy_correction[:, -1].max() > 0
    assert_carries_on("hold-energy-keep-1.nc", expected, tmp_path)


@pytest.mark.parametrize(("name", "size", "dt"), [("strong", 30, 0.02 / 30), ("weak", 0.01, 0.02)])
def test_stored_runs_of_other_circulations_keep_their_settings(name, size, dt, tmp_path):
    system = lb.PointVortices(size * np.array([1, -1, 0.5]))
    thermostat = lb.Thermostat({"J2": 0.3 / size**2}, epsilon=0.5, gamma=1)
    options = {"dt": dt, "save_every": 10 * dt, "thermostat": thermostat, "seed": 1}
    expected = old_simulate(system, system.uniform(2, seed=1), duration=20 * dt, **options)
    assert_carries_on(f"{name}-run-1.nc", expected, tmp_path)


def test_a_stored_adaptive_run_of_weak_vortices_keeps_its_settings(tmp_path):
    system = lb.PointVortices([0.01, 0.01, -0.01, -0.01])
    options = {"dt": 0.01, "epsilon": 4, "gamma": 8, "max_change": 0.1, "window": 2, "seed": 1}
    expected = old_adapt(system, {"J2": 3e-4}, updates=4, members=8, steps=5, **options)
    assert_carries_on("weak-adapt-1.nc", expected, tmp_path)


def test_a_stored_model_of_weak_vortices_opens():
    model = lb.load(STORED / "weak-model-1.nc")
    assert model.multipliers == {"J2": 1511.4536194866282}
    assert model.system.circulations.tolist() == [0.01, 0.01, -0.01, -0.01]


def test_a_stored_learned_model_opens_and_runs_as_it_did():
    model = lb.load(STORED / "learned-model-1.nc")
    assert model.system.screening[1] == 0.009074551174060964
    assert model.thermostat().epsilon == (0.19390618153800845, 0.0770541905788494)
    assert model.time_step == 0.05
    run = model.simulate(VORTICES.uniform(1, seed=1), duration=0.5, seed=2)
    assert run.H.values[0, -1] == pytest.approx(0.29834621367852193, abs=1e-10)


def test_a_stored_learned_model_keeps_its_report():
    model = lb.load(STORED / "learned-report-model-1.nc")
    report = model.report
    assert (report.fitted_members, report.held_out_members) == (96, 32)
    assert report.table.learned["like separations"] == 0.09311655405405404
    assert (
        report.parameters.value["gamma (fine)"] == model.thermostat().gamma[1] == 3.929552226408438
    )
    assert report.curves.position_autocorrelation.sel(source="reference", lag=0) == pytest.approx(1)
    run = model.simulate(FOUR.uniform(1, seed=1), duration=0.5, seed=2)
    assert run.H.values[0, -1] == pytest.approx(-0.1649726100432082, abs=1e-10)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bath", {"dt": 0.025, "thermostat": lb.Thermostat({"J2": 0.3}, field="bath")}),
        ("tolerance", {"tolerance": 1e-10}),
    ],
)
def test_stored_runs_with_a_bath_or_a_tolerance_carry_on(name, options, tmp_path):
    expected = old_simulate(
        FOUR, FOUR.uniform(2, seed=1), duration=1, save_every=0.25, seed=1, **options
    )
    assert_carries_on(f"{name}-run-1.nc", expected, tmp_path)


def test_a_stored_run_under_jax_carries_on(tmp_path):
    system, thermostat = compiled_oscillator(), lb.Thermostat({"H": -0.5}, epsilon=0.5, gamma=1)
    expected = old_simulate(
        system, [[1, 0], [0, 2]], duration=1, save_every=0.25, thermostat=thermostat, seed=1
    )
    assert_carries_on("jax-run-1.nc", expected, tmp_path, system=system)


def test_a_stored_driven_model_and_its_run_go_on_as_they_did(tmp_path):
    model = lb.load(STORED / "driven-model-1.nc", system=linear())
    assert model.multipliers == {"X": -4.87746420932804, "X2": -0.08124025536725295}
    assert "The forcing is 102.8% of the" in repr(model)
    assert model.forcing([1.0]) == pytest.approx([4.559523024707402], rel=1e-9)
    assert model.sample(2, seed=1)[:, 0] == pytest.approx(
        [4.181115344134402, 3.8643549977981797], rel=1e-9
    )
    expected = model.simulate([[0.0], [5.0]], duration=2, save_every=0.5, seed=2)
    assert expected.X.values[:, -1] == pytest.approx(
        [2.9426216363711055, 3.426581065129193], rel=1e-9
    )
    assert_carries_on("driven-run-1.nc", expected, tmp_path, system=model.system)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_stored_run_of_a_complex_stepper_goes_on_as_it_did(backend, tmp_path):
    path = shutil.copy(STORED / f"driven-{backend}-run-1.nc", tmp_path)
    run = lb.resume(path, duration=2, system=spiral(backend))
    assert run.power.values[0, -1] == pytest.approx(
        [0.8822077315336551, 1.5143348585000331], rel=1e-9
    )
