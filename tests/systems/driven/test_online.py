"""`OnlineCorrection`, in time loops of its user's, against closed forms."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import leastbias as lb
from leastbias import diagnostics
from leastbias.errors import collected_warnings

MEAN = {"X": diagnostics.zonal_mean()}
KEPT = np.exp(-0.25)  # of x in a step, which is exact for dx = −x dt + √2 dW and a constant push


def relax(online, x, rng, *, unit=1.0, time=1.0, sign=1, steps=np.inf):
    while not online.done and steps:
        push, steps = sign * np.asarray(online.update(x)), steps - 1
        x = (
            KEPT * x
            + (1 - KEPT) * time * push
            + unit * np.sqrt(1 - KEPT**2) * rng.normal(size=x.shape)
        )
    return x


def fitted(observed, duration=1000, observables=MEAN, shape=4, seed=1, sign=1, **options):
    online = lb.OnlineCorrection(observables, observed, dt=0.25, duration=duration, **options)
    relax(online, np.zeros(shape), np.random.default_rng(seed), sign=sign)
    return online


@pytest.mark.parametrize(("unit", "time"), [(1, 1), (1e-6, 1e5)])
def test_a_mean_and_a_variance_are_met_in_any_units(unit, time):
    observables = MEAN | {"X2": diagnostics.zonal_mean(power=2)}
    online = lb.OnlineCorrection(
        observables, {"X": 0.5 * unit, "X2": 0.95 * unit**2}, dt=0.25 * time, duration=1500 * time
    )
    relax(online, np.zeros(16), np.random.default_rng(1), unit=unit, time=time)
    assert online.check().verdict
    # The push is a + bx, from which the mean and the variance follow.
    a, b = (online.forcing(np.full(16, k * unit))[0] * time / unit for k in (0, 1))
    b -= a
    assert a / (1 - b) == pytest.approx(0.5, abs=4 * np.sqrt(2 / 800 / 16))
    variance = (1 - KEPT**2) / (1 - (KEPT + (1 - KEPT) * b) ** 2)
    assert variance == pytest.approx(0.7, abs=4 * np.sqrt(2 / 800 / 16))


def test_members_named_fields_and_single_precision_under_jax():
    online = lb.OnlineCorrection(
        {"U": lambda x: x["u"].mean(axis=1)},
        {"U": 0.5},
        dt=0.25,
        duration=400,
        batched=True,
        forced="u",
        backend="jax",
    )
    x, rng = np.zeros((8, 4)), np.random.default_rng(1)
    while not online.done:
        state = {"u": jnp.asarray(x, jnp.float32), "z": jnp.asarray(x[:, :2], jnp.complex64)}
        x = (
            KEPT * x
            + (1 - KEPT) * np.asarray(online.update(state)["u"])
            + np.sqrt(1 - KEPT**2) * rng.normal(size=x.shape)
        )
    push = jax.jit(online.forcing)(state)
    assert push["u"].dtype == jnp.float32 and not push["z"].any()
    np.testing.assert_allclose(push["u"], 0.5, atol=4 * np.sqrt(2 / 200 / 32))
    np.testing.assert_array_equal(online.update(state)["u"], online.forcing(state)["u"])


@pytest.mark.parametrize("backend", ["numpy", "jax"])
@pytest.mark.parametrize("stop", [0, 31, 700])
def test_a_saved_correction_carries_on_to_the_same_bits(backend, stop, tmp_path):
    options = {"dt": 0.25, "duration": 250, "backend": backend, "feedback": True, "seed": 1}
    whole, part = (lb.OnlineCorrection(MEAN, {"X": 0.5}, **options) for _ in range(2))
    end = relax(whole, np.zeros(4), np.random.default_rng(1))
    rng = np.random.default_rng(1)
    x = relax(part, np.zeros(4), rng, steps=stop)
    for _ in range(2):  # it replaces its own checkpoint
        part.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc", observables=MEAN)
    np.testing.assert_array_equal(relax(loaded, x, rng), end)
    assert loaded.history.identical(whole.history)


def slow_loop(online, x, first, last):
    """Run four values that forget in 50 steps, under JAX, in a step that reuses their memory."""
    for step in range(first, last):
        x = slow_step(x, online.update(x), step)
    return x


@partial(jax.jit, donate_argnums=0)
def slow_step(x, push, step):
    return 0.98 * x + 0.02 * push + 0.2 * jax.random.normal(jax.random.key(step), x.shape)


def slow_fit():
    options = {"dt": 0.02, "duration": 400, "backend": "jax", "batched": True, "seed": 1}
    return lb.OnlineCorrection(MEAN, {"X": 0.5}, **options)


@pytest.mark.validation
def test_a_segment_that_jax_has_yet_to_finish_is_saved_too(tmp_path):
    whole, part = slow_fit(), slow_fit()
    end, x = slow_loop(whole, jnp.zeros((1, 4)), 0, 20_000), jnp.zeros((1, 4))
    assert whole.forcing(end)[0, 0] == pytest.approx(0.5, abs=4 * np.sqrt(2 / 250 / 4))
    # Within a segment while watching, tuning, freezing and confirming.
    for first, last in itertools.pairwise([0, 1003, 8001, 16_001, 18_002]):
        x = slow_loop(part, x, first, last)
        part.save(tmp_path / "fit.nc")
        part = lb.load(tmp_path / "fit.nc", observables=MEAN)
    np.testing.assert_array_equal(slow_loop(part, x, last, 20_000), end)
    assert part.history.identical(whole.history)


@pytest.mark.parametrize("stop", [1003, 4003])
def test_a_blow_up_under_jax_is_noticed_within_a_few_dozen_steps(stop):
    online = slow_fit()
    x = slow_loop(online, jnp.zeros((1, 4)), 0, stop)
    with pytest.raises(lb.ConvergenceError, match="not finite"):
        slow_loop(online, x * np.nan, stop, stop + 63)
    slow_loop(online, x, stop, stop + 200)
    assert np.isfinite(online.history["mean"]).all()


def test_the_forcing_rests_on_nearly_all_of_the_tuning():
    online = lb.OnlineCorrection(MEAN, {"X": np.full(24, 0.5)}, dt=0.25, duration=4000)
    kicks, x = (
        np.sqrt(1 - KEPT**2) * np.random.default_rng(1).normal(size=(16_000, 24, 1)),
        np.zeros((24, 1)),
    )
    for kick in kicks:
        x = KEPT * x + (1 - KEPT) * online.update(x) + kick
    # No fit can tell the mean of the kicks while it tunes from a want of push.
    best = 0.5 - kicks[1280:12_800].mean(axis=0) / (1 - KEPT)
    added = np.mean((online.forcing(x) - best) ** 2) / (2 / 2880)
    assert added < 0.1 * (1 + 4 * np.sqrt(2 / 24))  # as if a tenth of the tuning were wasted


def test_feedback_acts_only_on_the_observables_that_it_names(tmp_path):
    observables = {"a": lambda x: x[0], "b": lambda x: x[1:]}
    options = {"observed": {"a": 0.5, "b": [0.5, 0.5]}, "dt": 0.25, "duration": 100}
    online = lb.OnlineCorrection(observables, feedback=["b"], **options)
    relax(online, np.zeros(3), np.random.default_rng(1))
    online.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc", observables=observables)
    pulls = loaded.forcing(np.ones(3)) - loaded.forcing(np.zeros(3))
    assert abs(pulls[0]) < 1e-6 and (pulls[1:] < -0.01).all()
    with pytest.raises(lb.InputError, match="each name in feedback"):
        lb.OnlineCorrection(observables, feedback="c", **options)


def test_a_loaded_forcing_is_a_pure_function_and_needs_the_same_functions(tmp_path):
    online, path = fitted({"X": 0.5}, 250, backend="jax", feedback=True), tmp_path / "fit.nc"
    online.save(path)
    states, loaded = np.random.default_rng(0).normal(size=(3, 4)), lb.load(path, observables=MEAN)
    with jax.enable_x64():
        pushes = jax.lax.scan(lambda _, x: (None, jax.vmap(loaded.forcing)(x)), None, states[None])[
            1
        ]
    np.testing.assert_allclose(pushes[0], online.forcing(states), rtol=1e-12)
    assert np.corrcoef(np.asarray(pushes)[0, :, 0], states.mean(axis=1))[0, 1] == pytest.approx(-1)
    with pytest.raises(lb.InputError, match="other values"):
        lb.load(path, observables={"X": diagnostics.zonal_mean(power=2)}).forcing(states[0])
    with pytest.raises(lb.InputError, match="exists"):
        lb.OnlineCorrection(MEAN, {"X": 1}, dt=1, duration=100).save(path)


@pytest.mark.parametrize(
    ("observed", "options", "cause"),
    [
        ({"X": 0.5}, {"duration": 30}, r"too short for X.*times as long"),
        ({"X": 50}, {}, "reached its limit"),
        ({"X": 0.5}, {"sign": 0}, "X did not respond"),
        ({"up": 0.9}, {"observables": {"up": lambda x: np.mean(x > 0)}}, "No pattern acts on up"),
    ],
)
def test_a_failure_ends_in_a_verdict_that_names_its_cause(observed, options, cause):
    online = fitted(observed, **options)
    with pytest.warns(lb.SamplingWarning, match=cause):
        assert not online.check().verdict
    assert (online.history["size"][40:].coarsen(time=8).mean() < 0.55).all()


def test_a_run_that_explodes_once_frozen_is_not_excused_by_its_own_errors():
    online = lb.OnlineCorrection(MEAN, {"X": 0.5}, dt=0.25, duration=1000)
    rng = np.random.default_rng(1)
    x = relax(online, np.zeros(4), rng, steps=3300)
    relax(online, x, rng, unit=1e20)
    with pytest.warns(lb.SamplingWarning, match="unstable.*X left all earlier bounds"):
        assert not online.check().verdict


@pytest.mark.parametrize("far", [1e3, 1e12, 1e30])
def test_no_state_gets_a_push_beyond_three_times_the_limit(far):
    online = fitted({"X2": 0.6}, 250, {"X2": diagnostics.zonal_mean(power=2)})
    tendency = np.sqrt(2 * (1 - KEPT)) / 0.25
    # The watch measures the tendency from 80 steps of four values, to 4%.
    assert np.abs(online.forcing(np.full(4, far))).max() < 3 * 0.5 * 1.2 * tendency


def test_a_far_start_does_not_loosen_the_limit():
    online = lb.OnlineCorrection(MEAN, {"X": 50}, dt=0.25, duration=1000)
    x = relax(online, np.full(16, 300.0), np.random.default_rng(1))
    assert 0 < online.forcing(x)[0] < 1.5 * 0.5 * np.sqrt(2 * (1 - KEPT)) / 0.25


def test_a_checkpoint_that_lacks_a_part_is_refused(tmp_path):
    fitted({"X": 0.5}, 100).save(tmp_path / "fit.nc")
    xr.load_dataset(tmp_path / "fit.nc").drop_vars("controller_integral").to_netcdf(
        tmp_path / "cut.nc"
    )
    with pytest.raises(lb.InputError, match=r"lacks a part.*integral"):
        lb.load(tmp_path / "cut.nc", observables=MEAN)


def test_a_push_of_the_wrong_sign_is_turned_round():
    online = fitted({"X": 0.5}, 2000, sign=-1)
    assert online.forcing(np.zeros(4))[0] == pytest.approx(-0.5, abs=4 * np.sqrt(2 / 800 / 4))


def test_sigma_buys_a_smaller_forcing():
    assert fitted({"X": 0.8}, sigma=0.5).forcing(np.zeros(4))[0] == pytest.approx(
        0.4, abs=4 * np.sqrt(2 / 500 / 4)
    )


def test_a_state_that_is_not_finite_is_refused_and_changes_nothing():
    online = lb.OnlineCorrection(MEAN, {"X": 0.5}, dt=0.25, duration=250)
    relax(online, np.zeros(4), np.random.default_rng(1), steps=400)
    before = online.multipliers
    with pytest.raises(lb.ConvergenceError, match="project= or positive=True"):
        for _ in range(20):
            online.update(np.full(4, np.nan))
    assert online.multipliers == before and np.isfinite(online.history["mean"]).all()


def exchange(mean, frequency, duration, **options):
    """Return the correction of A ⇌ B under seasons, and the path."""
    online = lb.OnlineCorrection(
        {"A": lambda x: x[0]}, {"A": mean}, dt=0.1, duration=duration, positive=True, **options
    )
    path = [np.array([0.9, 0.1])]
    while not online.done:
        x, t = path[-1], 0.1 * len(path)
        flux = (1 + 0.8 * np.sin(frequency * t)) * x[1] - x[0]
        path.append(x + 0.1 * (np.array([flux, -flux]) + online.update(x)))
    return online, path


def test_a_push_that_its_limit_holds_back_is_named_though_the_seasons_hide_the_miss():
    online, path = exchange(0.4, 0.1885, 1500)
    late = np.array(path[-2000:])[:, 0]  # six whole periods
    assert late.mean() > 0.4 + 0.1 * late.std()
    with pytest.warns(lb.SamplingWarning, match="reached its limit"):
        assert not online.check().verdict


def test_a_quick_response_under_a_slow_season_is_corrected_all_the_way():
    late = np.array(exchange(0.4, 0.1885, 1500, limit=3)[1][-2000:])[:, 0]
    assert late.mean() == pytest.approx(0.4, abs=0.03 * late.std())


def test_a_miss_that_hides_in_a_wide_season_is_found():
    """Forty noisy values answer a push in the time 0.1, and their years last 15 to 40."""
    rng, kept, x = np.random.default_rng(2), np.exp(-2.5), np.zeros((40, 1))
    years = rng.uniform(15, 40, x.shape)
    online = lb.OnlineCorrection(MEAN, {"X": np.full(40, 0.3)}, dt=0.25, duration=1500, limit=20)
    for t in 0.25 * np.arange(6000):
        rest = 2 * np.sin(2 * np.pi * t / years + years) + online.update(x) / 10
        x = kept * x + (1 - kept) * rest + 0.3 * rng.normal(size=x.shape)
    misses = online.forcing(x) / 10 - 0.3
    assert np.sqrt(np.mean(misses**2)) < 0.03 * np.sqrt(2)  # of the spread, as check allows


def test_a_seasonal_exchange_keeps_its_sum_and_its_sign():
    path = exchange(0.45, 1, 400)[1]
    assert np.min(path) > 0 and np.abs(np.sum(path, axis=1) - 1).max() < 1e-12
    assert np.mean(path[-628:], axis=0)[0] == pytest.approx(
        0.45, abs=0.03 * np.std(path[-628:], axis=0)[0] + 1e-3
    )


def lorenz96(x, push, dt=0.02):
    return x + dt * (tendency(x + dt / 2 * (tendency(x) + push)) + push)


def tendency(x):
    return (x[np.r_[1:8, 0]] - x[np.r_[6:8, :6]]) * x[np.r_[7, :7]] - x + 12


@pytest.mark.parametrize(("dither", "is_rough"), [(None, True), (False, False)])
def test_a_small_chaotic_flow_gets_a_dither(dither, is_rough):
    observables = {"X2": diagnostics.zonal_mean(power=2)}
    online = lb.OnlineCorrection(observables, {"X2": 18}, dt=0.02, duration=100, dither=dither)
    x = np.random.default_rng(1).normal(2, 4, 8)
    while not online.done:
        x = lorenz96(x, online.update(x))
    # Without it the push is a damping, which is linear in the state.
    rough = online.forcing(x) + online.forcing(-x)
    assert (np.abs(rough).max() > 1) == is_rough == ("dithered" in repr(online))


def test_ten_thousand_means():
    targets = 0.4 * np.cos(np.arange(10_000))
    online = fitted({"X": targets}, 300, shape=(10_000, 2))
    misses = np.asarray(online.forcing(np.zeros((10_000, 2))))[:, 0] - targets
    # Each push is the mean of about 160 units of time, for two components.
    assert np.sqrt(np.mean(misses**2)) < 1.3 * np.sqrt(2 / 160 / 2)
    assert len(lb.plots.tuning(online)[0].lines) < 70


def test_a_large_state_without_a_gradient_gets_advice_at_once():
    with pytest.warns(UserWarning, match="leastbias.diagnostics"):
        lb.OnlineCorrection({"X": np.mean}, {"X": 1}, dt=1, duration=100).update(np.ones(300))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda new: new({"Y": 1}), "each observed mean"),
        (lambda new: new({"X": 1}, duration=5), "too short"),
        (lambda new: new({"X": [1, 2]}).update(np.ones((3, 2))), r"shape \(2,\).*\(3,\)"),
        (lambda new: new({"X": 1}).forcing(np.ones(2)), "not frozen"),
        (lambda new: new({"X": 1}).check(), "until done"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(lb.InputError, match=message):
        call(
            lambda observed, duration=100: lb.OnlineCorrection(
                MEAN, observed, dt=1, duration=duration
            )
        )


@pytest.mark.validation
def test_the_intervals_cover_the_frozen_models_mean():
    covered = []
    for seed in range(400, 500):
        online = fitted({"X": 0.5}, 800, seed=seed)
        with collected_warnings():
            table = online.check()
        if table.verdict:
            miss = table.simulated["X"] - online.forcing(np.zeros(4))[0]
            covered.append(abs(miss) < stats.norm.ppf(0.975) * table.standard_error["X"])
    print(f"{sum(covered)} of {len(covered)} unwarned intervals cover")
    assert len(covered) >= 50 and np.mean(covered) >= 0.9


def unstable_run(online, steps, x, rng):
    """Seven damped values, and one that grows by 5% a step from next to nothing."""
    kept, stirred = np.array([0.8] * 7 + [1.05]), np.array([0.6] * 7 + [1e-3])
    for _ in range(steps):
        x = kept * x + stirred * rng.normal(size=x.shape) + online.update(x)
    return x


def test_a_model_that_would_blow_up_while_watched_is_caught_in_time(tmp_path):
    observables = {"last": lambda x: x[:, -1] ** 2}
    options = {"dt": 1, "duration": 6000, "feedback": True, "batched": True}
    online = lb.OnlineCorrection(observables, {"last": 1e-4}, **options)
    rng = np.random.default_rng(1)
    x = unstable_run(online, 200, rng.normal(size=(16, 8)) * ([1] * 7 + [0]), rng)
    assert "tuning" in repr(online)  # a whole watch would let it grow by 1.05 ** 480
    online.save(tmp_path / "early.nc")
    loaded = lb.load(tmp_path / "early.nc", observables=observables)
    ends = [unstable_run(one, 5800, x, np.random.default_rng(2)) for one in (online, loaded)]
    np.testing.assert_array_equal(*ends)
    assert np.abs(ends[0][:, -1]).max() < 0.05


@pytest.mark.parametrize("start", [1e-6, 1.0])
def test_neither_a_spin_up_nor_means_near_zero_cut_the_watch_short(start):
    rng = np.random.default_rng(1)
    phases, rates = rng.uniform(0, 7, 200), rng.uniform(0.01, 0.03, 200)
    online = lb.OnlineCorrection({"x": lambda x: x}, {"x": 1e-9 + 0 * phases}, dt=1, duration=5000)
    for step in range(399):
        online.update(min(start * 1.1**step, 1) * np.sin(phases + rates * step))
    assert "watching" in repr(online)


@pytest.mark.parametrize(("unit", "is_double"), [(1e15, True), (1e-15, False)])
def test_a_seasonal_field_in_single_precision_and_far_units(unit, is_double):
    observables = {"X": diagnostics.seasonal(diagnostics.zonal_mean(field="n"), 2, seasons=2)}
    options = {"dt": 0.25, "duration": 300, "backend": "jax"}
    online = lb.OnlineCorrection(observables, {"X": [0.3 * unit] * 2}, **options)
    x, rng = np.zeros(16), np.random.default_rng(1)
    with jax.enable_x64(is_double):
        while not online.done:
            state = {"n": jnp.asarray(unit * x, jnp.float32)}
            push = np.array(online.update(state)["n"], float) / unit
            x = KEPT * x + (1 - KEPT) * push + np.sqrt(1 - KEPT**2) * rng.normal(size=16)
        pushes = [jax.jit(online.forcing)(state, t)["n"][0] / unit for t in (0.0, 1.0)]
    assert np.mean(pushes) == pytest.approx(0.3, abs=4 * np.sqrt(2 / 150 / 16))


@pytest.mark.parametrize("unit", [1e22, 1e-22])
def test_units_beyond_single_precision_are_named(unit):
    online = lb.OnlineCorrection(MEAN, {"X": unit}, dt=1, duration=200, backend="jax")
    with pytest.raises(lb.InputError, match="does not fit single precision"):
        for x in unit * np.random.default_rng(1).normal(size=(200, 4)):
            online.update(jnp.asarray(x, jnp.float32))


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_field_at_its_targets_misses_them_at_no_time_of_the_year(backend):
    observables = {
        "Y": diagnostics.zonal_mean(),
        "X": diagnostics.seasonal(MEAN["X"], 8, seasons=3),
    }
    observed = {"X": [[2.0] * 3, [5.0] * 3], "Y": [2.0, 5.0]}
    online = lb.OnlineCorrection(observables, observed, dt=0.25, duration=800, backend=backend)
    for _ in range(100):
        online.update(np.outer([2.0, 5.0], np.ones(4)))
    history = online.history
    np.testing.assert_allclose(history["mean"] - history["observed"], 0, atol=1e-12)


def test_a_mode_that_a_filter_has_emptied_does_not_overflow_in_single_precision():
    sizes, rng = np.float32([1, 1, 1e-34]), np.random.default_rng(1)
    options = {"dt": 1e6, "duration": 2e9, "backend": "jax"}
    online, x = lb.OnlineCorrection({"X": lambda x: x[0]}, {"X": 0.3}, **options), 0 * sizes
    while not online.done:
        x = 0.5 * x + sizes * rng.standard_normal(3, np.float32) + 1e6 * np.array(online.update(x))
    assert 2e6 * online.forcing(x)[0] == pytest.approx(0.3, abs=4 * 2 / 1200**0.5)
    np.testing.assert_allclose(jax.jit(online.forcing)(x), online.forcing(x), rtol=1e-5)
