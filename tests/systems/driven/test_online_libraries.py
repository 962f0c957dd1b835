"""An online fit takes the state in the user's library and form, and answers in those."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import leastbias as lb
from support import ROOT
from support.devices import assert_close, is_on_device, tensor
from support.online_loops import MEAN, correction, noise, relaxed, theta, updated

TWO = {"observables": {"X": MEAN, "S": lambda x: (x**2).mean()}, "observed": {"X": 0.2, "S": 0.08}}


@pytest.fixture(scope="module")
def frozen():
    online = correction(feedback=True, **TWO)
    updated(online, np.zeros(4), noise(100, 4))
    return online


@given(st.lists(st.floats(-3, 3, width=32), min_size=4, max_size=4))
def test_the_push_is_the_same_in_every_library(frozen, values):
    expected = frozen.forcing(np.array(values))
    for x in jnp.array(values), tensor(values, "f4"):
        push = frozen.forcing(x)
        assert type(push) is type(x) and push.dtype == x.dtype and is_on_device(push)
        assert_close(push, expected, atol=1e-4 * (1 + abs(expected).max()))


@pytest.mark.parametrize("name", ["float32", "float64"])
def test_a_tensor_is_fitted_in_its_own_type(name):
    torch = pytest.importorskip("torch")
    online, kicks = correction(**TWO), noise(100, 4, dtype=name)
    x = updated(online, tensor(0 * kicks[0]), tensor(kicks))
    assert x.dtype == getattr(torch, name) and is_on_device(x)
    expected = updated(correction(**TWO), np.zeros(4), kicks)
    assert_close(x, expected, atol=1e-3)


def test_a_numpy_state_stays_numpy_under_jax_and_may_be_overwritten_at_once():
    online = correction(observables={"X": lambda x: jnp.mean(x**2)}, backend="jax")
    kicks = noise(100, 2**12)
    x = updated(online, kicks[0], kicks)
    for kick in kicks[:20]:
        x[:] = kick
        push = online.update(x)
        x[:] = 0
        assert type(push) is np.ndarray and push.dtype == np.float64 and push.flags.writeable
        np.testing.assert_array_equal(push, online.forcing(kick))


def by_list(x):
    return x[[0, 1, 2, 3]].mean()


@pytest.mark.parametrize(
    "options",
    [
        {"observables": {"X": lambda x: float(np.mean(np.asarray(x)))}},
        {"observables": {"X": by_list}},
        {
            "observables": {"X": lambda x: x.mean(-1)},
            "gradients": {"X": lambda x: np.ones_like(x) / 4},
            "batched": True,
        },
    ],
    ids=["asarray", "indexing", "gradient"],
)
def test_a_state_of_jax_may_have_functions_of_numpy(options):
    kicks = noise(100, *[2] * ("batched" in options), 4, dtype="f4")
    x = updated(correction(**options), jnp.zeros(kicks.shape[1:]), kicks)
    assert is_on_device(x) and x.dtype == jnp.float32
    np.testing.assert_allclose(x, updated(correction(**options), 0 * kicks[0], kicks), atol=1e-3)


@pytest.mark.parametrize(
    ("start", "form"),
    [
        ([0, 0], lambda x: x.tolist()),
        (np.zeros(2, int), np.asarray),
        (np.zeros(2, "f4"), np.asarray),
        (np.zeros(2), jnp.asarray),
        (xr.DataArray([0.0, 0.0]), xr.DataArray),
        (np.zeros(2)[::-1], lambda x: np.repeat(x, 2)[::2]),
        (0, float),
    ],
    ids=["list", "whole", "widened", "into JAX", "labelled", "strided", "number"],
)
def test_a_state_may_come_in_any_plain_form(start, form):
    options, kicks = {"observables": {"X": np.mean}}, noise(100, *np.shape(start))

    def step(x, push, kick):
        return form(relaxed(np.asarray(x), np.asarray(push), kick))

    expected = updated(correction(**options), 0 * kicks[0], kicks)
    np.testing.assert_allclose(
        updated(correction(**options), start, kicks, step), expected, 0, 1e-3
    )


def test_fields_go_by_name(tmp_path):
    def step(x, push, kick):
        assert list(push) == list(x)
        scales = {"u": 0.01, "v": 1}
        return {k: relaxed(x[k], push[k], scales[k] * kick) for k in reversed(x)}

    observables = {"X": lambda x: (x["u"] ** 2 + x["v"] ** 2).mean()}
    online = correction(observables=observables)
    x = updated(online, {"v": np.zeros(4), "u": np.zeros(4)}, noise(100, 4), step)
    online.save(tmp_path / "fit.nc")
    expected, loaded = online.forcing(x), lb.load(tmp_path / "fit.nc", observables=observables)
    assert abs(expected["v"]).max() > 1e4 * abs(expected["u"]).max() > 0
    for push in loaded.forcing(dict(sorted(x.items()))), jax.jit(loaded.forcing)(x):
        for name in x:
            np.testing.assert_allclose(push[name], expected[name], 1e-4)


def test_a_sharded_state_gets_a_sharded_push_and_the_same_fit():
    paths = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    command = sys.executable, "-m", "support.sharded_fits"
    run = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True)
    assert run.stdout.split() == [b"alike"], run.stderr.decode()


def test_a_forcing_that_jax_cannot_trace_says_why():
    online = correction(observables={"X": lambda x: np.asarray(x).mean()})
    x = updated(online, jnp.zeros(4), noise(100, 4, dtype="f4"))
    assert theta(online).all()
    with pytest.raises(lb.InputError, match="JAX cannot trace the observable 'X'"):
        jax.jit(online.forcing)(x)
