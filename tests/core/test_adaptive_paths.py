"""`simulate(tolerance=)`, against closed forms and SciPy."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import leastbias as lb
from leastbias import _core
from support.paper import STRONG
from support.twin import Twin

EIGHT = lb.PointVortices(STRONG)


@pytest.mark.parametrize("instruction_set", _core.available_instruction_sets())
@pytest.mark.parametrize("shape", [{}, {"core_radius": 0.1, "screening": (-0.1, 0.05, 0.02)}])
@pytest.mark.parametrize("count", [2, 7, 29, 40])
def test_paths_are_those_of_the_equations(count, shape, instruction_set, monkeypatch):
    monkeypatch.setenv("LEASTBIAS_ISA", instruction_set)
    circulations = np.resize([1.3, -0.4, 0, 0.7, -1, 0.2], count)
    system, twin = lb.PointVortices(circulations, **shape), Twin(circulations, **shape)
    start = system.uniform(10, seed=1)
    run = lb.simulate(system, start, duration=0.1, save_every=0.07, tolerance=1e-12)
    exact = solve_ivp(
        lambda t, x: twin.velocity(x.reshape(-1, 3)).ravel(),
        (0, 0.1),
        start[9].ravel(),
        "DOP853",
        [0, 0.07, 0.1],
        rtol=1e-12,
        atol=1e-12,
    )
    np.testing.assert_allclose(run.time, exact.t, rtol=1e-10)
    np.testing.assert_allclose(run.position[9].values.reshape(3, -1), exact.y.T, atol=1e-9)


@given(st.floats(-3, 7), st.floats(-12, -4))
def test_a_ring_turns_at_its_rate_within_the_tolerance(size, precision):
    size, tolerance, angles = 10**size, 10**precision, np.arange(6) * np.pi / 3

    def ring(turn):
        radius = np.sqrt(1 - 0.92**2)
        return np.column_stack(
            [radius * np.cos(angles + turn), radius * np.sin(angles + turn), [0.92] * 6]
        )

    system = lb.PointVortices([size / 6] * 6)
    run = lb.simulate(
        system, ring(0), duration=20 / size, save_every=20 / size, tolerance=tolerance
    )
    assert np.abs(run.position[0, -1] - ring(20 * 0.3971965810670132)).max() < 300 * tolerance


@pytest.mark.parametrize("circulations", [STRONG, np.resize([1, -0.3], 30)], ids=len)
def test_threads_members_and_resuming_change_no_bit(circulations, tmp_path):
    system = lb.PointVortices(circulations, core_radius=0.1)
    start, options = system.uniform(21, seed=1), {"save_every": 10, "tolerance": 1e-6, "seed": 0}
    whole = lb.simulate(system, start, duration=25, threads=1, **options)
    assert whole.time.values.tolist() == [0, 10, 20, 25]
    lb.simulate(system, start[11:], duration=10, threads=2, path=tmp_path / "run.nc", **options)
    resumed = lb.resume(tmp_path / "run.nc", duration=25)
    np.testing.assert_array_equal(resumed.position, whole.position[11:])
    later = lb.resume(lb.simulate(system, start, duration=10.3, **options), duration=25)
    xr.testing.assert_allclose(later.time, whole.time)


def with_a_pair(circulations, distance, seed):
    """Return a state in which the second vortex is close to the first."""
    x = lb.PointVortices(circulations).uniform(1, seed=seed)[0]
    across = np.cross(x[0], x[1])
    x[1] = np.cos(distance) * x[0] + np.sin(distance) * across / np.linalg.norm(across)
    return x


@pytest.mark.parametrize("pair", [(1, 1), (-2, -0.3), (1, -0.4), (1, -0.6), (1, -1), (1, 0)])
@pytest.mark.parametrize("others", [3, 26])
def test_a_close_pair_of_any_kind_keeps_its_path(pair, others):
    circulations = [*pair, *np.resize([0.1, -0.2, 0.15], others)]
    x = with_a_pair(circulations, 0.03, seed=2)
    run = lb.simulate(lb.PointVortices(circulations), x, duration=0.1, tolerance=1e-12)
    np.testing.assert_allclose(run.position[0, -1], Twin(circulations).solve(x, 0.1), atol=1e-8)


@pytest.mark.parametrize("pair", [(1, 1), (-2, -0.3), (1, -0.4), (1, 0)])
@pytest.mark.parametrize("shape", [{}, {"core_radius": 0.003, "screening": (-0.1, 0.05, 0.02)}])
@pytest.mark.parametrize(("save_every", "limit"), [(1, 3e-8), (0.01, 1e-7)])
def test_the_mean_motion_of_a_tight_pair_is_that_of_its_turns(pair, shape, save_every, limit):
    system = lb.PointVortices([*pair, 2, -1.5, 0, -3], **shape)
    start = [with_a_pair(system.circulations, 0.005, seed) for seed in range(5)]
    skipped, followed = (
        lb.simulate(system, start, duration=1, save_every=save_every, tolerance=tolerance).position
        for tolerance in (1e-10, 1e-15)
    )
    # Following every turn at the looser tolerance would leave up to 7e-7.
    assert np.median(np.abs(skipped - followed).max(["time", "vortex", "axis"])) < limit


@pytest.mark.parametrize(("distance", "duration"), [(0.01, 0.2), (0.004, 0.04)])
def test_skipped_turns_end_where_scipy_does(distance, duration):
    circulations = [1, 0.6, -1, 0.7]
    system, x = lb.PointVortices(circulations), with_a_pair(circulations, distance, seed=1)
    run = lb.simulate(system, x, duration=duration, save_every=duration, tolerance=1e-9)
    np.testing.assert_allclose(
        run.position[0, -1], Twin(circulations).solve(x, duration), atol=3e-8
    )


@pytest.mark.parametrize("pair", [(1, 1), (-2, -0.3), (1, -0.4), (1, -0.9), (1, 0)])
@pytest.mark.parametrize("others", [3, 26])
@pytest.mark.parametrize("distance", [1e-5, 1e-7, 2e-12])
def test_a_bound_pair_however_tight_moves_as_one_vortex(pair, others, distance):
    rest = np.resize([0.5, -0.7, 0.3], others)
    x = with_a_pair([*pair, *rest], distance, seed=3)
    run = lb.simulate(lb.PointVortices([*pair, *rest]), x, duration=1, tolerance=1e-11)

    def merged(x):
        centre = pair @ x[:2] / sum(pair)
        return np.vstack([centre / np.linalg.norm(centre), x[2:]])

    end = run.position.values[0, -1]
    exact = Twin([sum(pair), *rest]).solve(merged(x), 1)
    np.testing.assert_allclose(merged(end), exact, atol=1e-6)
    assert np.linalg.norm(end[0] - end[1]) == pytest.approx(distance, rel=1e-3)


@pytest.mark.parametrize("second", [1, 0.3, -0.8])
def test_a_pair_too_tight_for_any_step_keeps_its_phase(second):
    x, duration = with_a_pair([1, 1], 3e-5, seed=4), 1e-3  # tens of thousands of turns
    run = lb.simulate(lb.PointVortices([1, second]), x, duration=duration, tolerance=1e-10)
    exact = Twin([1, second]).sweep(x, duration, False)
    np.testing.assert_allclose(run.position[0, -1], exact, atol=3e-8)


def test_a_second_pair_that_tight_stops_the_run():
    x = np.vstack([with_a_pair([1, 1], 1e-6 * seed, seed) for seed in (1, 2)])
    with pytest.raises(lb.ConvergenceError, match="vortices 0 and 1 only 1e-06 apart"):
        lb.simulate(lb.PointVortices([1, 1, -1, -1]), x, duration=1, tolerance=1e-9)


def test_tight_pairs_keep_their_bits_in_company_and_after_resuming():
    start = [with_a_pair(STRONG, 0.002 * (1 + seed), seed) for seed in range(12)]
    start[3] = with_a_pair(STRONG, 1e-6, seed=3)
    options = {"save_every": 0.5, "tolerance": 1e-7}
    whole = lb.simulate(EIGHT, start, duration=2, **options)
    alone = [lb.resume(lb.simulate(EIGHT, x, duration=1, **options), duration=2) for x in start]
    np.testing.assert_array_equal([run.position[0] for run in alone], whole.position)


@given(st.floats(-3, -1), st.floats(-0.45, 1), st.sampled_from([0, 0.01]), st.integers(0, 100))
def test_a_lone_pair_turns_exactly_at_any_tolerance(distance, second, core, seed):
    circulations, x = [1, second], with_a_pair([1, 1], 10**distance, seed)
    duration = 300 * (100**distance + core**2)  # some ten turns
    system = lb.PointVortices(circulations, core_radius=core)
    run = lb.simulate(system, x, duration=duration, save_every=duration, tolerance=1e-3)
    exact = Twin(circulations, core).sweep(x, duration, False)
    np.testing.assert_allclose(run.position[0, -1], exact, atol=1e-6 * 10**distance)


@pytest.mark.parametrize("instruction_set", _core.available_instruction_sets())
@pytest.mark.parametrize("shape", [{}, {"core_radius": 0.1, "screening": (-0.1, 0.05, 0.02)}])
@pytest.mark.parametrize("count", [2, 7, 8, 23])
def test_a_member_has_the_same_bits_alone(count, shape, instruction_set, monkeypatch):
    monkeypatch.setenv("LEASTBIAS_ISA", instruction_set)
    system = lb.PointVortices(np.resize([1.3, -0.4, 0, 0.7, -1, 0], count), **shape)
    start, options = system.uniform(11, seed=1), {"duration": 1, "tolerance": 1e-6, "threads": 1}
    alone = [lb.simulate(system, x, **options).position[0] for x in start]
    np.testing.assert_array_equal(lb.simulate(system, start, **options).position, alone)


def test_coincident_and_antipodal_vortices_have_no_frame_to_upset():
    system = lb.PointVortices([1, 1, 2], core_radius=0.1)
    x = np.array([[0, 0, 1.0], [0, 0, 1], [0, 0, -1]])
    run = lb.simulate(system, x, duration=1, tolerance=1e-8)
    np.testing.assert_allclose(run.position[0, -1], x, atol=1e-12)


def test_a_collapse_stops_the_run_and_is_named():
    # Three vortices with Σ ΓᵢΓⱼ = 0 and Σ ΓᵢΓⱼ d² = 0 shrink to a point, one way in time.
    first, second = 0.3**2, 0.2**2
    squares = np.array(
        [[0, (first + second) / 2, first], [(first + second) / 2, 0, second], [first, second, 0]]
    )
    start, stopped = np.linalg.cholesky(1 - squares / 2), []
    for sign in 1, -1:
        try:
            lb.simulate(
                lb.PointVortices(sign * np.array([2, 2, -1])), start, duration=2, tolerance=1e-11
            )
        except lb.ConvergenceError as error:
            stopped.append(str(error))
    assert len(stopped) == 1 and "member 0 collapsed, with vortices" in stopped[0]


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1},
        {"order": 4},
        {"hold_energy": True},
        {"thermostat": lb.Thermostat({})},
        {"tolerance": 1},
    ],
)
def test_options_that_contradict_a_tolerance_are_refused(options):
    with pytest.raises(lb.InputError, match="tolerance"):
        lb.simulate(EIGHT, EIGHT.uniform(1, seed=1), duration=1, **{"tolerance": 1e-8} | options)
