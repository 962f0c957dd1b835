import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import leastbias as lb
from support.paper import STRONG, full_model
from support.twin import Twin


def end_of(system, x, duration, dt, **options):
    run = lb.simulate(system, x, duration=duration, dt=dt, save_every=duration, **options)
    return run.position.values[0, -1]


def ring(count, z):
    angles = 2 * np.pi * np.arange(count) / count
    return np.c_[np.sqrt(1 - z * z) * np.c_[np.cos(angles), np.sin(angles)], np.full(count, z)]


def test_ring_turns_anticlockwise_at_the_known_rate():
    x = ring(6, 0.92)
    expected = Rotation.from_rotvec([0, 0, 0.3971965810670132 * 10]).apply(x)
    np.testing.assert_allclose(
        end_of(lb.PointVortices([1 / 6] * 6), x, 10, 0.01, order=6), expected, atol=1e-11
    )


@pytest.mark.parametrize(("count", "limit"), [(4, 1 / 3), (5, 1 / 2), (6, 4 / 5)])
def test_ring_is_stable_above_the_known_height(count, limit):
    def deformation(z2):
        x = ring(count, np.sqrt(z2)) + 1e-6 * np.random.default_rng(0).normal(size=(count, 3))
        run = lb.simulate(lb.PointVortices([1] * count), x, duration=300, dt=0.002)
        return np.ptp(run.position.values[..., 2])

    assert deformation(limit + 0.04) < 1e-3 < 0.02 < deformation(limit - 0.04)


@pytest.mark.parametrize("half_angle", [1e-4, 0.3, 1.2])
def test_dipole_travels_at_the_known_speed(half_angle):
    c, s = np.cos(half_angle), np.sin(half_angle)
    x = np.array([[c, 0, s], [c, 0, -s]])
    expected = Rotation.from_rotvec([0, 0, 2 * 5 / (4 * np.pi * s)]).apply(x)
    np.testing.assert_allclose(end_of(lb.PointVortices([2, -2]), x, 5, 0.05), expected, atol=1e-9)


