"""Every instruction set against the NumPy twin."""

import numpy as np
import pytest

import leastbias as lb
from leastbias import _core
from twin import Twin

pytestmark = pytest.mark.filterwarnings("ignore:the energy of member")

MIXED = [1.3, -0.4, 0.0, 2.0, -1.0, 0.7, 0.0]
SHAPES = [{}, {"core_radius": 0.2}, {"core_radius": 0.1, "screening": (-0.1, 0.05, 0.0, 0.02)}]


@pytest.fixture(autouse=True, params=_core.available_instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("LEASTBIAS_ISA", request.param)
    assert _core.instruction_set() == request.param


def large(count, tracers=0):
    circulations = np.random.default_rng(count).choice([1, -1, 0.2, -0.2, 0.37], count)
    circulations[:tracers] = 0
    return circulations


def potential(h, j):
    return (
        -0.8 * h + 0.2 * j @ j + 3 * h * h - 0.3 * h * (j @ j) + 0.4 * j[2] + 0.1 * j[0] * j[1] ** 2
    )


MULTIPLIERS = {"H": -0.8, "J2": 0.2, "H^2": 3, "H*J2": -0.3, "Jz": 0.4, "Jx*Jy^2": 0.1}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("circulations", [MIXED, large(41), large(131, tracers=6)], ids=len)
def test_energy_momentum_and_velocity(circulations, shape):
    system, twin = lb.PointVortices(circulations, **shape), Twin(circulations, **shape)
    x = system.uniform(11, seed=1)
    np.testing.assert_allclose(system.energy(x), twin.energy(x), rtol=0, atol=1e-12)
    np.testing.assert_allclose(system.momentum(x), twin.g @ x, rtol=0, atol=1e-13)
    np.testing.assert_allclose(system.velocity(x)[3], twin.velocity(x[3]), rtol=0, atol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dt", [0.001, 0.1, 3.0])  # each series, and the exact functions
def test_step_of_small_systems(dt, shape):
    system, twin = lb.PointVortices(MIXED, **shape), Twin(MIXED, **shape)
    x = system.uniform(35, seed=2)
    end = lb.simulate(system, x, duration=dt, dt=dt, threads=1).position.values[:, -1]
    for member in (0, 17, 34):
        np.testing.assert_allclose(
            end[member], twin.step(x[member], dt), rtol=0, atol=1e-14 + 1e-11 * dt**2
        )


_TWIN_STEPS = {}


@pytest.mark.parametrize(("count", "tracers", "shape"), [(101, 3, SHAPES[0]), (97, 0, SHAPES[2])])
def test_step_of_large_systems(count, tracers, shape):
    circulations = large(count, tracers)
    system = lb.PointVortices(circulations, **shape)
    x = system.uniform(1, seed=3)[0]
    if count not in _TWIN_STEPS:
        _TWIN_STEPS[count] = Twin(circulations, **shape).step(x, 0.02)
    end = lb.simulate(system, x, duration=0.02, dt=0.02).position.values[0, -1]
    np.testing.assert_allclose(end, _TWIN_STEPS[count], rtol=0, atol=1e-12)


@pytest.mark.parametrize("field", ["strain", "double_bracket"])
@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[2]])
@pytest.mark.parametrize("epsilon", [0.5, 8.0])
def test_thermostat_step(field, shape, epsilon):
    system, twin = lb.PointVortices(MIXED, **shape), Twin(MIXED, **shape)
    x = system.uniform(3, seed=4)
    thermostat = lb.Thermostat(MULTIPLIERS, field=field, epsilon=epsilon, gamma=0)
    run = lb.simulate(system, x, duration=0.01, dt=0.01, thermostat=thermostat, seed=5).isel(
        member=2
    )
    position, xi = twin.thermostat_step(x[2], run.xi.values[0], 0.01, field, potential, epsilon)
    # The double bracket's flow is of second order, and the twin's is exact.
    tolerance = 1e-8 if field == "strain" else 1e-8 + 1e-3 * (0.01 * epsilon) ** 3
    np.testing.assert_allclose(run.xi.values[1], xi, rtol=0, atol=tolerance)
    np.testing.assert_allclose(run.position.values[1], position, rtol=0, atol=tolerance)


@pytest.mark.parametrize("field", ["strain", "double_bracket"])
def test_drive_of_large_systems(field):
    circulations = 0.3 * large(99, tracers=2)
    system, twin = lb.PointVortices(circulations, core_radius=0.1), Twin(circulations, 0.1)
    x, dt = system.uniform(1, seed=6)[0], 1e-7
    thermostat = lb.Thermostat(MULTIPLIERS, field=field, epsilon=1, gamma=0)
    xi = lb.simulate(system, x, duration=dt, dt=dt, thermostat=thermostat, seed=7).xi.values[0]
    drive = [twin.drive(g, potential, x) for g in twin.fields(field)]
    np.testing.assert_allclose((xi[1] - xi[0]) / dt, drive, rtol=0, atol=1e-4)


def test_a_wrong_cap_is_refused(monkeypatch):
    monkeypatch.setenv("LEASTBIAS_ISA", "sse9")
    with pytest.raises(lb.InputError, match="LEASTBIAS_ISA"):
        lb.PointVortices([1, 1]).energy([[0, 0, 1], [1, 0, 0]])
