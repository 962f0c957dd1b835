"""What a GPU could spoil: it may round products to ten bits, sum in any order, and make the host
wait. Without one, these run on the CPU, where PyTorch's autocast rounds products too."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import leastbias as lb
from leastbias._support.arrays import namespace, on_host
from support.devices import assert_close, is_on_device, tensor, torch_device
from support.online_loops import DT, SQUARE, correction, noise, relaxed, theta

torch = pytest.importorskip("torch")

MEMBERS = 64  # since a product with a single vector is never rounded


@pytest.fixture
def placed(request):
    """What puts an array on the device, for a user with some library, type and setting."""
    library, dtype, *setting = request.param.split()
    with contextlib.ExitStack() as stack:
        if library == "jax":
            stack.enter_context(jax.enable_x64(dtype == "float64"))
            stack.enter_context(jax.default_matmul_precision("tensorfloat32"))
        elif setting == ["autocast"]:
            stack.enter_context(torch.autocast(torch_device().type))
        elif setting == ["tf32"]:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("high")
        yield lambda values: (jnp.asarray if library == "jax" else tensor)(values.astype(dtype))


SINGLE = ["jax float32", "torch float32 tf32", "torch float32 autocast"]
DOUBLE = ["jax float64", "torch float64 tf32"]
# For each field, the weights (law, ...) of what the model conserves.
LAWS = {
    "sums": {"field": np.ones((1, 12, 30)), "layers": np.eye(2)[:, :, None] * np.ones(130)},
    "found": {"species": np.random.default_rng(2).uniform(0.5, 2, (3, 16))},
}


def lawful_kicks(laws):
    rows, kicks = laws.reshape(len(laws), -1), noise(100, MEMBERS, laws[0].size)
    return (kicks - kicks @ np.linalg.pinv(rows) @ rows).reshape(100, MEMBERS, *laws.shape[1:])


def cubes(x):
    return sum((field**3).reshape(len(field), -1).mean(-1) for field in x.values())


def step(x, segment, kicks):
    push, segment = segment.update(x)
    return {k: relaxed(x[k], push[k], kicks[k]) for k in x}, segment, push


@jax.jit
def scanned_step(x, segment, kicks):
    return jax.lax.scan(lambda at, _: (step(*at[:2], kicks), None), (x, segment, x), length=1)[0]


@pytest.mark.parametrize("kind", LAWS)
@pytest.mark.parametrize("placed", SINGLE + DOUBLE, indirect=True)
def test_linear_laws_hold_to_rounding(placed, kind):
    laws, online = LAWS[kind], correction(100, {"X": cubes}, {"X": 0.005}, batched=True)
    kicks = {name: lawful_kicks(weights) for name, weights in laws.items()}
    x, pushes = {name: placed(kicks[name][-1]) for name in laws}, []
    advance = step if torch.is_tensor(x[min(x)]) else scanned_step
    for k in range(100):
        x, segment, push = advance(x, online.segment(x), {n: placed(kicks[n][k]) for n in x})
        online.review(segment)
        pushes.append(push)
    pushes.append(online.forcing(x))
    for name, weights in laws.items():
        assert all(is_on_device(one[name]) for one in (x, *pushes))
        found = np.array([on_host(push[name]) for push in pushes[10:]])
        flat, rows = found.reshape(-1, weights[0].size), weights.reshape(len(weights), -1)
        roundings = abs(flat @ rows.T) / (abs(flat) @ rows.T) / np.finfo(found.dtype).eps
        assert found.dtype == on_host(x[name]).dtype and roundings.max() < 30


@pytest.mark.parametrize("kind", ["spectrum", "histogram"])
@pytest.mark.parametrize("placed", SINGLE, indirect=True)
def test_long_sums_keep_their_digits_and_repeat_their_bits(placed, kind):
    x = noise(2, 384, 193)
    observable = lb.diagnostics.histogram(np.linspace(-0.2, 0.2, 8), axes=2)
    if kind == "spectrum":  # of modes, since XLA's own transform does not repeat its bits
        observable = lb.diagnostics.spectrum((384, 384), edges=[0.5, 2, 20, 300], fourier=True)

    def both(x, weights):
        x = x + 0j if kind == "spectrum" else x
        return observable(x), observable.pullback(x, weights)

    weights = 1 + noise(2, len(observable.labels))
    expected, given = both(x, weights), (placed(x), placed(weights))
    run = both if torch.is_tensor(given[0]) else jax.jit(both)
    for first, again, exact in zip(run(*given), run(*given), expected, strict=True):
        assert is_on_device(first) and (first == again).all()
        assert_close(first, exact, 0, 10 * 2.0**-23 * abs(exact).max())


CELLS = np.array([1.0, 2, 1, 0, 3, 1, 2, 1])


def with_every_option(weights):
    """Return a fit, and the states of a positive model that keeps the integrals of two layers."""
    path = np.exp(3 * noise(200, 3, 2, 8))
    observables = {
        "E": lb.diagnostics.spectrum(8, edges=[0.5, 1.5]),
        "H": lb.diagnostics.histogram([1.2, 3], axes=2),
        "S": lb.diagnostics.seasonal(SQUARE, period=2, seasons=2),
        "W": lambda x, t: x[:, 0, 0] * namespace(x).cos(np.pi * t),
    }
    observed = {"E": [[0.03]] * 2, "H": [0.4], "S": [[1.1, 1.05]] * 2, "W": 0.05}
    options = {"batched": True, "positive": True, "feedback": True, "dither": True}
    online = correction(200, observables, observed, weights=weights, **options)
    return online, path / np.average(path, -1, CELLS, keepdims=True)


@contextlib.contextmanager
def never_waiting():
    """Raise if the host waits for the GPU, as it does for a plain copy in either direction."""
    with contextlib.ExitStack() as stack:
        if torch_device().type == "cuda":
            stack.enter_context(warnings.catch_warnings(action="ignore"))  # that it is a prototype
            stack.callback(torch.cuda.set_sync_debug_mode, "default")
            torch.cuda.set_sync_debug_mode("error")
        yield


def test_a_step_on_tensors_never_waits_for_the_device():
    (online, path), (twin, _) = with_every_option(tensor(CELLS)), with_every_option(CELLS)
    for k, state in enumerate(path):
        segment = online.segment(x := tensor(state))
        with never_waiting() if k else contextlib.nullcontext():  # constants are copied once
            push, segment = segment.update(x, k * DT)
        online.review(segment)
        assert is_on_device(push)
        expected = twin.update(state, k * DT)
        assert_close(push, expected, 0, 1e-4 * abs(expected).max())
    with never_waiting():
        push = online.forcing(x, 0.5)
    assert theta(online).all() and abs(on_host(push) @ CELLS).max() < 1e-12 * abs(push).max()
