"""The errors of a mean and of a trend, against series whose own are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from leastbias._methods.forcing import drift, verdict

SERIES, CHANCE = 4000, 0.05
MOST = CHANCE + 3 * (CHANCE * (1 - CHANCE) / SERIES) ** 0.5


def red_noise(time):
    kicks = np.random.default_rng(1).normal(size=(200, SERIES))
    return signal.lfilter([1], [1, -np.exp(-1 / time)], kicks, axis=0)[-76:]


@pytest.mark.parametrize("time", [0.3, 1.0, 2.0])
def test_a_mean_exceeds_its_critical_error_no_more_often_than_it_should(time):
    series = red_noise(time)
    noise = drift.noise_of_mean(series, np.full(SERIES, time))
    alarms = np.abs(series.mean(axis=0)) > verdict.critical(1, noise.freedom, CHANCE) * noise.errors
    assert CHANCE / 3 < alarms.mean() < MOST


@pytest.mark.parametrize("time", [0.3, 3.0, 10.0])
def test_noise_of_unknown_slowness_is_seldom_taken_for_a_trend(time):
    changes, noise = drift.trend(red_noise(time))
    alarms = np.abs(changes) > verdict.critical(1, noise.freedom, CHANCE) * noise.errors
    assert 0 < alarms.mean() < MOST


@given(st.floats(0.3, 30), st.floats(-1e6, 1e6).filter(lambda size: abs(size) > 1e-6))
def test_what_an_exponential_has_yet_to_go(time, size):
    series = size * (1 - np.exp(-(np.arange(75) + 0.5) / 75 / time))[:, None]
    found = drift.plainest(series, *drift.trend(series), np.zeros(1), 1.0)
    assert found.levels_off and found.ahead == pytest.approx(size * np.exp(-1 / time), rel=0.01)
