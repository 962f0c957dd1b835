"""A mean that no push can reach must not wind θ up until the user's explicit step is unstable."""

import numpy as np
import pytest

import leastbias as lb

NOISE = 0.01
ENERGY = {"short": lambda x: (x[..., 8:] ** 2).mean(axis=-1)}


def step(x, push, rng):
    """The last eight components get a little noise in each step, which no damping can undo."""
    noise = np.repeat([0.4, NOISE], 8) * rng.normal(size=16)
    return 0.9 * x + push + noise


def energy_under(forcing):
    rng, x, energies = np.random.default_rng(9), np.zeros(16), []
    for _ in range(2000):
        x = step(x, forcing(x), rng)
        energies.append(ENERGY["short"](x))
    return np.mean(energies)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("feedback", [False, True])
def test_an_energy_that_is_to_vanish_gets_the_least_that_a_step_allows(feedback):
    online = lb.OnlineCorrection(
        ENERGY, {"short": 0.0}, dt=1, duration=8000, feedback=feedback, limit=5
    )
    rng, x = np.random.default_rng(1), np.zeros(16)
    while not online.done:
        x = step(x, online.update(x), rng)
    # A step that keeps a share a of the state leaves the energy NOISE² / (1 − a²).
    assert energy_under(online.forcing) < NOISE**2 / (1 - 0.5**2)
    assert "as strong as a step of dt bears" in online.check().verdict.text
