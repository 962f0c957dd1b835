import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from support.paper import STRONG

PAIR = lb.PointVortices([1, -1])
VORTICES = lb.PointVortices(STRONG)
APART = [[0, 0, 1], [1, 0, 0]]


def run(system=PAIR, positions=APART, **options):
    return lb.simulate(system, positions, **({"duration": 1, "dt": 0.1} | options))


def thermostatted(multipliers, system=VORTICES):
    return run(system, system.uniform(1, seed=0), thermostat=lb.Thermostat(multipliers))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(positions=[[0, 0, 1], [0, 0, 1.0005]]), "vortices 0 and 1 coincide"),
        (
            lambda: run(lb.PointVortices([1, 0]), [APART, [[0, 0, 1], [1e-16, 0, 1]]]),
            "of member 1 coincide",
        ),
        (lambda: PAIR.energy([[0, 0, 1], [0, 0, 1]]), "coincide"),
        (lambda: run(positions=[[0, 0, 1], [1.002, 0, 0]]), r"entry \[1\] has length 1.002"),
        (lambda: run(positions=[[0, 0, 1], [np.nan, 0, 0]]), "finite"),
        (lambda: run(positions=[[0, 1], [1, 0]]), "shape"),
        (lambda: run(positions=np.empty((0, 2, 3))), "shape"),
        (lambda: run(positions="north"), "real numbers"),
        (lambda: run(dt=0), "dt must be positive"),
        (lambda: run(dt=np.inf), "dt must be finite"),
        (lambda: run(duration=-1), "duration"),
        (lambda: run(duration=1e30), "limit"),
        (lambda: run(duration=1e13, save_every=0.1), "path="),
        (lambda: run(save_every=0), "save_every"),
        (lambda: run(order=3), "2, 4 or 6"),
        (lambda: run(keep=[2]), "keep"),
        (lambda: run(keep=[0, 0]), "twice"),
        (lambda: run(seed=-1), "seed"),
        (lambda: run(threads=0), "threads"),
        (lambda: run(thermostat={"H": 1}), "Thermostat"),
        (lambda: run(thermostat=lb.Thermostat({}), hold_energy=True), "hold_energy"),
        (lambda: run(system=[1, -1]), "PointVortices"),
        (lambda: lb.PointVortices([]), "circulations"),
        (lambda: lb.PointVortices([1, np.inf]), "finite"),
        (lambda: lb.PointVortices(np.ones(100_001)), "100,000"),
        (lambda: lb.PointVortices([1], core_radius=-1), "core_radius"),
        (
            lambda: lb.PointVortices([1], observables={"a": lambda x: x}),
            "named after first integrals",
        ),
        (lambda: VORTICES.uniform(10**12), "memory"),
        (lambda: lb.Thermostat({"H": np.nan}), "finite"),
        (lambda: lb.Thermostat({}, field="strian"), "Did you mean 'strain'"),
        (lambda: lb.Langevin({}, diffusion=0), "diffusion"),
        (lambda: thermostatted({"J3": 1}), "unknown observable 'J3'.*Did you mean"),
        (lambda: thermostatted({"HJ2": 1}), r"Did you mean 'H\*J2'"),
        (lambda: thermostatted({"H^17": 1}), "1 to 16"),
        (lambda: thermostatted({"H^0.5": 1}), "whole numbers"),
        (lambda: thermostatted({"__import__('os').getcwd()": 1}), "unknown observable"),
        (lambda: thermostatted({"H*H": 1, "H^2": 1}), "same observable"),
        (lambda: thermostatted({"H^2": -1e-6}), "no finite integral"),
        (lambda: thermostatted({"H^2": 1, "H^3": 0.1}), "no finite integral"),
        (lambda: thermostatted({"H": 4 * np.pi}), "two opposite vortices"),
        (lambda: thermostatted({"H*J2": -0.2}), "no finite integral"),
        (lambda: thermostatted({"H^2": 1, "H^2*Jz": 0.5}), "no finite integral"),
        (lambda: lb.correct(VORTICES, {}), "empty"),
        (lambda: lb.correct(VORTICES, [0.1]), "map observables"),
        (lambda: lb.correct(VORTICES, {"H": 0.1}, sigma={"J2": 1}), "not observed"),
        (lambda: lb.correct(VORTICES, {"H": 0.1}, sigma=-1), "sigma"),
        (lambda: lb.correct(VORTICES, {"log(H)": 0.1}), "not finite where H = -"),
    ],
)
def test_the_error_names_the_cause(call, message):
    with pytest.raises(lb.InputError, match=message):
        call()


def test_densities_that_do_exist_are_accepted():
    cored = lb.PointVortices(STRONG, core_radius=0.1)
    for multipliers, system in [
        ({"H": 12.5}, VORTICES),
        ({"H": -50, "H^2": 1}, VORTICES),
        ({"H^2": -1}, cored),
        ({"H": -50}, PAIR),
    ]:
        assert np.isfinite(thermostatted(multipliers, system).H).all()


def test_typed_positions_are_renormalised():
    start = run(positions=[[0.577, 0.577, 0.577], [1, 0, 0]]).position.values[0, 0]
    np.testing.assert_allclose(start[0], 3**-0.5, rtol=1e-15)


def test_a_run_that_goes_non_finite_names_the_member_and_time():
    # Only the last member has Jz < 0.
    x = [APART] * 6 + [[[0, 0, -1], [1, 0, 0]]]
    with pytest.raises(lb.ConvergenceError, match=r"member 6 went non-finite at time 0\.001;"):
        run(positions=x, dt=0.001, thermostat=lb.Thermostat({"sqrt(Jz)": 1}))


def test_an_unstable_thermostat_warns():
    with pytest.warns(lb.SamplingWarning, match="smaller dt or epsilon"):
        run(
            VORTICES,
            VORTICES.uniform(4, seed=1),
            duration=100,
            dt=1,
            thermostat=lb.Thermostat({"H^2": 50}, epsilon=50),
            seed=1,
        )


def test_double_bracket_warns_at_zero_momentum():
    with pytest.warns(lb.SamplingWarning, match="J = 0"):
        run(
            lb.PointVortices([1, 1]),
            [[0, 0, 1], [0, 0, -1]],
            thermostat=lb.Thermostat({}, field="double_bracket"),
        )


@given(st.floats(0, 3), st.floats(0.01, 0.5), st.floats(0.001, 4))
def test_the_time_coordinate_is_true(duration, dt, save_every):
    result = run(duration=duration, dt=dt, save_every=save_every)
    time, x = result.time.values, result.position.values[0, :, 0]
    assert time[0] == 0
    assert abs(time[-1] - duration) <= dt * (0.5 if duration > dt else 1) + 1e-12
    assert (np.diff(time) > 0).all()
    # The pair turns about (−1, 0, 1) at the rate √2/4π.
    np.testing.assert_allclose(x[:, 1], np.sin(time * 2**0.5 / (4 * np.pi)) / 2**0.5, atol=1e-12)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("|J|^2", "J2"),
        ("H²", "H^2"),
        ("h**2", "H^2"),
        ("J2 * H", "H*J2"),
        ("|J|^4", "J2^2"),
        ("jz*H*Jz", "H*Jz^2"),
        ("Exp(-h / 2)", "exp(-H/2)"),
    ],
)
def test_spellings(typed, name):
    assert VORTICES.vocabulary.canonical(typed) == name
    assert VORTICES.vocabulary.canonical(name) == name
