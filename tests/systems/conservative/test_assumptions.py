"""Each assumption about a user's System is named when it fails."""

import numpy as np
import pytest

import leastbias as lb
from support.user_systems import gaussian, half_square, oscillator, rotation


def in_place(x):
    x[:] = rotation(x)
    return x


def squashed(rng, members):
    return rng.standard_normal((members, 2)) * [1.15, 1]


def tilted(rng, members):
    return rng.standard_normal((members, 2)) @ np.linalg.cholesky([[1, 0.2], [0.2, 1]]).T


FRICTION = {"friction": lambda x: x * [0, 1]}
BROKEN = [
    ({"flow": lambda x: rotation(x) - 0.003 * x}, "the flow has divergence: it is -0.006"),
    # This one keeps H, and its divergence averages to zero.
    ({"flow": lambda x: rotation(x) * (2 + np.sin(x[:, :1]))}, "the flow has divergence"),
    ({"flow": None, "step": lambda x, dt: x + dt * (rotation(x) - 0.01 * x)}, "has divergence"),
    ({"flow": None, "step": lambda x, dt: x + 0.1 * rotation(x)}, "does not move"),
    ({"flow": lambda x: rotation(x) * [1, 1.01]}, "the integral 'H' drifts"),
    ({"gradients": {"H": lambda x: 1.01 * x}}, "the gradient of 'H' is wrong"),
    ({"gradients": {"H": lambda x: np.minimum(x, 1)}}, "the gradient of 'H' is wrong"),
    ({"observables": {"q2": lambda x: x[:, 0] ** 2}}, "the observable 'q2' is not conserved"),
    ({"observables": {"tail": lambda h: h}}, "named after first integrals"),
    ({"prior": squashed, "known": None}, "the prior is not a function of the integrals"),
    # The field sees only p, whose density is right, so the flow has to tell.
    ({"prior": squashed, "known": None, "fields": FRICTION}, "not a function of the integrals"),
    ({"prior": tilted, "known": None, "fields": FRICTION}, "not a function of the integrals"),
    ({"prior": lambda r, n: r.uniform(-1, 1, (n, 2)), "known": None}, "not a function of"),
    ({"known": 1.1}, "do not have the density of prior_multipliers"),
    ({"fields": FRICTION, "divergences": {"friction": 0}}, "divergence of the field 'friction'"),
    (
        {"fields": FRICTION, "flows": {"friction": lambda x, t: x + x * [0, 1] * t[:, None]}},
        "exact",
    ),
    ({"fields": FRICTION, "conserve": "H"}, "does not keep 'H' exact"),
    ({"fields": {"idle": lambda x: 0 * x}}, "'idle' is zero"),
    ({"periods": [1, 0]}, "does not have the given periods"),
    ({"periods": [1, 2, 3]}, "periods must be"),
    ({"flow": in_place}, "changes the states"),
    ({"flow": lambda x: rotation(x) * x.std()}, "each row on its own"),
    ({"flow": lambda x: rotation(x).T}, r"must return \(member, component\)"),
    ({"flow": lambda x: rotation(x).astype("f4")}, "float64"),
    ({"flow": None}, "either a vector field or step"),
    ({"integrals": {"H": lambda x: (x**2).sum()}}, r"must return \(member,\)"),
    ({"integrals": {"H": lambda x: np.log(x[:, 0])}}, "not finite at"),
    ({"integrals": {"time": half_square}}, "cannot name an integral"),
    ({"integrals": [half_square]}, "must map names"),
    ({"gradients": {"E": rotation}}, "gradients names 'E'"),
    ({"conserve": ["E"]}, "conserve must be one of H"),
    ({"prior": np.ones((10, 2))}, "at least 256"),
    ({"prior": np.ones((300, 2))}, "the same state"),
    ({"prior": lambda rng, n: rng.random(n)}, r"must return \(1024, component\)"),
]


@pytest.mark.parametrize(("options", "message"), BROKEN)
def test_a_broken_assumption_is_named(options, message):
    with pytest.raises(lb.InputError, match=message):
        oscillator(**options)


