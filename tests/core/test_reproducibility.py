"""A member's path is the same bit for bit, however the work is cut up."""

import multiprocessing

import numpy as np
import pytest

import leastbias as lb
from support.paper import MULTIPLIERS, STRONG, full_model, named

ROW = named(MULTIPLIERS[0])
KINDS = {
    "plain": {"order": 4},
    "held": {"hold_energy": 1e-6},
    "strain": {"thermostat": lb.Thermostat(ROW, epsilon=3)},
    "double_bracket": {"thermostat": lb.Thermostat(ROW, field="double_bracket")},
    "langevin": {"thermostat": lb.Langevin(ROW, diffusion=0.05)},
    "two_scale": {"thermostat": lb.Thermostat(ROW, field="two_scale")},
    "bath": {"thermostat": lb.Thermostat(ROW, field="bath")},
    "function": {"thermostat": lb.Thermostat({"tanh(H)": 2.0, "J2": 0.1})},
}


@pytest.mark.filterwarnings("ignore:the energy of member")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("circulations", "members"), [(STRONG, 45), (full_model(100), 19)], ids=["small", "large"]
)
def test_threads_members_and_saving_change_nothing(circulations, members, kind):
    system = lb.PointVortices(circulations)
    x = system.uniform(members, seed=1)

    def end(count, threads, save_every):
        options = {"duration": 1.4, "dt": 0.01, "seed": 2, **KINDS[kind]}
        return lb.simulate(
            system, x[:count], threads=threads, save_every=save_every, **options
        ).position.values[:, -1]

    whole = end(members, 1, 1.4)
    for count, threads, save_every in [
        (members, 2, 0.01),
        (members, 3, 0.33),
        (1, 2, 0.5),
        (7, 1, 0.07),
        (11, 1, 1),
    ]:
        assert count <= members
        np.testing.assert_array_equal(end(count, threads, save_every), whole[:count])


def test_threads_inside_one_system_change_nothing():
    system = lb.PointVortices(full_model(1600) + [0] * 9)
    x = system.uniform(1, seed=3)
    ends = [
        lb.simulate(system, x, duration=0.003, dt=0.001, threads=n).position.values
        for n in (1, 2, 3)
    ]
    np.testing.assert_array_equal(ends[0], ends[1])
    np.testing.assert_array_equal(ends[0], ends[2])


def test_draws_do_not_depend_on_threads_or_their_number():
    model = lb.Model(lb.PointVortices(STRONG), lb.Observations({}), ROW, 0)
    np.testing.assert_array_equal(
        model.sample(5, seed=1, threads=1), model.sample(70, seed=1, threads=2)[:5]
    )
    full = lb.PointVortices(full_model(48))
    few, many = (
        full.microcanonical(n, energy=0.2, sweeps=40, seed=1, threads=n % 3 + 1) for n in (3, 19)
    )
    np.testing.assert_array_equal(few, many[:3])


def test_an_unseeded_run_records_a_seed_that_repeats_it():
    system = lb.PointVortices(STRONG)
    x = system.uniform(2, seed=1)
    first, other = (lb.simulate(system, x, duration=1, **KINDS["strain"]) for _ in range(2))
    assert lb.simulate(system, x, duration=1, seed=first.seed, **KINDS["strain"]).identical(first)
    assert not np.array_equal(first.position, other.position)


def test_noise_is_normal_and_independent_across_seeds_members_fields_and_steps():
    system = lb.PointVortices([1])
    white = lb.Thermostat({}, gamma=1e6)  # so ξ is the bare noise
    x = system.uniform(64, seed=0)
    xi = np.array(
        [
            lb.simulate(system, x, duration=500, dt=1, save_every=1, thermostat=white, seed=s).xi
            for s in (7, 8, 7 + 2**32)
        ]
    )
    limit = 4.5 / np.sqrt(xi.size / 2)
    for axis in range(xi.ndim):
        neighbours = np.moveaxis(xi, axis, 0)
        assert abs(np.mean(neighbours[1:] * neighbours[:-1])) < limit
        assert abs(np.mean((neighbours[1:] ** 2 - 1) * (neighbours[:-1] ** 2 - 1))) < 2 * limit
    for power, mean, spread in [(1, 0, 1), (2, 1, 2**0.5), (4, 3, 96**0.5)]:
        assert abs(np.mean(xi**power) - mean) < 4 * spread / np.sqrt(xi.size)


def threaded_run(_=None):
    system = lb.PointVortices(STRONG)
    return lb.simulate(system, system.uniform(64, seed=1), duration=1, threads=2).position.values


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forking_after_threads_does_not_hang():
    before = threaded_run()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(threaded_run).get(timeout=60), before)
    np.testing.assert_array_equal(threaded_run(), before)
