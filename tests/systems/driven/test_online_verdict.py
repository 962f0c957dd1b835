"""Wrong online fits that must not pass, and right ones that must."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import leastbias as lb
from support import linear_study
from support.online_loops import DT, MEAN, SQUARE

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(step, x, observed, duration, observables=None, *, dt=DT, **options):
    """`step` takes the state and the push. Return the correction, and the last state."""
    observables = observables or {"X": MEAN}
    online = lb.OnlineCorrection(observables, observed, dt=dt, duration=duration, seed=1, **options)
    while not online.done:
        x = step(x, online.update(x))
    return online, x


def ring(seed=1, *, share=1.0, rest=0.0, noise=1.0):
    """Its mean is the `rest` plus the push, and its time is 1."""
    rng = np.random.default_rng(seed)
    return lambda x, push: (
        x + DT * (rest - x + share * push) + noise * DT**0.5 * rng.normal(size=x.shape)
    )


def told(step, x, observed, duration, **options):
    """Return the first warning of a fit, and the share of the duration at which it came."""
    online = lb.OnlineCorrection({"X": MEAN}, observed, dt=DT, duration=duration, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        steps = 0
        while not (caught or online.done):
            x, steps = step(x, online.update(x)), steps + 1
    return str(caught[0].message) if caught else "", steps * DT / duration


def test_a_hidden_slow_reservoir_is_seen_in_the_response():
    """It takes the mean to twice its target. With 64 cells its growth is 5 standard errors."""
    surface, deep = ring(), [0.0]

    def step(x, push):
        deep[0] += DT * (x.mean() - deep[0]) / 1000
        return surface(x, push + deep[0] / 2)

    verdict = fitted(step, np.zeros(64), {"X": 0.5}, 600)[0].check().verdict
    assert not verdict.agrees and "still drifts" in verdict.text


def test_a_reservoir_in_the_state_is_named_with_what_is_yet_to_come():
    def step(x, push):
        top = x["top"] + DT * (x["deep"] / 2 - x["top"] + push["top"])
        return {"top": top, "deep": x["deep"] + DT * (x["top"].mean() - x["deep"]) / 60}

    observables = {"X": lb.diagnostics.zonal_mean(field="top")}
    start = {"top": np.zeros(4), "deep": np.zeros(1)}
    online, x = fitted(step, start, {"X": 0.5}, 200, observables, forced="top")
    verdict = online.check().verdict
    ahead = re.search(r"(top|deep)\S* still drifts.* about (\S+) is yet to come", verdict.text)
    assert not verdict and ahead
    rest = 2 * online.forcing(x)["top"].mean()  # where both layers end
    assert float(ahead[2]) == pytest.approx(rest - x[ahead[1]][0], rel=0.2)


def test_a_reservoir_among_noisy_cells_is_named():
    surface = ring()

    def step(x, push):
        deep = x[4] + DT * (x[:4].mean() - x[4]) / 1000
        return np.append(surface(x[:4], push[:4] + x[4] / 2), deep)

    online = fitted(step, np.zeros(5), {"X": 0.5}, 400, {"X": lambda x: x[:4].mean()})[0]
    assert "state[4] still drifts" in online.check().verdict.text


def test_correct_warns_of_a_reservoir_and_its_check_remembers(tmp_path):
    def step(x, rng):
        top, deep = x[:, :4], x[:, 4:]
        top = top + DT * (deep / 2 - top) + DT**0.5 * rng.normal(size=top.shape)
        return np.hstack([top, deep + DT * (top.mean(1, keepdims=True) - deep) / 1000])

    system = lb.DrivenSystem(
        step=step, observables={"X": lambda x: x[:, :4].mean(1)}, start=np.zeros(5), dt=DT
    )
    with pytest.warns(lb.SamplingWarning, match=r"state\[4\] still drifts"):
        lb.correct(system, {"X": 0.5}, seed=1).save(tmp_path / "model.nc")
    model = lb.load(tmp_path / "model.nc", system=system)
    verdict = model.check(model.simulate(duration=20, members=16, seed=2)).verdict
    assert not verdict and "still drifts" in verdict.text


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    unit=st.sampled_from([1e-6, 1.0, 1e5]),
    time=st.sampled_from([0.2, 1.0, 3.0]),
    start=st.sampled_from([0.0, 1.0, 1.001, 50.0]),
    shift=st.sampled_from([-0.3, 0.01, 0.2, 4.0]),
)
def test_a_steady_model_gets_its_push_from_any_start_in_any_unit(unit, time, start, shift):
    def step(x, push):
        return x + DT * ((unit - x) / time + push)

    online, x = fitted(step, np.full(8, start * unit), {"X": (1 + shift) * unit}, 200)
    assert online.forcing(x) == pytest.approx(shift * unit / time, rel=0.02)
    assert online.check().verdict


def test_a_quiet_model_gets_an_even_push_of_many_times_its_tendency():
    """Its cells' spreads differ a hundredfold, and the shift is 300 times the largest."""
    noise = np.geomspace(1e-4, 1e-2, 8)
    online, x = fitted(ring(rest=288, noise=noise), np.full(8, 288.0), {"X": 290}, 200)
    assert online.forcing(x) == pytest.approx(2, rel=0.01)
    assert online.check().verdict


