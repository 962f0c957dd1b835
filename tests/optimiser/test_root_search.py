"""The optimiser of a forcing, on noisy functions whose roots are known."""

import numpy as np
import pytest

from leastbias._methods.optimiser.goal import Goal, Measurement
from leastbias._methods.optimiser.root_search import Response, RootSearch, StalledError


class Noisy:
    """Means of spread 1, each known to 1/√time, that blow up beyond a length."""

    def __init__(self, function, seed, limit=np.inf):
        self.function, self.rng, self.limit = function, np.random.default_rng(seed), limit

    def pairs(self, *, polishing):
        return 32

    def run(self, point, offsets, time):
        if np.linalg.norm(point) > self.limit:
            return None
        time, unit = max(time, 1000), np.eye(len(self.function(point)))
        means = self.function(point) + self.rng.normal(size=len(unit)) / time**0.5
        changes = (
            np.array([self.function(point + z) - self.function(point - z) for z in offsets]) / 2
        )
        changes += self.rng.normal(size=changes.shape) * (32 / time) ** 0.5
        found = Measurement(point, means, unit / time, unit, time)
        return Response(found, offsets, changes, time, unit / time, np.zeros(len(unit), bool))


def solved(function, targets, size, seed=0, slack=0.0, **options):
    targets = np.array(targets, float)
    goal = Goal(targets, np.full(len(targets), slack), function(np.zeros(size)) - targets)
    search = RootSearch(
        Noisy(function, seed, **options), goal, np.zeros(size), np.random.default_rng(seed)
    )
    return search.solve(40_000, 0, lambda *_: None).point


def curved(x):
    return np.array([5 * np.tanh(2 * x[0]) + 3 * x[1], 8 * x[1] + 4 * x[0] ** 2])


def test_the_root_is_found_as_well_as_its_time_allows():
    targets = curved([0.4, -0.3])
    misses = np.array([curved(solved(curved, targets, 2, seed)) - targets for seed in range(20)])
    # Each miss has a variance of at most 1/time, and there are 40 of them.
    assert np.mean(misses**2) * 40_000 < 1 + 4 * (2 / 40) ** 0.5


def test_of_many_roots_the_least_is_taken_and_slack_is_used():
    def plane(x):
        return np.array([6 * x[0] + 8 * x[1]])

    np.testing.assert_allclose(solved(plane, [5], 2), [0.3, 0.4], atol=0.03)
    np.testing.assert_allclose(solved(plane, [5], 2, slack=2), [0.18, 0.24], atol=0.03)
    assert not solved(plane, [0.003], 2).any()


def test_a_target_beyond_a_blow_up_names_the_nearest_means():
    with pytest.raises(StalledError) as stall:
        solved(lambda x: 10 * x, [8], 1, limit=0.5)
    assert stall.value.nearest.means == pytest.approx([5], abs=0.5)
