"""Each of the controller's smaller mechanisms has a model here that goes wrong without it."""

import numpy as np
import pytest

import leastbias as lb

MEAN = {"X": lb.diagnostics.zonal_mean()}


def fitted(observables, observed, step, x, **options):
    online = lb.OnlineCorrection(observables, observed, seed=1, **options)
    rng = np.random.default_rng(1)
    while not online.done:
        x = step(x, online.update(x), rng)
    return online


def noisy(x, push, rng):
    """Without a push, each value has a variance of 4/3."""
    return x / 2 + push + rng.normal(size=x.shape)


def test_a_far_target_overshoots_the_limit_in_no_segment():
    online = fitted(MEAN, {"X": 100}, noisy, np.zeros(4), dt=1, duration=2000)
    assert 0.45 < online.history["size"].max() < 1.5 * 0.5


def test_hundreds_of_means_that_overlap_are_not_pushed_too_hard():
    shares = 1 + 0.1 * np.random.default_rng(0).normal(size=(300, 8))
    observed = {"C": shares @ np.full(8, 0.4)}
    online = fitted({"C": lambda x: shares @ x}, observed, noisy, np.zeros(8), dt=1, duration=2000)
    error = np.sqrt(4 / 1000 / 8)
    assert 2 * online.forcing(np.zeros(8)).mean() == pytest.approx(0.4, abs=4 * error)
    assert online.history["size"].max() < 0.45


def test_a_coupling_that_grows_is_followed():
    """The gradient of X² grows fivefold on the way from 1 to 5, and the response with it."""
    online = fitted(
        {"X2": lb.diagnostics.zonal_mean(power=2)},
        {"X2": 25.0},
        lambda x, push, rng: x + (1 - x) / 2 + push + 0.3 * rng.normal(size=x.shape),
        np.ones(4),
        dt=1,
        duration=2000,
        limit=20,
    )
    # Under a push bx, the values keep ½ + b of themselves in each step.
    kept = 0.5 + online.forcing(np.ones(4))[0]
    mean_square = (0.5 / (1 - kept)) ** 2 + 0.09 / (1 - kept**2)
    assert mean_square == pytest.approx(25, abs=4 * 2 * 5 * 0.3 / (1 - kept) / np.sqrt(4 * 1000))