def test_a_quiet_model_gets_its_seasons():
    year, targets, step = 20, 288 + np.array([1.0, 0, -1, 0]), ring(rest=288, noise=0.01)
    by_season = {"X": lb.diagnostics.seasonal(MEAN, period=year)}
    online, x = fitted(step, np.full(8, 288.0), {"X": targets}, 25 * year, by_season)
    times = np.arange(0, 3 * year, DT)
    means = [by_season["X"](x := step(x, online.forcing(x, t)), t + DT) for t in times]
    assert np.mean(means[len(times) // 3 :], axis=0) == pytest.approx(targets, abs=0.03)


def closed_basin(area, rng):
    """It keeps area @ x."""

    def step(x, push, rng=rng):
        noise = 0.3 * DT**0.5 * rng.normal(size=x.shape)
        return x + DT * ((x @ area)[..., None] - x + push) + noise - (noise @ area)[..., None]

    return step


AREA = np.cos(np.linspace(-1.4, 1.4, 600)) / np.cos(np.linspace(-1.4, 1.4, 600)).sum()
BOX = (np.abs(np.arange(600) - 299.5) < 100) / 200
IN_BOX, OF_BOX = {"X": lambda x: x @ BOX}, {"X": lambda x: 0 * x + BOX}


def test_a_weighted_sum_that_leaks_for_want_of_weights_is_named():
    step = closed_basin(AREA, np.random.default_rng(1))
    online, x = fitted(step, np.ones(600), {"X": 1.2}, 300, IN_BOX, gradients=OF_BOX)
    verdict = online.check().verdict
    assert x @ AREA > 1.1 and not verdict.agrees
    assert re.search(r"mean of state has drifted from \S+ to 1\.[12].*weights=", verdict.text)


def test_correct_names_such_a_leak_too():
    step = closed_basin(AREA, None)
    system = lb.DrivenSystem(
        step=lambda x, rng: step(x, 0, rng),
        observables=IN_BOX,
        gradients=OF_BOX,
        start=np.ones(600),
        dt=DT,
    )
    with pytest.warns(lb.SamplingWarning, match="mean of state has drifted.*weights="):
        lb.correct(system, {"X": 1.1}, duration=2000, seed=0)


@pytest.mark.parametrize("positive", [False, True])
def test_a_tracer_that_goes_negative_fails_the_verdict(positive):
    rng = np.random.default_rng(1)

    def step(x, push):
        return x + DT * (push - x) + 2 * rng.exponential(size=16) * (rng.random(16) < DT / 2)

    table = fitted(step, np.ones(16), {"X": 0.6}, 300, positive=positive)[0].check()
    assert table.fields.loc["state", "kept_alone"] == "sign"
    assert ("below zero" in table.verdict.text) != positive
    assert positive or not table.verdict.agrees


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_that_never_adds_the_push_is_told_so(seed):
    """The bias is 0.28 spreads, which the frozen stretch alone can hardly see."""
    verdict = fitted(ring(seed, share=0), np.zeros(16), {"X": 0.05}, 600)[0].check().verdict
    assert not verdict.agrees and "check that the loop adds the push" in verdict.text


@pytest.mark.parametrize("square", [0.9, -5])
def test_a_far_start_neither_spoils_the_fit_nor_widens_the_tolerance(square):
    observed, observables = {"X": 0.5, "X2": square}, {"X": MEAN, "X2": SQUARE}
    online, x = fitted(ring(), np.full(16, 1e5), observed, 200, observables)
    table, step, x = online.check(), ring(2), np.tile(x, (64, 1))
    run = np.array([x := step(x, online.forcing(x)) for _ in range(300)])[50:]
    if square > 0:  # X2 has a spread of 0.3, and θ is a mean over 50 times at least
        assert np.mean(run**2) == pytest.approx(square, abs=4 * 0.3 * (2 / 50) ** 0.5 / 2)
    else:
        assert re.match(r"The run misses [^:]*X2", table.verdict.text)
        assert np.mean(run**2) < table.loc["X2", "uncorrected"]
    assert table.loc["X2", "allowed"] < 0.5


def test_right_fits_of_many_means_are_approved():
    """One rejection in 20 gives two or more of these four by a chance of 1.4%."""
    approved = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)

        def step(x, push, rng=rng):
            return x + 0.5 * (push - x) + 0.5**0.5 * rng.normal(size=x.shape)

        online = fitted(step, np.zeros((300, 1)), {"X": np.full(300, 0.3)}, 1000, dt=0.5)[0]
        approved += bool(online.check().verdict)
    assert approved >= 3


def test_the_table_shows_how_each_field_moved():
    """A push u on an oscillator's position makes its mean velocity −u."""
    rng = np.random.default_rng(0)

    def step(x, push):
        v = x[1] + DT * (push[1] - x[0] - 0.5 * x[1]) + DT**0.5 * rng.normal()
        return np.array([x[0] + DT * (v + push[0]), v])

    online, x = fitted(step, np.zeros(2), {"q": 0.3}, 1000, {"q": lambda x: x[0]})
    table, push = online.check(), online.forcing(x)[0]
    position, velocity = table.fields.loc["state[0]"], table.fields.loc["state[1]"]
    assert position["net_source"] == pytest.approx(push) == position["push"]
    assert velocity["net_source"] == 0 and push > 0.3
    shift = velocity["mean_after"] - velocity["mean_before"]
    assert shift == pytest.approx(-push, abs=4 * velocity["shift_error"])
    assert velocity["spread_after"] == pytest.approx(1, abs=4 / (2 * 76) ** 0.5)
    assert "mean_after" in str(table)


def test_a_quiet_layer_in_single_precision_is_no_constant():
    step = ring(rest=288, noise=np.array([[1], [0.003]]))
    start, observed = np.full((2, 8), 288, np.float32), {"X": [288.3, 288.002]}
    online, x = fitted(lambda x, push: step(x, push).astype(np.float32), start, observed, 300)
    assert online.forcing(x)[1].mean() == pytest.approx(0.002, abs=4 * 0.003 / (8 * 150) ** 0.5)


def test_a_push_from_the_middle_level_of_leapfrog_gets_its_remedy():
    rng, old = np.random.default_rng(1), np.zeros(16)

    def step(now, push):
        new = old + 2 * DT * (push - old) + 0.14 * rng.normal(size=16)
        old[:] = now + 0.05 * (old - 2 * now + new)
        return new

    verdict = fitted(step, np.zeros(16), {"E": 0.035}, 400, {"E": SQUARE})[0].check().verdict
    assert not verdict and "older time level" in verdict.text


@pytest.mark.parametrize(
    ("rest", "target", "options", "words", "latest"),
    [
        (288, 15, {}, "look like °C, and the model's like kelvins", 0.001),
        (0, 0.5, {"forcings": {"g": lambda x: 0 * x + [[0], [1]]}}, "No pattern acts", 0.1),
        (0, 30, {}, "reached its limit", 0.2),
    ],
)
def test_what_is_known_early_is_said_early(rest, target, options, words, latest):
    text, share = told(
        ring(rest=rest), np.full((2, 8), float(rest)), {"X[0]": target}, 400, **options
    )
    assert words in text and share < latest


def test_twelve_means_without_labels_get_a_word_on_months():
    monthly = {"X": lb.diagnostics.seasonal(MEAN, period=12, seasons=12)}
    with pytest.warns(UserWarning, match="half a month early.*bounds="):
        lb.OnlineCorrection(monthly, {"X": np.zeros(12)}, dt=DT, duration=200)


@pytest.mark.parametrize(
    ("target", "sigma", "push"), [(0.1, 1, 0.02), (0.3, 30, 0.06), (1, 0.5, 0.6)]
)
def test_a_mean_gets_no_more_push_than_its_sigma_needs(target, sigma, push):
    """Within its sigma a mean still moves a fifth of the way."""
    online, x = fitted(ring(), np.zeros(16), {"X": target}, 300, sigma=sigma)
    assert online.forcing(x) == pytest.approx(push, abs=4 / (16 * 100) ** 0.5)
    assert online.check().verdict.agrees


def test_a_sound_fit_gets_no_early_warning():
    assert told(ring(), np.zeros(16), {"X": 0.5}, 400) == ("", 1)


def test_the_verdict_gives_the_size_of_a_dither():
    online, x = fitted(ring(), np.zeros(16), {"X": 0.5}, 200, dither=True)
    stated = int(re.search(r"dither of (\d+)%.*dither=False", online.check().verdict.text)[1])
    pushes = online.forcing(x + np.random.default_rng(1).normal(size=(400, 16)))
    tendency = (1 / DT + 0.5) ** 0.5  # of the noise, and of the damping
    assert stated / 100 == pytest.approx(pushes.std() / tendency, abs=0.015)


def drawn(is_wanted):
    """Return the first seeds of some small models of the long study."""
    models = (linear_study.LinearModel.drawn(np.random.default_rng(k), 10) for k in range(300))
    return [k for k, one in enumerate(models) if is_wanted(one) and one.duration < 900][:6]


def test_drawn_models_with_a_mistake_are_not_approved_if_they_miss():
    found = linear_study.tally(drawn(lambda one: one.mistake), 10)
    assert found.wrong >= 3 and not found.wrong_approved


def test_drawn_models_without_one_are_approved():
    """One rejection in ten gives three or more of six by a chance of 1.6%."""
    found = linear_study.tally(drawn(lambda one: one.is_ample and not one.mistake), 10)
    assert found.sound_approved >= max(found.sound - 2, 3) and not found.wrong_approved
