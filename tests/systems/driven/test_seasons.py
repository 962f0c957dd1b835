"""Online fits under seasons of a known period. The model is linear, so its means need no noise."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from leastbias import diagnostics
from leastbias._methods.forcing.online.seasons import Cycle, Year

DT, KEPT, YEAR, STEPS = 0.25, np.exp(-0.25), 16.0, 64
MEAN = diagnostics.zonal_mean()


def advance(x, t, push, year=YEAR):
    angle = 2 * np.pi * t / year
    return KEPT * x + (1 - KEPT) * (2 * np.sin(angle + 1) + np.cos(2 * angle) + push)


def run(online, x, rng, first=0, last=np.inf, share=1.0, year=YEAR):
    """The noise gives each value a variance and a correlation time of 1."""
    step = first
    while not online.done and step < last:
        x = advance(x, DT * step, share * np.asarray(online.update(x)), year)
        x, step = x + np.sqrt(1 - KEPT**2) * rng.normal(size=x.shape), step + 1
    return x


def climate(observable, shape, forcing=lambda x, t: 0):
    year = getattr(observable, "period", YEAR)
    x, path, steps = np.zeros(shape), [], round(year / DT)
    for t in DT * np.arange(3 * steps):
        path.append(observable(x, t))
        x = advance(x, t, np.asarray(forcing(x, t)), year)
    return np.mean(path[-steps:], axis=0)


def by_season(seasons, years, shape=(64,), shift=0.3, year=YEAR, **options):
    """Return a correction that is to raise the winters most, its observable, and the targets."""
    observable = diagnostics.seasonal(MEAN, year, seasons=seasons)
    targets = climate(observable, shape) + shift * (
        1 + np.cos(2 * np.pi * np.arange(seasons) / seasons)
    )
    online = lb.OnlineCorrection(
        {"X": observable}, {"X": targets}, dt=DT, duration=years * year, seed=1, **options
    )
    return online, observable, targets


def error(years, values, window):
    """Of a mean over half of the run, under a window of this mean square."""
    return np.sqrt(2 * window / (years * YEAR / 2) / values)


@given(st.integers(0, 2**31), st.floats(-8, 8), st.floats(-8, 8))
def test_a_cycle_is_removed_and_its_mean_kept_at_any_dates(seed, decades, decades_of_time):
    rng, unit, year = np.random.default_rng(seed), 10**decades, Year(10**decades_of_time, 5)
    sizes, phases = rng.uniform(0, 7, (2, 5))
    cycle, gaps = Cycle.unknown(year, 0, 1), rng.uniform(0.01, 1 / year.samples, 60)
    for gap, date in zip(gaps, gaps.cumsum(), strict=True):
        miss = unit * (0.3 + sizes @ np.sin(2 * np.pi * np.arange(1, 6) * date + phases))
        waves = year.waves(date * year.period)
        cycle.add(gap * waves.T @ waves, gap * waves.T * miss, year, date * year.period)
        left = miss - waves[:, 1:] @ cycle.amplitudes[1:]
        np.testing.assert_allclose(left / unit, miss / unit if date < 1 else 0.3, atol=1e-7)
    np.testing.assert_allclose(cycle.swings / unit, np.sqrt(sizes @ sizes / 2))


@pytest.mark.parametrize(
    ("seasons", "backend", "start"), [(4, "jax", 0.0), (12, "numpy", 0.0), (4, "numpy", 500.0)]
)
def test_each_season_gets_its_mean_beside_the_models_own_cycle(seasons, backend, start):
    online, observable, targets = by_season(seasons, 40, backend=backend)
    run(online, np.full(64, start), np.random.default_rng(1))
    means = climate(observable, 64, online.forcing)
    assert means == pytest.approx(targets, abs=4 * error(40, 64, 0.75 * seasons))


def test_a_quick_model_does_not_make_the_controller_follow_a_long_year():
    online, observable, targets = by_season(12, 20, year=8 * YEAR)
    run(online, np.zeros(64), np.random.default_rng(1), year=8 * YEAR)
    means = climate(observable, 64, online.forcing)
    assert means == pytest.approx(targets, abs=4 * error(8 * 20, 64, 9))


def test_ten_years_take_a_quiet_model_all_the_way():
    online, observable, targets = by_season(4, 10, (1024,), year=2 * YEAR)
    run(online, np.zeros(1024), np.random.default_rng(1), year=2 * YEAR)
    misses = climate(observable, 1024, online.forcing) - targets
    # Only four of the ten years are averaged. A lag would leave all the seasons too low.
    assert misses.mean() == pytest.approx(0, abs=4 * error(2 * 8, 1024, 1))


def test_correct_meets_each_season_with_a_few_members_at_their_own_dates():
    _, observable, targets = by_season(4, 50)
    system = lb.DrivenSystem(
        step=lambda x, t, rng: (
            advance(x, t[:, None], 0) + np.sqrt(1 - KEPT**2) * rng.normal(size=x.shape)
        ),
        observables={"X": observable},
        start=np.zeros(64),
        dt=DT,
    )
    model = lb.correct(system, {"X": targets}, duration=60 * YEAR, seed=1)
    # A fixed step gets its push afterwards.
    means = climate(observable, 64, lambda x, t: model.forcing(x, t=t) * DT / (1 - KEPT))
    assert means == pytest.approx(targets, abs=4 * error(60, 64, 3))


def test_a_users_own_seasonal_observable_is_met_given_the_period():
    def harmonics(x, t):
        return x.mean() * jnp.cos(
            2 * np.pi * t / YEAR * np.array([0, 1, 1]) + np.array([0, 0, np.pi / 2])
        )

    targets = climate(harmonics, 256) + np.array([0.3, 0.2, -0.1])
    options = {"dt": DT, "duration": 30 * YEAR, "period": YEAR, "backend": "jax"}
    online = lb.OnlineCorrection({"X": harmonics}, {"X": targets}, **options)
    run(online, np.zeros(256), np.random.default_rng(1))
    means = climate(harmonics, 256, online.forcing)
    assert means == pytest.approx(targets, abs=4 * error(30, 256, 1))


def test_an_observable_of_the_time_without_a_period_gets_advice_at_once():
    online = lb.OnlineCorrection({"X": lambda x, t: x[0] * np.cos(t)}, {"X": 1}, dt=1, duration=100)
    with pytest.warns(UserWarning, match="'X' takes the time.*period="):
        online.update(np.ones(2))


def test_hundreds_of_seasonal_means_are_met():
    online, observable, targets = by_season(12, 40, (24, 64))
    run(online, np.zeros((24, 64)), np.random.default_rng(1))
    misses = climate(observable, (24, 64), online.forcing) - targets
    assert np.sqrt(np.mean(misses**2)) < 1.3 * error(40, 64, 9)


def test_a_miss_far_below_the_cycle_is_seen():
    """The loop drops the push once it is frozen, which leaves a tenth of the cycle's spread."""
    online = lb.OnlineCorrection({"X": MEAN}, {"X": 0.16}, dt=DT, duration=20 * YEAR, period=YEAR)
    rng = np.random.default_rng(1)
    x = run(online, np.zeros(400), rng, last=16 * STEPS)
    run(online, x, rng, first=16 * STEPS, share=0)
    with pytest.warns(lb.SamplingWarning, match="misses X"):
        table = online.check()
    for column in ("uncorrected", "simulated"):
        assert table[column]["X"] == pytest.approx(0, abs=4 * np.sqrt(2 / YEAR / 400))


