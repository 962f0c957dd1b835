"""The thermostats of two scales, which learned models use."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import eval_legendre

import leastbias as lb
from leastbias import _core
from support.paper import IMPLIED, IMPLIED_ERROR, MULTIPLIERS, STRONG, named
from support.released import released_step
from support.twin import AXES, deviations, moments

MIXED = {"H": -1.5, "J2": 0.3, "H^2": 0.7, "Jz": 0.4}


def test_each_scale_forgets_at_its_own_rate():
    system = lb.PointVortices([1, -1])
    thermostat = lb.Thermostat({}, field="two_scale", gamma=(0.5, 3))
    starts = system.uniform(2000, seed=1)
    xi = lb.simulate(system, starts, duration=0.4, save_every=0.4, thermostat=thermostat, seed=2).xi
    before, after = xi.to_numpy().swapaxes(0, 1)
    kicks = after - before * np.exp(-0.4 * np.repeat([0.5, 3], 6))
    kicks /= np.sqrt(1 - np.exp(-0.8 * np.repeat([0.5, 3], 6)))
    covariance = np.cov(np.hstack([before, kicks]).T)
    assert np.abs(covariance - np.eye(24)).max() < 4.5 * np.sqrt(2 / len(starts))


@pytest.mark.parametrize(
    ("field", "epsilon"), [("strain", 2.5), ("strain", 4), ("two_scale", (0, 2)), ("bath", 2)]
)
def test_a_friction_as_quick_as_the_step_does_not_heat_the_vortices(field, epsilon):
    system = lb.PointVortices([1])
    thermostat = lb.Thermostat({"Jz": -3}, field=field, epsilon=epsilon, gamma=100)
    starts = system.uniform(500, seed=1)
    run = lb.simulate(system, starts, duration=300, dt=0.02, thermostat=thermostat, seed=2)
    heights = run.position.sel(time=slice(200, None)).values[..., 2]
    assert abs(deviations(heights, 1 / np.tanh(3) - 1 / 3)) < 4


@pytest.mark.parametrize("count", [8, 130])
@released_step()
def test_without_fine_fields_it_is_the_strain_field(count):
    system = lb.PointVortices(np.resize([1, -1], count), core_radius=0.1)
    starts = system.uniform(3, seed=1)
    strain, both = (
        lb.simulate(system, starts, duration=0.1, thermostat=lb.Thermostat(MIXED, **o), seed=2)
        for o in ({"epsilon": 0.5}, {"field": "two_scale", "epsilon": (0.5, 0), "gamma": 1})
    )
    np.testing.assert_allclose(both.position, strain.position, atol=1e-12)


@pytest.mark.parametrize(
    ("energy", "members"),
    [(2, 128), *(pytest.param(e, 2048, marks=pytest.mark.validation) for e in MULTIPLIERS)],
)
@pytest.mark.parametrize("field", ["two_scale", "bath"])
def test_the_fast_setting_reaches_the_target_from_the_uniform_prior(energy, members, field):
    system = lb.PointVortices(STRONG)
    thermostat = lb.Thermostat(named(MULTIPLIERS[energy]), field=field, epsilon=1, gamma=4)
    starts = system.uniform(members, seed=1)
    run = lb.simulate(system, starts, duration=500, dt=0.04, thermostat=thermostat, seed=2)
    late = moments(STRONG, run.position.sel(time=slice(400, None)).to_numpy())
    assert np.abs(deviations(late, IMPLIED[energy], IMPLIED_ERROR)).max() < 4


@pytest.mark.parametrize("instruction_set", _core.available_instruction_sets())
@pytest.mark.parametrize(
    ("count", "core", "a2"), [(5, 0, 0), (7, 0.5, 0.04), (130, 0.2, -0.03), (5, 30, 0)]
)
def test_a_bath_takes_up_what_its_strain_adds_to_the_quadrupole(
    count, core, a2, instruction_set, monkeypatch
):
    monkeypatch.setenv("LEASTBIAS_ISA", instruction_set)
    circulations, epsilon, dt = np.resize([1.3, -0.4, 0, 0.7, -1], count), 0.7, 1e-5
    system = lb.PointVortices(circulations, core_radius=core, screening=(-0.1, a2))
    starts, probes = system.uniform(1, seed=1), system.uniform(1, seed=2)[0]
    projection = quad(lambda c: np.log(2 - 2 * c + core**2) * eval_legendre(2, c), -1, 1)[0]
    term = a2 - 2.5 * projection / (4 * np.pi)

    def run(thermostat):
        return lb.simulate(system, starts, duration=dt, dt=dt, thermostat=thermostat, seed=3)

    def vortices_stream(run):
        return term * eval_legendre(2, probes @ run.position.values[0, 1].T) @ circulations

    bath = run(lb.Thermostat({}, field="bath", epsilon=(epsilon, 0), gamma=0))
    added = vortices_stream(bath) - vortices_stream(run(None))
    taken = epsilon * ((probes @ AXES.T) ** 2 / 2) @ np.diff(bath.xi.values[0, :, :6], axis=0)[0]
    assert np.abs(added + taken).max() < 2e-3 * np.abs(added).max()


@given(st.floats(-2, 4), st.integers(0, 100))
def test_a_bath_only_turns_its_amplitudes_however_fast(size, seed):
    system = lb.PointVortices(10**size * np.array(STRONG), core_radius=1)
    thermostat = lb.Thermostat({}, field="bath", epsilon=0.3, gamma=0)
    starts = system.uniform(3, seed=seed)
    xi = lb.simulate(system, starts, duration=0.1, dt=0.05, thermostat=thermostat, seed=seed).xi
    first, last = xi.to_numpy()[:, 0], xi.to_numpy()[:, -1]
    np.testing.assert_allclose((last**2).sum(axis=1), (first**2).sum(axis=1), rtol=1e-10)
    assert (last != first).tolist() == [[True] * 6 + [False] * 6] * 3


@given(st.floats(0, 10), st.floats(0, 10))
def test_one_number_sets_both_scales(a, b):
    thermostat = lb.Thermostat({}, field="two_scale", epsilon=a, gamma=np.array([a, b]))
    assert (thermostat.epsilon, thermostat.gamma) == ((a, a), (a, b))


@pytest.mark.parametrize("field", ["two_scale", "bath"])
def test_a_run_resumes_bit_for_bit(field, tmp_path):
    system = lb.PointVortices(STRONG)
    thermostat = lb.Thermostat(MIXED, field=field, epsilon=(0.2, 3), gamma=(1, 5))
    starts, options = system.uniform(5, seed=1), {"thermostat": thermostat, "save_every": 0.2}
    lb.simulate(system, starts[:2], duration=0.4, seed=2, path=tmp_path / "run.nc", **options)
    whole = lb.simulate(system, starts, duration=1, seed=2, **options)
    assert np.array_equal(lb.resume(tmp_path / "run.nc", duration=1).position, whole.position[:2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": (1, 2)}, "one number"),
        ({"field": "two_scale", "gamma": (1, 2, 3)}, "a pair"),
        ({"field": "two_scale", "epsilon": (1, -2)}, "positive, not -2"),
        ({"field": "two_scale", "epsilon": "12"}, "must be a number"),
    ],
)
def test_bad_rates_are_refused(options, message):
    with pytest.raises(lb.InputError, match=message):
        lb.Thermostat({}, **options)
