"""The means from which θ is frozen, against series whose mean and noise are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from leastbias._methods.forcing.online.review.averaging import noise_errors, tapered_mean

BINS = np.arange(280)[:, None]


@given(st.floats(4, 14), st.floats(0, 7), st.floats(-8, 8))
def test_a_season_neither_moves_a_mean_nor_counts_as_noise(period, phase, decades):
    unit, memories = 10**decades, np.array([period / 5])
    series = unit * (0.3 + np.sin(2 * np.pi * BINS / period + phase))
    plain_worst = period / np.pi / len(BINS)  # what half a period adds to a plain mean
    assert tapered_mean(series, memories) / unit == pytest.approx(0.3, abs=plain_worst / 5)
    assert noise_errors(series, memories, 8) / unit < 0.03


def test_the_errors_are_those_of_white_noise_under_the_window():
    series = np.random.default_rng(1).normal(size=(len(BINS), 2000))
    variances = len(BINS) * noise_errors(series, np.full(2000, 0.5), 8) ** 2
    # Hann's window keeps two thirds of the values' worth.
    assert variances.mean() == pytest.approx(1.5, abs=4 * variances.std() / np.sqrt(2000))


def test_a_series_of_few_correlation_times_gives_no_error():
    assert noise_errors(np.ones((80, 2)), np.array([1.0, 3.0]), 8).tolist() == [0, np.inf]
