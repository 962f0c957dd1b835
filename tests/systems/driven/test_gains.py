"""The gains of overlapping observables damp their misses, whichever modes hold the energy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import leastbias as lb
from leastbias._methods.driven.online.controller import Controller
from leastbias._methods.driven.online.coupling import Coupling


def feedback(shares, memories):
    """Return the gain for sums (observable, mode) of modes' energies, each of which is near 1."""
    matrix, none = 4 * shares @ shares.T, np.zeros(len(shares))
    coupling = Coupling(matrix, np.sqrt(matrix.diagonal()), np.linalg.inv(matrix))
    controller = Controller.at(0, none, memories, none, np.array([none, none]))
    return controller.feedback(coupling, memories)


def test_a_mode_that_two_observables_share_does_not_run_away():
    shares = np.array([[1, 1, 1, 1, 0.5], [1, 1, 1, 1, 1.2]])
    gain = feedback(shares, np.array([1.0, 5.0]))

    def rates(_, energies):
        return -4 * energies * (shares.T @ gain @ shares @ (energies - 1))

    for far in range(5):
        path = solve_ivp(rates, (0, 50), 1 + 100 * np.eye(5)[far], "LSODA")
        assert path.success and path.y.max() < 200


@given(st.integers(0, 2**31), st.integers(2, 6))
def test_no_mode_is_amplified_in_any_units(seed, count):
    rng = np.random.default_rng(seed)
    shares, memories = rng.random((count, 40)) + 2, 10 ** rng.uniform(0, 2, count)
    units = 10 ** rng.uniform(-8, 8, (count, 1))
    plain, scaled = feedback(shares, memories), feedback(units * shares, memories)
    np.testing.assert_allclose(units * scaled * units.T, plain, atol=1e-8 * np.abs(plain).max())
    assert np.linalg.eigvalsh(plain + plain.T).min() > 0


def test_the_controller_amplifies_no_mode_while_it_tunes(tmp_path):
    shares, rng = np.array([[1, 0], [1, 0.3]]), np.random.default_rng(1)
    observables = {"C": lambda x: shares @ x}
    online = lb.OnlineCorrection(observables, {"C": [0, 0]}, dt=0.1, duration=400, seed=1)
    while online._tuning.controller is None:
        online.update(rng.normal(size=2))
    online._tuning.controller.memories = np.array([3.0, 30.0])
    online._tuning._follow_gains()
    online.save(tmp_path / "tuning.nc")

    def answer(misses):
        """Return θ after the controller's next look."""
        twin = lb.load(tmp_path / "tuning.nc", observables=observables)
        before = twin._tuning.multipliers
        while twin._tuning.multipliers is before:
            twin.update(np.linalg.solve(shares, misses))
        return twin._tuning.multipliers

    gain = np.array([answer(miss) - answer(0 * miss) for miss in 0.01 * np.eye(2)])
    assert np.linalg.eigvalsh(gain + gain.T).min() > 0


def test_gains_that_are_safe_stay_as_they_are():
    shares, memories = np.array([[1, 0.1], [0, 1]]), np.array([1.0, 3.0])
    rates = 4 * shares @ shares.T @ feedback(shares, memories)
    np.testing.assert_allclose(rates * memories, rates[0, 0] * np.eye(2), atol=1e-12)
