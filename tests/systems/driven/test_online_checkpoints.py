"""A saved online fit needs the same functions, in whatever library, and refuses others."""

import copy
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import leastbias as lb
from leastbias._support.arrays import namespace, on_host
from support import devices
from support.online_loops import MEAN, SQUARE, correction, noise, relaxed, theta, updated

pytestmark = pytest.mark.filterwarnings("ignore:.*(periods|goes by the time):UserWarning")


def tensor(values):
    return devices.tensor(values, "f4")


def wave(x, t):
    return x.mean() * namespace(x).cos(2 * np.pi * t / 2)


@pytest.mark.parametrize("first", [np.asarray, jnp.asarray, tensor])
def test_a_fit_of_one_library_loads_under_the_others(first, tmp_path):
    observables = {"S": lb.diagnostics.spectrum((4,), edges=[0.5, 1.5]), "W": wave}
    online, x = correction(100, observables, {"S": [0.03], "W": 0.02}, period=2), first(np.zeros(4))
    for step, kick in enumerate(noise(82, 4)):  # so late that single precision rounds the time
        x = relaxed(x, online.update(x, 20_000 + 0.1 * step), first(kick))
    online.save(tmp_path / "fit.nc")
    expected = np.asarray(on_host(online.forcing(x, 0.3)))
    for other in {np.asarray, jnp.asarray, tensor} - {first}:
        y = other(np.asarray(on_host(x), float))
        push = lb.load(tmp_path / "fit.nc", observables=observables).forcing(y, 0.3)
        assert type(push) is type(y)
        devices.assert_close(push, expected, atol=1e-4 * abs(expected).max())


def seasons(period):
    return {"observables": {"X": lb.diagnostics.seasonal(MEAN, period, seasons=2)}}


def tail(edge):
    return {"observables": {"X": lambda x: np.mean(np.maximum(x - edge, 0) ** 2) * np.ones(2)}}


def with_two(**functions):
    return {"observables": {"X": lambda x: x[:2]}, **functions}


@pytest.mark.parametrize("steps", [5, 100])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (seasons(2), seasons(4)),
        (seasons(2), seasons(2.01)),
        (tail(0.05), tail(0.051)),
        (with_two(forcings={"a": np.cos}), with_two(forcings={"a": np.cosh})),
        (with_two(forcings={"a": np.cos}), with_two(forcings={"b": np.cos})),
        (with_two(forcings={"a": np.cos}), with_two()),
        (with_two(project=lambda p: p - p.mean()), with_two(project=lambda p: p)),
    ],
    ids=["period", "near period", "threshold", "forcing", "its name", "no forcing", "project"],
)
def test_other_functions_are_refused(first, second, steps, tmp_path):
    online = correction(observed={"X": [0.1, 0.05]}, **first)
    x = updated(online, np.zeros(4), noise(steps, 4))
    online.save(path := tmp_path / "fit.nc")
    with pytest.raises(lb.InputError, match=r"other values|give the same again"):
        lb.load(path, **second).update(x)
    np.testing.assert_array_equal(lb.load(path, **first).update(x), online.update(x))


def test_functions_keep_their_library_after_loading(tmp_path):
    def mean(x):
        seen.add(type(x))
        return x.mean()

    seen, online = set(), correction(observables={"X": mean}, backend="numpy")
    online.update(jnp.ones(4))
    online.save(tmp_path / "fit.nc")
    lb.load(tmp_path / "fit.nc", observables={"X": mean}).update(jnp.ones(4))
    assert seen == {np.ndarray}


@pytest.mark.parametrize("stop", [0, 10, 401, 799])
def test_a_copy_carries_on_to_the_same_bits(stop):
    kicks, options = noise(800, 4), {"observables": {"X": np.mean, "S": SQUARE}}
    online = correction(800, observed={"X": 0.2, "S": 0.1}, **options)
    x = updated(online, np.zeros(4), kicks[:stop])
    twin = pickle.loads(pickle.dumps(copy.deepcopy(online)))
    rest = kicks[stop : stop + 100]
    np.testing.assert_array_equal(updated(twin, x, rest), updated(online, x, rest))
    assert theta(twin).all() and repr(twin) == repr(online)


@pytest.mark.parametrize(
    "options",
    [
        {"forced": {"u"}, "positive": np.True_, "feedback": np.False_, "dither": np.False_},
        {"forced": np.array(["u"]), "positive": ("u",), "feedback": {"X"}, "batched": np.int8(0)},
        {"forced": {"u": 1}.keys(), "positive": np.str_("u"), "feedback": np.array(["X"])},
        {"limit": np.float32(0.5), "period": np.int64(2), "seed": np.uint8(3), "dither": 1},
        {"sigma": np.float32(0.1), "dt": jnp.float32(0.125), "duration": np.array(13)},
        {"sigma": {"X": np.array(0.1)}, "backend": np.str_("numpy"), "positive": None},
        {"forced": iter(["u"]), "positive": [], "feedback": iter(["X"]), "seed": 2**62},
    ],
)
def test_whatever_options_were_taken_are_saved(options, tmp_path):
    observables = {np.str_("X"): lambda x: x["u"].mean()}
    online = lb.OnlineCorrection(observables, {"X": 2}, **{"dt": 1, "duration": 100} | options)
    for kick in noise(20, 3):
        online.update(x := {"u": 1 + kick})
    online.save(Path(tmp_path, "fit.nc"))
    push = lb.load(tmp_path / "fit.nc", observables=observables).update(x)
    np.testing.assert_array_equal(push["u"], online.update(x)["u"])
    assert push["u"].any()