def test_a_hamiltonians_wrong_gradient_is_named_rather_than_its_flow():
    with pytest.raises(lb.InputError, match="gradient of 'H' is wrong"):
        lb.System.hamiltonian(half_square, gradient=lambda x: x * [2, 1], prior=gaussian(2))
    with pytest.raises(lb.InputError, match="as many momenta"):
        lb.System.hamiltonian(half_square, prior=gaussian(3))


@pytest.mark.parametrize(("length", "momentum", "rate"), [(1e-9, 1e6, 1e4), (1e5, 1e5, 1e-6)])
def test_sound_systems_pass_in_any_units(length, momentum, rate):
    units, centre = np.array([length, momentum]), np.array([100 * length, 0])

    def energy(x):
        return half_square((x - centre) / units) * length * momentum * rate

    system = lb.System.hamiltonian(
        energy, prior=lambda rng, n: centre + units * rng.standard_normal((n, 2)), dt=0.01 / rate
    )
    assert system.prior_multipliers["H"] * length * momentum * rate == pytest.approx(1, abs=0.03)


def test_a_conserved_function_of_the_state_is_an_observable():
    system = oscillator(observables={"radius": lambda x: np.hypot(*x.T)})
    run = lb.simulate(system, [3, 4], duration=0)
    assert run["radius"].item() == 5


def test_checks_can_be_turned_off():
    assert oscillator(known=3, check=False).prior_multipliers == {"H": 3}


def test_impossible_densities_and_options_are_refused():
    system = oscillator()
    for multipliers in {"H": -1}, {"H^2": -1e-4}:
        with pytest.raises(lb.InputError, match="no finite integral"):
            lb.metropolis(system, multipliers, samples=64)
    paper = lb.Thermostat({}, field="double_bracket")
    for options in {"order": 4}, {"hold_energy": True}, {"thermostat": paper}:
        with pytest.raises(lb.InputError, match="for point vortices"):
            lb.simulate(system, [1, 0], duration=1, **options)
    with pytest.raises(lb.InputError, match=r"shape \(2,\)"):
        lb.simulate(system, [1, 0, 0], duration=1)
    with pytest.raises(lb.ConvergenceError, match="member 0 is not finite"):
        lb.simulate(system, [1, 0], duration=1e4, dt=10, save_every=1e4)


def test_a_thermostat_too_weak_to_arrive_or_to_mix_warns():
    system = oscillator()
    with pytest.warns(lb.SamplingWarning, match="does not explore its target: in its second"):
        weak = lb.Thermostat({}, epsilon=0.02)
        lb.simulate(system, np.full((32, 2), 2.0), duration=30, thermostat=weak, seed=1)
    with pytest.warns(lb.SamplingWarning, match="stays near its own value of H"):
        stiff = lb.Thermostat({}, epsilon=1, gamma=1)
        idle = oscillator(fields={"along": rotation})
        lb.simulate(idle, system.sample(64, seed=1), duration=30, thermostat=stiff, seed=1)


def test_one_trajectory_is_judged_however_seldom_it_is_saved():
    system, options = oscillator(fields=FRICTION), {"duration": 200, "dt": 0.2, "save_every": 200}
    lb.simulate(system, [1, 0], thermostat=lb.Thermostat({}, gamma=1), seed=1, **options)
    with pytest.warns(lb.SamplingWarning, match="does not explore its target"):
        lb.simulate(system, [1, 0], thermostat=lb.Thermostat({}, gamma=0), seed=1, **options)


def test_a_run_caught_in_one_well_warns():
    def prior(rng, members):
        q = rng.uniform(-2, 2, 20 * members)
        q = q[rng.random(len(q)) < np.exp(-12 * (q * q - 1) ** 2)][:members]
        return np.column_stack([q, rng.standard_normal(members)])

    system = lb.System.hamiltonian(
        lambda x: 12 * (x[:, 0] ** 2 - 1) ** 2 + x[:, 1] ** 2 / 2,
        prior=prior,
        prior_multipliers={"H": 1},
    )
    start, thermostat = np.tile([1.0, 0.0], (64, 1)), lb.Thermostat({}, epsilon=2, gamma=4)
    with pytest.warns(lb.SamplingWarning, match="component 0 is below"):
        lb.simulate(system, start, duration=10, thermostat=thermostat, seed=1)
