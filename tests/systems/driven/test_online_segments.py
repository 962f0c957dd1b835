"""`segment` and `review`, in compiled loops and in plain ones, against the loop of `update`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import leastbias as lb
from support.devices import assert_close, is_on_device, tensor
from support.online_loops import DT, MEAN, SQUARE, correction, noise, relaxed, theta, updated

pytestmark = pytest.mark.filterwarnings("ignore:.*(periods|goes by the time):UserWarning")


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


def one(carry, kick):
    x, segment = carry
    push, segment = segment.update(x)
    return (relaxed(x, push, kick), segment), None


def in_segments(online, x, kicks, loop, length=None):
    """Return the state, and the number of steps that it took."""
    step = 0
    while not online.done and step < len(kicks):
        segment = online.segment(x)
        x, segment = loop((x, segment), kicks[step : (step := step + (length or segment.steps))])
        online.review(segment)
    return x, step


def scan(carry, kicks):
    return jax.lax.scan(one, carry, kicks)[0]


def plain(carry, kicks):
    for kick in kicks:
        carry = one(carry, kick)[0]
    return carry


def test_a_scan_gives_the_fit_of_the_update_loop(double):
    kicks, eager, online = noise(2400, 4), correction(2400), correction(2400)
    last = updated(eager, np.zeros(4), kicks)
    x, steps = in_segments(online, jnp.zeros(4), kicks, jax.jit(scan))
    assert steps == 2400 and is_on_device(x)
    np.testing.assert_allclose(x, last, 1e-7)
    np.testing.assert_allclose(online.history["mean"], eager.history["mean"], 1e-7)
    # The mean of 4 components over 1,200 steps or more.
    np.testing.assert_allclose(online.forcing(x).mean(), 0.5, atol=4 / 4800**0.5)


def seasonal_members():
    waves = noise(120, 2, 3) + 1j * noise(240, 2, 3)[120:]
    path = {"z": waves, "day": np.zeros((120, 2), int), "a": noise(120, 2, 4)}
    observables = {
        "Z": lambda x: (abs(x["z"]) ** 2).mean(-1),
        "A": lb.diagnostics.seasonal(lb.diagnostics.zonal_mean(field="a"), period=2, seasons=2),
    }
    options = {"observables": observables, "observed": {"Z": 0.03, "A": [0.02, -0.02]}}
    return path, options | {"batched": True, "feedback": True}


def positive_sum():
    path = np.exp(10 * noise(120, 5))
    options = {"observables": {"X": SQUARE}, "observed": {"X": 3.0}}
    return 5 * path / path.sum(-1, keepdims=True), options | {"positive": True, "dither": True}


def large_layers():
    path = noise(120, 2, 300)
    options = {"observables": {"X": SQUARE}, "observed": {"X": [1.02, 1.0]}}
    return 1 + path - path.mean(-1, keepdims=True), options


@pytest.mark.parametrize("case", [seasonal_members, positive_sum, large_layers])
def test_a_scan_compiles_once_and_pushes_as_update_does(case, double):
    (path, options), traces = case(), []
    eager, online = correction(120, **options), correction(120, **options)

    @jax.jit
    def loop(segment, states, times):
        traces.append(None)
        return jax.lax.scan(lambda segment, at: segment.update(*at)[::-1], segment, (states, times))

    for step in range(120):
        at, t = partial(jax.tree.map, lambda leaf: leaf[step]), 7 + step * DT  # noqa: B023
        segment = online.segment(jax.device_put(at(path)))
        states = jax.tree.map(lambda leaf: leaf[None], at(path))
        segment, pushes = loop(segment, states, np.array([t]))
        online.review(segment)
        for push, expected in zip(
            *map(jax.tree.leaves, (pushes, eager.update(at(path), t))), strict=True
        ):
            np.testing.assert_allclose(np.asarray(push)[0], expected, 1e-5, 1e-7)
    assert online.done and len(traces) == 1 and theta(online).all()
    if case is not seasonal_members:
        assert abs(expected.sum(-1)).max() < 1e-12 * abs(expected).sum()


@pytest.mark.parametrize("length", [1, 30])
def test_a_segment_may_run_for_another_length(length):
    kicks, online = noise(1500, 16), correction(1200)
    x, steps = in_segments(online, np.zeros(16), kicks, plain, length)
    assert steps == 1200
    np.testing.assert_allclose(online.forcing(x).mean(), 0.5, atol=4 / (16 * 600) ** 0.5)
    if length == 1:
        np.testing.assert_array_equal(x, updated(correction(1200), np.zeros(16), kicks[:1200]))


def test_a_loop_may_be_the_users_own_and_have_its_buffers_donated():
    @partial(jax.jit, donate_argnums=0)
    def loop(carry, kicks):
        return jax.lax.fori_loop(0, len(kicks), lambda k, carry: one(carry, kicks[k])[0], carry)

    kicks, online = noise(1500, 16, dtype="f4"), correction(1200)
    x, _ = in_segments(online, jnp.zeros(16), kicks, loop, 30)
    np.testing.assert_allclose(online.forcing(x).mean(), 0.5, atol=4 / (16 * 600) ** 0.5)


def test_tensors_run_in_segments_too():
    kicks, online = noise(100, 4), correction()
    x, _ = in_segments(online, tensor(np.zeros(4)), tensor(kicks), plain)
    assert is_on_device(x)
    assert_close(x, updated(correction(), np.zeros(4), kicks), 1e-7)


def test_update_in_a_compiled_loop_is_refused_at_any_step():
    online, x = correction(), jnp.ones(4)
    for kick in noise(12, 4):
        before = repr(online)
        with pytest.raises(lb.InputError, match=r"online\.segment"):
            jax.lax.scan(lambda x, _: (x + online.update(x), None), x, length=5)
        assert repr(online) == before
        x = relaxed(x, online.update(x), kick)
    with pytest.raises(lb.InputError, match="outside jit"):
        jax.jit(online.segment)(x)
    with pytest.raises(lb.InputError, match="outside jit"):
        jax.jit(online.review)(online.segment(x))


@pytest.mark.parametrize("backend", [None, "jax"])
def test_a_compiled_loop_needs_a_state_of_jax(backend):
    x = np.zeros(4)
    with pytest.raises(lb.InputError, match=r"jnp\.asarray"):
        scan((x, correction(backend=backend).segment(x)), noise(2, 4))


def test_only_the_present_segment_is_reviewed():
    online, x = correction(1200), np.ones(4)
    fresh = online.segment(x)
    with pytest.raises(lb.InputError, match="has taken no step"):
        online.review(fresh)
    with pytest.raises(lb.InputError, match="another correction's"):
        online.review(correction(1200).segment(x).update(x)[1])
    with pytest.raises(lb.InputError, match="takes a segment, not tuple"):
        online.review(fresh.update(x))
    for steps in 1, 3:  # before the segment's end, and at it
        online.review(segment := plain((x, fresh), noise(steps, 4))[1])
        with pytest.raises(lb.InputError, match="review"):
            online.review(segment)
    assert "step 3 of" in repr(online)


def test_a_fit_is_saved_between_reviews_and_gives_its_forcing_after_the_end(tmp_path):
    kicks, online, loop = noise(100, 4, dtype="f4"), correction(), jax.jit(scan)
    middle, _ = in_segments(online, jnp.zeros(4), kicks[:50], loop)
    online.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc", observables={"X": MEAN})
    x, again = (in_segments(fit, middle, kicks[50:], loop)[0] for fit in (online, loaded))
    np.testing.assert_array_equal(x, again)
    history, forcing = online.history, online.forcing(x)
    for _ in range(3):
        push, segment = online.segment(x).update(x)
        online.review(segment)
        np.testing.assert_allclose(push, forcing, 1e-6)
    assert online.done and online.history.identical(history)