@pytest.mark.parametrize(("order", "dt"), [(2, 0.01), (4, 0.1), (6, 0.4)])
def test_order_against_dop853(order, dt):
    circulations = [1.0, -1.0, 0.5, 2.0, -0.7, 0.0]
    system = lb.PointVortices(circulations)
    x = system.uniform(1, seed=3)[0]
    exact = Twin(circulations).solve(x, 4)
    errors = [
        np.abs(end_of(system, x, 4, step, order=order) - exact).max() for step in (dt, dt / 2)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    assert errors[1] < 1e-4


def test_momentum_and_length_hold_for_a_million_steps():
    system = lb.PointVortices([1, 1, 2, 0.5, -1, -1, -0.3, -1.5])
    run = lb.simulate(system, system.uniform(4, seed=1), duration=5000, dt=0.005)
    assert np.abs(run.J - run.J.isel(time=0)).max() < 1e-10
    assert np.abs(np.linalg.norm(run.position, axis=-1) - 1).max() < 1e-13


@pytest.mark.filterwarnings("ignore:the energy of member")
@given(
    st.lists(st.floats(-2, 2), min_size=1, max_size=9),
    st.integers(0, 2**32),
    st.sampled_from([2, 4, 6]),
)
def test_reversing_the_circulations_retraces_the_path(circulations, seed, order):
    forward = lb.PointVortices(circulations, core_radius=0.1)
    x = forward.uniform(1, seed=seed)[0]
    there = end_of(forward, x, 0.5, 0.05, order=order)
    back = end_of(
        lb.PointVortices(-forward.circulations, core_radius=0.1), there, 0.5, 0.05, order=order
    )
    np.testing.assert_allclose(back, x, atol=1e-11)
    np.testing.assert_allclose(forward.momentum(there), forward.momentum(x), atol=1e-13)


@pytest.mark.parametrize("circulations", [STRONG, full_model(120)], ids=len)
def test_tracers_leave_the_vortices_bits_alone(circulations):
    traced = lb.PointVortices([0, 0, *circulations, 0])
    x = traced.uniform(1, seed=2)[0]
    x[1] = x[0]  # tracers may coincide
    end = end_of(traced, x, 1, 0.005)
    np.testing.assert_array_equal(
        end[2:-1], end_of(lb.PointVortices(circulations), x[2:-1], 1, 0.005)
    )
    np.testing.assert_array_equal(end[0], end[1])
    assert np.linalg.norm(end[0] - x[0]) > 0.01


def test_stream_function_gives_the_velocity_of_a_tracer():
    system = lb.PointVortices([1, -2, 0.5, 0], core_radius=0.1, screening=(0.1, -0.2))
    x = system.uniform(1, seed=4)[0]
    tangents = np.linalg.svd(x[3:])[2][1:]
    psi = [system.stream_function(x, x[3] + sign * 1e-7 * tangents) for sign in (1, -1)]
    gradient = (psi[0] - psi[1]) / 2e-7 @ tangents
    np.testing.assert_allclose(np.cross(gradient, x[3]), system.velocity(x)[3], atol=1e-7)


def test_screened_runs_keep_plain_and_screened_energy_apart():
    system = lb.PointVortices(STRONG, screening=(-0.1, 0.2))
    run = lb.simulate(system, system.uniform(2, seed=5), duration=20, dt=0.01, order=4)
    np.testing.assert_allclose(run.H, Twin(STRONG).energy(run.position.values), atol=1e-13)
    assert np.ptp(run.screened_energy.values, axis=1).max() < 1e-6
    assert np.ptp(run.H.values, axis=1).min() > 0.05
    assert lb.observe(run.isel(time=[0]).pipe(lambda r: r.isel(member=[0, 1] * 20)), ["H"])[
        "H"
    ] == pytest.approx(float(run.H[:, 0].mean()))


@pytest.mark.parametrize("vortices", [36, 120])
def test_hold_energy(vortices):
    system = lb.PointVortices(full_model(vortices))
    x = system.uniform(3, seed=6)
    # The errors come from close encounters, so each member starts with three vortices in one.
    x[:, 1:3] = x[:, :1] + 0.03 * np.cross(x[:, :1], x[:, 1:3])
    x /= np.linalg.norm(x, axis=-1, keepdims=True)
    options = {"duration": 60, "dt": 0.05, "save_every": 0.05}
    with pytest.warns(lb.SamplingWarning, match="drifted.*hold_energy"):
        free = lb.simulate(system, x, **options)
    held = lb.simulate(system, x, hold_energy=True, **options)
    assert (
        np.abs(held.H - held.H[:, 0]).max()
        < 8e-4 * system.energy_scale
        < 1e-2
        < np.abs(free.H - free.H[:, 0]).max()
    )
    assert np.abs(held.J - held.J[:, 0]).max() < 1e-12
    corrections = held.energy_correction.values
    assert (np.diff(corrections) >= 0).all()
    assert (corrections[:, -1] > 1e-2).all()


@pytest.mark.validation
def test_holding_the_energy_leaves_close_pairs_as_common_as_they_were():
    system = lb.PointVortices([0.2, -0.2] * 20)
    run = lb.simulate(
        system, system.uniform(96, seed=7), duration=1600, dt=0.2, save_every=160, hold_energy=1e-5
    )
    x = run.position.values[:, 3:]
    i, j = np.triu_indices(40, 1)
    distances = np.linalg.norm(x[:, :, i] - x[:, :, j], axis=-1)
    # Near infinite temperature, a share d²/4 of the pairs is within d, and the count is Poisson.
    expected = distances.size * 0.02**2 / 4
    assert abs((distances < 0.02).sum() - expected) < 4 * expected**0.5
