"""The optimiser of `learn`, on noisy functions whose minimum is known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from leastbias._methods.optimiser import least_squares


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_the_search_finds_a_noisy_minimum_within_its_bounds(goal):
    rng = np.random.default_rng(1)
    best = least_squares.minimise(
        lambda x: 30 * (x - goal) + rng.standard_normal(4), np.zeros(4), np.ones(4), rng
    )
    assert best.settled
    np.testing.assert_allclose(best.point, np.minimum(goal, 1), atol=4 / 30)


def test_a_good_fit_that_drifts_along_a_valley_has_settled():
    def residuals(x):
        return np.full(36, 30 * np.exp(x[0]))  # falls for ever, but is soon small

    best = least_squares.minimise(residuals, np.zeros(4), np.ones(4), np.random.default_rng(1))
    assert best.settled
    assert best.point[0] < -3


def test_the_search_says_when_it_has_not_arrived():
    rng = np.random.default_rng(1)
    assert not least_squares.minimise(lambda x: 30 * (x + 20), np.zeros(4), np.ones(4), rng).settled


def test_the_searchs_errors_cover_the_scatter_of_its_results():
    rng = np.random.default_rng(1)
    slopes = rng.standard_normal((30, 4)) * [3, 1.5, 1, 0]  # the data leave the last one open
    mixing = np.eye(30) + 0.4  # their errors are correlated, as those of a curve are

    def fit():
        noise = rng.standard_normal(30) @ mixing / 2
        best = least_squares.minimise(
            lambda x: slopes @ x - noise + rng.standard_normal(30), np.zeros(4), np.full(4, 9), rng
        )
        return best.point, best.standard_errors(rng.standard_normal((400, 30)) @ mixing / 2)

    points, errors = np.swapaxes([fit() for _ in range(150)], 0, 1)
    squares = (points / errors)[:, :3] ** 2
    # Noisy slopes make them cautious, by up to half.
    noise = 4 * squares.std(axis=0) / np.sqrt(150)
    assert (squares.mean(axis=0) < 1 + noise).all()
    assert (squares.mean(axis=0) > 1 / 1.5**2 - noise).all()
    assert np.median(errors[:, 3]) > 3 * np.median(errors[:, 2])


def test_an_open_direction_leaves_a_settled_parameter_its_error():
    # The slopes along one direction are all noise, and it holds a tenth of the first parameter.
    settled, unsettled = np.array([[0.99**0.5, 0.1], [-0.1, 0.99**0.5]])
    slopes, curvature = 100 * np.array([settled, unsettled]), 1e4 * np.outer(settled, settled)
    plane = least_squares.Plane(np.zeros(2), slopes, curvature, np.zeros((1, 2)), 1.0)
    errors = least_squares.Minimum(np.zeros(2), True, plane).standard_errors(2**0.5 * np.eye(2))
    np.testing.assert_allclose(errors, np.hypot(0.01 * settled, unsettled), rtol=1e-3)
