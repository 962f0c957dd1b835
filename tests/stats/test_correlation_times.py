"""Every estimator of a correlation time, on one process whose time is known."""

import numpy as np
import pytest
from scipy import signal

from leastbias._support import correlation_times

TIME, MEMBERS, FRAMES = 5.0, 400, 1000


@pytest.fixture(scope="module")
def paths():
    kept, noise = np.exp(-1 / TIME), np.random.default_rng(1).normal(size=(MEMBERS, FRAMES + 50))
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], noise)[:, 50:]


def test_the_estimators_agree_on_an_exponential_decay(paths):
    of_series = 4 * np.sqrt(24 * TIME / paths.size)  # of a sum over ±6 times
    assert correlation_times.of_series(paths).time == pytest.approx(TIME, rel=of_series)
    assert correlation_times.e_folding(paths[:, None]) == pytest.approx(TIME, rel=of_series)
    found = correlation_times.of_means(paths.mean(axis=1)[:, None], np.ones(1), FRAMES, ddof=1)
    assert found == pytest.approx(TIME, rel=4 * np.sqrt(2 / MEMBERS))


def test_chains_remember_for_about_that_long(paths):
    later = paths[:, [2, 30]].T
    assert correlation_times.remembered(paths[:, [0, 0]].T, later).tolist() == [True, False]
