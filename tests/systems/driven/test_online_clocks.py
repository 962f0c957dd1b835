"""An online fit goes by the user's time, or refuses a clock that it cannot follow."""

import datetime

import cftime
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import leastbias as lb
from support.online_loops import DT, MEAN, correction, noise, relaxed, theta

pytestmark = pytest.mark.filterwarnings("ignore:.*periods:UserWarning")
SEASONS = [0.6, 0.3, 0.0, 0.3]


def seasonal(steps=200, period=2.0, **options):
    observables = {"X": lb.diagnostics.seasonal(MEAN, period=period)}
    return correction(steps, observables, {"X": SEASONS}, **options)


def timed(online, times, x=None):
    x = np.zeros(4) if x is None else x
    for t, kick in zip(times, noise(len(times), 4, dtype=x.dtype), strict=True):
        x = relaxed(x, online.update(x, t), kick)
    return x


@pytest.mark.parametrize("is_compiled", [False, True])
def test_adaptive_steps_count_for_their_length(is_compiled):
    """The state is 1 for a step of 1.5 dt and 0 for one of 0.5 dt, at random."""
    states = np.float32(np.random.default_rng(1).random((2400, 1)) < 0.5)
    lengths = DT * (0.5 + states[:, 0].astype(float))
    times, online, step = np.cumsum(lengths) - lengths, correction(2000), 0
    loop = jax.jit(lambda *given: jax.lax.scan(lambda s, at: s.update(*at)[::-1], *given)[0])
    while not online.done:
        rows = slice(step, step := step + (50 if is_compiled else 1))
        if is_compiled:
            online.review(loop(online.segment(jnp.zeros(1)), (states[rows], times[rows])))
        else:
            online.update(states[rows][0], times[rows][0])
    assert times[step - 1] == pytest.approx(200, abs=7 if is_compiled else 2 * DT)
    history = online.history
    weights = np.gradient(history["time"])
    mean = np.average(history["mean"][:, 0], weights=weights)
    assert mean == pytest.approx(0.75, abs=4 * 0.4 / 400**0.5)  # and not 0.5


def test_calls_within_the_stages_of_a_step_go_by_their_times():
    def step(x, t, push, kick):
        def f(x, share):
            return push(x, t + share * DT) - 4 * x

        a = f(x, 0)
        b = f(x + DT / 2 * a, 0.5)
        c = f(x + DT / 2 * b, 0.5)
        return x + DT / 6 * (a + 2 * b + 2 * c + f(x + DT * c, 1)) + 4 * kick

    online, x, kicks = seasonal(1200, 6.0, limit=2), np.zeros(32), noise(1200, 32)
    for k, kick in enumerate(kicks):
        assert k > 1198 or not online.done
        x = step(x, k * DT, online.update, kick)
    assert online.done
    means, x = [], np.zeros(32)
    for k in range(120):
        means.append(lb.diagnostics.seasonal(MEAN, period=6.0)(x, k * DT))
        x = step(x, k * DT, online.forcing, 0)
    # The noise in a season's mean, over 600 steps of 32 components.
    np.testing.assert_allclose(np.mean(means[60:], 0), SEASONS, atol=4 * 1.2 * (3 / 19200) ** 0.5)


def test_a_stage_that_takes_no_time_but_for_rounding_does_not_loosen_the_limit():
    def fit(rounding):
        online, times = correction(observed={"X": 50.0}), np.arange(200) // 2 * DT
        timed(online, (times + rounding * (np.arange(200) % 2)).tolist())
        return online.forcing(np.zeros(4))

    np.testing.assert_allclose(fit(1e-12), fit(0), 1e-3)


def test_a_time_that_wraps_each_year_gives_the_same_fit():
    wrapped, plain, times = seasonal(), seasonal(), DT * np.arange(200)
    timed(wrapped, times % 2), timed(plain, times)
    assert wrapped.done
    np.testing.assert_allclose(theta(wrapped), theta(plain), 1e-6)


@pytest.mark.parametrize("jump", [-0.7, -5.0, 30.0])
def test_a_time_that_jumps_is_refused_and_changes_nothing(jump):
    online = seasonal()
    x = timed(online, DT * np.arange(60))
    with pytest.raises(lb.InputError, match="t jumped"):
        online.update(x, 6 + jump)
    online.update(x, 6.0)
    assert "step 61 of" in repr(online)


@pytest.mark.parametrize("stop", [0, 7, 150])
def test_a_time_that_stands_still_is_refused(stop):
    with pytest.raises(lb.InputError, match="t has stayed at"):
        timed(correction(800), DT * np.arange(stop + 200).clip(None, stop))


@pytest.mark.parametrize(
    "t",
    [
        np.datetime64("2001-01-01"),
        np.timedelta64(1, "h"),
        datetime.datetime(2001, 1, 1),
        cftime.DatetimeNoLeap(2001, 1, 1),
        "3",
        np.nan,
        np.array([0.0, 5.0]),
    ],
    ids=lambda t: type(t).__name__,
)
def test_what_is_no_time_is_refused(t):
    with pytest.raises(lb.InputError, match="t must be"):
        seasonal(batched=True).update(np.zeros((2, 4)), t)


def test_seasons_without_a_time_are_remarked_on_at_once():
    with pytest.warns(UserWarning, match="each call counts as a step"):
        seasonal().update(np.zeros(4))


def own_season(x, t):
    return x.mean() * jnp.stack([jnp.cos(2 * np.pi * t / 20), jnp.sin(2 * np.pi * t / 20)])


@pytest.mark.parametrize("function", [lb.diagnostics.seasonal(MEAN, 20, seasons=2), own_season])
def test_a_model_in_single_precision_keeps_its_seasons_at_ten_million_years(function):
    online = lb.OnlineCorrection({"X": function}, {"X": [0.1, 0]}, dt=1, duration=100, period=20)
    late, x = 20 * 10**7, jnp.zeros(4)
    timed(online, np.arange(late, late + 100), x)
    expected, scale = online.forcing(x, 3.0), abs(online.forcing(x, 0.0)).max()
    assert abs(online.forcing(x, 0.0) - expected).max() > 0.01 * scale
    for t in late + 3.0, late + 3, np.int32(late + 3), np.int64(1000 * late + 3):
        np.testing.assert_allclose(online.forcing(x, t), expected, atol=1e-5 * scale)
    compiled = jax.jit(online.forcing)(x, jnp.int32(late + 3))
    np.testing.assert_allclose(compiled, expected, atol=1e-5 * scale)


def test_a_compiled_loop_takes_whole_times_and_its_review_refuses_bad_ones():
    def run(times):
        online.review(loop(online.segment(jnp.zeros(4)), (noise(5, 4, dtype="f4"), times)))

    loop = jax.jit(lambda *given: jax.lax.scan(lambda s, at: s.update(*at)[::-1], *given)[0])
    online = lb.OnlineCorrection({"X": MEAN}, {"X": 0.1}, dt=1, duration=100)
    with pytest.raises(lb.InputError, match="single precision cannot tell"):
        run(20 * 10**7 + np.arange(5))
    with pytest.raises(lb.InputError, match="t jumped by -7"):
        run(np.array([0, 1, 2, -5, -4]))
    run(2000 + np.arange(5))
    assert "step 5 of" in repr(online)