def test_a_seasonal_push_stays_within_its_limit_over_the_year():
    online = by_season(4, 20, shift=5)[0]
    run(online, np.zeros(64), np.random.default_rng(1))
    with pytest.warns(lb.SamplingWarning, match="reached its limit"):
        online.check()
    assert 0.4 < online.history["size"][-60:].mean() < 0.55


def test_a_seasonal_push_of_the_wrong_sign_is_turned_round():
    online, observable, targets = by_season(4, 60)
    run(online, np.zeros(64), np.random.default_rng(1), share=-1)
    means = climate(observable, 64, lambda x, t: -online.forcing(x, t))
    assert means == pytest.approx(targets, abs=4 * error(60, 64, 3))


def test_a_season_that_begins_is_not_taken_for_a_runaway():
    observables = {"X": diagnostics.seasonal(MEAN, 20)}
    online = lb.OnlineCorrection(observables, {"X": np.full(4, 1e-3)}, dt=0.1, duration=600)
    for step in range(470):
        online.update(np.full(4, 1 + 0.1 * np.sin(step)))
    assert "watching" in repr(online)


def test_too_few_years_are_named_before_the_run_and_after_it():
    online = by_season(4, 5)[0]
    with pytest.warns(UserWarning, match="10 periods, 160 or more"):
        x = run(online, np.zeros(64), np.random.default_rng(1), last=1)
    run(online, x, np.random.default_rng(2), first=1)
    with pytest.warns(lb.SamplingWarning, match="too short for the seasons"):
        assert not online.check().verdict


@pytest.mark.parametrize("stop", [20, 300])
def test_a_saved_cycle_carries_on_to_the_same_bits(stop, tmp_path):
    (whole, observable, _), part = by_season(4, 12), by_season(4, 12)[0]
    end, rng = run(whole, np.zeros(64), np.random.default_rng(1)), np.random.default_rng(1)
    x = run(part, np.zeros(64), rng, last=stop)
    part.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc", observables={"X": observable})
    np.testing.assert_array_equal(run(loaded, x, rng, first=stop), end)
