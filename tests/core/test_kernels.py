"""Every instruction set against the NumPy twin."""

import functools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import leastbias as lb
from leastbias import _core
from support.released import released_step
from support.twin import AXES, Twin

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


# Circulations of one size have a flow of their own, and in large systems only in long stretches.
MATCHED = {
    "alternating": [1, -1] * 4,
    "grouped, with a tracer": [-0.7] * 3 + [0] + [0.7] * 4,
    "one pair": [2, 2],
    "long, alternating": [1, -1, 0.5] + [-0.2, 0.2] * 50 + [0.3, 0],
    "long, grouped": [0.2] * 49 + [1] + [-0.2] * 51,
    "long, of three patterns": [0.2, -0.2] * 24 + [-0.2] * 48 + [0.1] * 48,
}


@functools.cache
def matched_step(name, dt):
    x = lb.PointVortices(MATCHED[name]).uniform(1, seed=8)[0]
    return x, Twin(MATCHED[name]).step(x, dt)


@pytest.mark.parametrize("name", MATCHED)
@pytest.mark.parametrize("dt", [0.002, 0.05])  # at the longer, many pairs count as close
def test_step_of_matched_circulations_in_any_ensemble(name, dt):
    system, (x, expected) = lb.PointVortices(MATCHED[name]), matched_step(name, dt)
    ends = []
    for members in (1, 2, 5, 8, 11, 35):
        start = system.uniform(members, seed=members)
        start[members // 2] = x
        run = lb.simulate(system, start, duration=dt, dt=dt, threads=1)
        ends.append(run.position.values[members // 2, -1])
    np.testing.assert_allclose(ends[0], expected, rtol=0, atol=1e-14 + 1e-9 * dt**2)
    np.testing.assert_array_equal(ends, [ends[0]] * len(ends))


def lone_pair(sign, count, angles):
    """A pair in the north at each distance, and any other vortices well spaced in the south."""
    circulations = [0.2, 0.2 * sign] * (count // 2)
    z, turn = -(np.arange(count) + 0.5) / count, 2.4 * np.arange(count)
    lattice = np.column_stack([np.sqrt(1 - z * z) * f(turn) for f in (np.cos, np.sin)] + [z])
    x = np.tile(lattice, (len(angles), 1, 1))
    for k, half in enumerate((angles / 2, -angles / 2)):
        x[:, k] = np.column_stack([0.6 * np.sin(half), 0.8 * np.sin(half), np.cos(half)])
    return circulations, x


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("count", [2, 96])
@pytest.mark.parametrize("dt", [1e-6, 0.005, 0.05])
def test_the_matched_flow_is_the_general_one_at_every_distance(sign, count, dt):
    circulations, x = lone_pair(sign, count, np.geomspace(0.02, 2.5, 200))
    # A core too small to matter sends the same pairs through the general flow.
    systems = [lb.PointVortices(circulations, core_radius=core) for core in (0, 1e-100)]
    ends = [lb.simulate(s, x, duration=dt, dt=dt).position.values[:, -1, :2] for s in systems]
    np.testing.assert_allclose(*ends, rtol=0, atol=5e-16 if count == 2 else 4e-15)


@pytest.mark.parametrize("count", [2, 96])
def test_a_dipole_stays_on_the_sphere_until_it_is_renormalised(count):
    circulations, x = lone_pair(-1, count, np.geomspace(0.005, 0.3, 40))
    run = lb.simulate(lb.PointVortices(circulations), x, duration=0.127, dt=0.001, save_every=0.127)
    assert np.abs(np.linalg.norm(run.position.values[:, -1], axis=-1) - 1).max() < 1e-13


@pytest.mark.parametrize("field", ["strain", "double_bracket"])
@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[2]])
@pytest.mark.parametrize("epsilon", [0.5, 8.0])
@released_step()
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


@pytest.mark.parametrize("circulations", [MIXED, 0.3 * large(99, tracers=2)], ids=["few", "many"])
def test_the_revised_strain_is_of_second_order_and_stays_on_the_spheres(circulations):
    system, twin = lb.PointVortices(circulations, core_radius=0.2), Twin(circulations, 0.2)
    x, errors = system.uniform(1, seed=4)[0], []
    thermostat = lb.Thermostat(MULTIPLIERS, epsilon=4, gamma=0)
    for dt in 0.002, 0.001:
        run = lb.simulate(system, x, duration=dt, dt=dt, thermostat=thermostat, seed=5)
        position, xi = twin.thermostat_step(x, run.xi.values[0, 0], dt, "strain", potential, 4)
        end = run.position.values[0, 1]
        errors.append([np.abs(end - position).max(), np.abs(run.xi.values[0, 1] - xi).max()])
        assert np.abs(np.linalg.norm(end, axis=-1) - 1).max() < 3e-15
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 3, atol=0.3)


@pytest.mark.parametrize("epsilon", [1.09, 3.4, 7, 14, 300])  # each series, some lanes past it, all
@pytest.mark.parametrize("count", [3, 17])
@released_step()
def test_twists_turn_tracers_exactly_whatever_the_other_members_do(epsilon, count):
    system, dt = lb.PointVortices([1e-30] + [0] * (count - 1)), 0.01
    x, thermostat = system.uniform(40, seed=10), lb.Thermostat({}, epsilon=epsilon, gamma=0)
    run, few = (
        lb.simulate(system, start, duration=dt, dt=dt, thermostat=thermostat, seed=11)
        for start in (x, x[:9])
    )
    expected, times = x, epsilon * dt / 2 * run.xi.values[:, 0]
    for k in [*range(6), *reversed(range(6))]:
        angles = times[:, k, None] * (expected @ AXES[k])
        turns = Rotation.from_rotvec(angles.reshape(-1, 1) * AXES[k])
        expected = turns.apply(expected.reshape(-1, 3)).reshape(x.shape)
    end = run.position.values[:, -1]
    np.testing.assert_allclose(end, expected, rtol=0, atol=5e-15 * (1 + (epsilon * dt) ** 4))
    assert np.abs(np.linalg.norm(end, axis=-1) - 1).max() < 3e-15
    np.testing.assert_array_equal(few.position.values[:, -1], end[:9])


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


def twists(height_function):
    return [lambda x, n=n: height_function(x @ n)[:, None] * np.cross(n, x) for n in AXES]


@pytest.mark.parametrize("epsilon", [(0.4, 0.7), (9.0, 14.0)], ids=["gentle", "violent"])
@pytest.mark.parametrize(("field", "degree"), [("two_scale", 6), ("bath", 9)])
def test_a_step_of_two_scales_is_that_of_the_equations(field, degree, epsilon):
    multipliers = {"H": -1.5, "J2": 0.3, "H^2": 0.7, "Jz": 0.4}
    circulations, screening, dt = [1, -0.7, 0.5, 0, -1.2], (-0.1, 0.04), 0.02
    if field == "bath":  # with no term of degree 2 its ξ does not turn, which has a test of its own
        screening = (-0.1, -5 / (24 * np.pi))
    system, twin = (
        lb.PointVortices(circulations, screening=screening),
        Twin(circulations, 0, screening),
    )
    thermostat = lb.Thermostat(multipliers, field=field, epsilon=epsilon, gamma=0)
    run = lb.simulate(
        system, system.uniform(1, seed=1), duration=dt, dt=dt, thermostat=thermostat, seed=2
    ).isel(member=0)

    fields = twists(lambda z: z) + twists(lambda z: np.cos(degree * np.arccos(z)))
    couplings = np.repeat(epsilon, 6)
    order = np.arange(12).reshape(2, 6).T.ravel()

    def flows(x, xi, order):
        for k in order:
            x = twin.solve(x, couplings[k] * xi[k] * dt / 2, fields[k])
        return x

    def potential(h, j):
        return -1.5 * h + 0.3 * j @ j + 0.7 * h * h + 0.4 * j[2]

    xi = run.xi[0].to_numpy()
    x = flows(twin.sweep(run.position[0].to_numpy(), dt / 2, False), xi, order)
    xi = xi + couplings * dt * np.array([twin.drive(f, potential, x) for f in fields])
    x = twin.sweep(flows(x, xi, order[::-1]), dt / 2, True)
    np.testing.assert_allclose(run.xi[1], xi, atol=1e-7)
    np.testing.assert_allclose(run.position[1], x, atol=1e-7)
