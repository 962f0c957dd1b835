"""The controller alone, on a plant whose answer is known in closed form."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import root
from scipy.special import softmax

import leastbias as lb


class Plant:
    """Ornstein–Uhlenbeck members with the density N(0, 1) exp(−λx), whose mean is −λ."""

    def __init__(self, relaxation, members=200, seed=1):
        self.rng, self.memory = np.random.default_rng(seed), np.exp(-1 / relaxation)
        self.x = self.rng.normal(size=members)

    def burst(self, multiplier):
        noise = np.sqrt(1 - self.memory**2) * self.rng.normal(size=len(self.x))
        self.x = self.memory * (self.x + multiplier) - multiplier + noise
        return self.x

    def follow(self, controller, target, updates):
        return [
            controller.update(self.burst(controller.multipliers["x"]), {"x": target})
            for _ in range(updates)
        ]


def path(updates):
    return np.array([update.multipliers["x"] for update in updates])


def test_one_burst_gives_jaynes_die():
    update = lb.Controller({"face": 0}, max_change=9).update(np.arange(1, 7), {"face": 4.5})
    assert update.multipliers["face"] == pytest.approx(-0.37104894, abs=1e-6)
    assert update.means == {"face": 3.5}
    assert not any([update.limited["face"], update.out_of_reach, update.divergent, update.held])


def test_fit_solves_the_residual_of_the_last_bursts_each_normalised_alone():
    rng, target = np.random.default_rng(2), np.array([0.3, 1.2])
    controller = lb.Controller({"x": 0.2, "x2": 0}, window=3, max_change=9, guard=False)
    history = []
    for _ in range(6):
        x = rng.normal(size=80)
        history.append((np.column_stack([x, x * x]), np.array([*controller.multipliers.values()])))
        controller.update(history[-1][0], {"x2": target[1], "x": target[0]})

    def residual(new):
        means = [softmax(values @ (old - new)) @ values for values, old in history[-3:]]
        return np.mean(means, axis=0) - target

    expected = root(residual, [0, 0], tol=1e-12).x
    assert [*controller.multipliers.values()] == pytest.approx(expected, abs=1e-5)


def test_settles_on_the_exact_multiplier():
    updates = Plant(2).follow(lb.Controller({"x": 0}, window=20), 1.5, 600)
    error = np.sqrt(2 * 2 / (200 * 500))  # of the mean of 500 bursts, correlated over 2
    assert path(updates)[100:].mean() == pytest.approx(-1.5, abs=4 * error)
    assert [update.limited["x"] for update in updates[:10]] == [True] * 10
    assert not any(update.held or update.limited["x"] for update in updates[100:])


def test_wind_up_is_held_back_and_reported():
    with pytest.warns(lb.SamplingWarning, match="wind-up.*held back.*longer window") as caught:
        guarded = Plant(5000).follow(lb.Controller({"x": 0}, window=10), 1.0, 300)
    with pytest.warns(lb.SamplingWarning, match="wind-up.*running away"):
        free = Plant(5000).follow(lb.Controller({"x": 0}, window=10, guard=False), 1.0, 300)
    assert len(caught) == 1
    assert path(guarded).min() > -2 and path(guarded)[-1] < -1
    assert guarded[-1].held and not free[-1].held
    assert path(free).min() < -10


def test_the_hold_lets_go_of_an_ensemble_that_started_out_of_equilibrium():
    plant = Plant(2)
    plant.x += 4
    updates = plant.follow(lb.Controller({"x": 0}, window=10), 0.5, 400)
    assert any(update.held for update in updates[:50])
    assert path(updates)[100:].mean() == pytest.approx(-0.5, abs=4 * np.sqrt(4 / (200 * 300)))


def test_heads_for_a_target_out_of_reach_until_it_is_reached():
    updates = Plant(0.5).follow(lb.Controller({"x": 0}, window=10), 4.5, 150)
    assert updates[0].out_of_reach and updates[0].multipliers["x"] == -0.1
    assert not updates[-1].out_of_reach
    assert path(updates)[-50:].mean() == pytest.approx(-4.5, abs=4 * np.sqrt(1.4 / (200 * 50)))


def test_targets_that_conflict_are_flagged_and_reported():
    x = np.random.default_rng(3).normal(size=(40, 100))
    controller = lb.Controller({"x": 0, "x2": 0}, window=2)
    with pytest.warns(lb.SamplingWarning) as caught:
        updates = [controller.update({"x": v, "x2": v * v}, {"x": 1, "x2": 0.5}) for v in x]
    assert all(update.out_of_reach for update in updates)
    assert any("out of the ensemble's reach" in str(warning.message) for warning in caught)


def test_the_edge_raises_no_alarm_while_the_ensemble_closes_in():
    rng = np.random.default_rng(4)
    controller = lb.Controller({"y": 0}, admissible=lambda m: m["y"] >= 0)
    means = 0.5 - 1.5 * np.exp(-np.arange(60) / 25)  # a far start relaxes by itself
    updates = [controller.update(rng.normal(mean, 1, (2000, 1)), {"y": 0.5}) for mean in means]
    assert all(update.divergent for update in updates)


def test_a_multiplier_at_the_edge_does_not_stop_the_others():
    rng = np.random.default_rng(4)
    controller = lb.Controller({"x": 0, "y": 0}, window=10, admissible=lambda m: m["y"] >= 0)
    with pytest.warns(lb.SamplingWarning, match="no finite integral"):
        for _ in range(100):
            samples = rng.normal(size=(200, 2)) - [*controller.multipliers.values()]
            update = controller.update(samples, {"x": 1, "y": 0.5})
    assert update.divergent and update.multipliers["y"] == 0
    assert update.multipliers["x"] == pytest.approx(-1, abs=4 / np.sqrt(2000))


def test_constant_and_repeated_observables_do_no_harm():
    x = np.arange(1.0, 7)
    controller = lb.Controller(dict.fromkeys("abc", 0), max_change=9)
    update = controller.update({"a": x, "b": x, "c": 0 * x + 0.1}, {"a": 4.5, "b": 4.5, "c": 0.1})
    assert not update.out_of_reach
    assert [*update.multipliers.values()] == pytest.approx([-0.185524, -0.185524, 0], abs=1e-4)


@given(
    seed=st.integers(0, 999),
    members=st.integers(2, 30),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
    target=st.tuples(st.floats(-50, 50), st.floats(-2, 2)),
    guard=st.booleans(),
)
def test_steps_are_finite_limited_and_admissible(seed, members, scale, target, guard):
    rng, limits = np.random.default_rng(seed), np.array([0.1, 0.03])
    controller = lb.Controller(
        {"a": 0, "b": 0},
        window=3,
        max_change={"b": 0.03, "a": 0.1},
        guard=guard,
        admissible=lambda m: m["a"] + m["b"] > -0.15,
    )
    for _ in range(6):
        old = np.array([*controller.multipliers.values()])
        samples = rng.standard_t(3, size=(members, 2)) * [scale, 1]
        update = controller.update(samples, {"a": scale * target[0], "b": target[1]})
        new = np.array([*update.multipliers.values()])
        assert (np.abs(new - old) <= limits + 1e-15).all() and new.sum() > -0.15
        assert np.abs(new - old)[[*update.limited.values()]] == pytest.approx(
            limits[[*update.limited.values()]]
        )


def test_state_is_bounded_and_carries_on_exactly():
    plant, first, second = Plant(300), *(lb.Controller({"x": 0}, window=5) for _ in range(2))
    sizes = []
    with warnings.catch_warnings(action="ignore", category=lb.SamplingWarning):
        for updates in (5, 50):
            plant.follow(first, 1.0, updates)
            sizes.append(sum(array.size for array in first.state().values()))
        second.restore(first.state())
        for _ in range(8):
            x = plant.burst(first.multipliers["x"])
            assert first.update(x, {"x": 1}) == second.update(pd.DataFrame({"x": x}), {"x": 1})
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("samples", "target", "message"),
    [
        ([1, np.nan, 3], {"x": 2}, "must be finite"),
        ([1, 2], {"x": 2}, "earlier bursts had 3"),
        (np.ones((3, 2)), {"x": 2}, r"\(3, 2\)"),
        ({"y": [1, 2, 3]}, {"x": 2}, "nothing for the observable 'x'"),
        ([1, 2, 3], {"x": 2, "y": 1}, "names 'y'"),
        ([1, 2, 3], {"x": np.inf}, "must be finite"),
    ],
)
def test_a_bad_burst_is_refused_and_changes_nothing(samples, target, message):
    controller = lb.Controller({"x": 0})
    controller.update([1, 2, 4], {"x": 2})
    before = controller.state()
    with pytest.raises(lb.InputError, match=message):
        controller.update(samples, target)
    np.testing.assert_equal(controller.state(), before)


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=12), st.floats(0, 40), st.floats(0.1, 50))
def test_series_means_equal_their_definitions(gaps, time, time_scale):
    times = 1990 + np.cumsum(gaps)
    values = np.sin(np.arange(2 * len(times))).reshape(2, -1)
    seen = times - times[0] <= time + 1e-9
    weights = np.exp((times[seen] - times[seen][-1]) / time_scale)
    assert lb.RunningMean(times, {"x": values})(time)["x"] == pytest.approx(values[:, seen].mean())
    assert lb.LocalMean(times, {"x": values}, time_scale=time_scale)(time)["x"] == pytest.approx(
        np.average(values.mean(axis=0)[seen], weights=weights)
    )


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [([0, 2, 1], [1, 2, 3], "1 follows 2"), ([0, 1], [1, 2, 3], "2 times"), ([], [], "flat list")],
)
def test_a_bad_series_is_refused(times, values, message):
    with pytest.raises(lb.InputError, match=message):
        lb.RunningMean(times, {"x": values})
