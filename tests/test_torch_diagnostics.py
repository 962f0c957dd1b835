"""The ready observables on tensors, against the same on NumPy's arrays and against autograd."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import leastbias as lb
from leastbias import diagnostics
from leastbias._support.arrays import as_type
from support.devices import assert_close, is_on_device, tensor, torch_device

torch = pytest.importorskip("torch")

MIXING = np.random.default_rng(0).normal(size=(3, 2, 6, 5))
SIZES = np.random.default_rng(0).integers(3, size=(6, 8))
YEAR = diagnostics.seasonal(diagnostics.zonal_mean(power=2), 12)
# Each has an observable, and the number of columns of its field if that is complex.
CASES = {
    "spectrum": (diagnostics.spectrum((6, 8), weight=lambda k: k**-2, lengths=(1, 2)), 0),
    "complex": (diagnostics.spectrum(8, edges=[0, 2, 5]), 8),
    "mixing": (diagnostics.spectrum((6, 8), mixing=tensor(MIXING)), 0),
    "flux": (diagnostics.spectrum((6, 8), mixing=MIXING, against=1j + MIXING**2, fourier=True), 5),
    "modes": (diagnostics.spectrum((2, 6, 7), fourier=True), 4),
    "mean": (diagnostics.zonal_mean(), 0),
    "cubes": (diagnostics.zonal_mean(-2, power=3, weights=tensor(SIZES)), 0),
    "histogram": (diagnostics.histogram([-1, 0, 0.5, 2], axes=2), 0),
    "seasonal": (YEAR, 0),
}


class Case:
    """An observable that has met no tensor yet, with NumPy's results."""

    def __init__(self, observable, columns):
        rng = np.random.default_rng(1)
        self.observable = pickle.loads(pickle.dumps(observable))
        self.time = {"t": 7.5} if observable is YEAR else {}
        x = rng.normal(size=(3, 2, 6, columns or 8, 2)) @ [1, 1j if columns else 0]
        values = observable(x, **self.time)
        weights = rng.normal(size=values.shape)
        self.expected = values, observable.pullback(x, weights, **self.time)
        self.x, self.weights = tensor(x), tensor(weights)

    def values(self, x):
        return self.observable(x, **self.time)

    def both(self, x, weights):
        return self.values(x), self.observable.pullback(x, weights, **self.time)

    def check(self, found, tolerance=1e-12):
        for one, expected in zip(found, self.expected, strict=True):
            assert is_on_device(one)
            assert_close(one, expected, atol=tolerance)


@pytest.fixture(params=CASES)
def case(request):
    return Case(*CASES[request.param])


def single(x):
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def test_tensors_give_what_arrays_give_in_their_own_precision(case):
    for x, tolerance in (case.x, 1e-12), (single(case.x), 1e-5):
        for weights in case.weights, case.weights.numpy(force=True):
            values, gradient = case.both(x, weights)
            case.check((values, gradient), tolerance)
            assert (values.dtype, gradient.dtype) == (x.real.dtype, x.dtype)


def test_autograd_agrees_even_after_a_first_call_in_inference_mode(case):
    with torch.inference_mode():
        case.check(case.both(case.x, case.weights))
    x, weights = case.x.requires_grad_(), case.weights.requires_grad_()
    values, gradient = case.both(x, weights)
    case.check((values, *torch.autograd.grad(values, x, weights)))
    # The pullback is linear in the weights, and its transpose is the derivative along a push.
    (along,) = torch.autograd.grad(gradient, weights, x)
    assert_close(along, torch.func.jvp(case.values, (x,), (x,))[1], atol=1e-12)


def test_transforms_and_compilation_follow_them(case):
    gradient = torch.func.grad(lambda x: (case.values(x) * case.weights).sum())(case.x)
    case.check((case.values(case.x), gradient))
    case.check(torch.func.vmap(case.both)(case.x, case.weights))
    torch.compiler.reset()
    compiled = torch.compile(case.both, fullgraph=True, backend="aot_eager")
    case.check(compiled(case.x, case.weights))  # with the constants that were made under grad
    with torch.no_grad():
        case.check(compiled(single(case.x), case.weights), 1e-5)  # and with new ones


def test_constants_go_to_the_device_once(case):
    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            devices.update(a.device.type for a in args if isinstance(a, torch.Tensor) and a.ndim)
            devices.update("host" for a in args if isinstance(a, np.ndarray))
            return function(*args, **kwargs or {})

    x, weights, devices = case.x.to("meta"), case.weights.to("meta"), set()
    case.both(case.x, case.weights)
    assert all(result.is_meta for result in case.both(x, weights))
    with Watch():
        case.both(x, weights)
    assert devices == {"meta"}


@pytest.mark.parametrize(
    "form",
    [
        float,
        int,
        np.float64,
        lambda t: np.full(3, t),
        lambda t: torch.tensor(int(t)),
        lambda t: torch.full((3,), t, dtype=torch.float64),
        tensor,
    ],
)
def test_a_late_time_keeps_its_season_in_single_precision(form):
    x, late = torch.ones(3, 8, device=torch_device()), form(12e9 + 1)
    windows = [3.0, 1, 0, 0]  # 4 cos² of 30° and of 60°
    assert_close(YEAR(x, late), [windows] * 3, atol=1e-5)
    assert_close(YEAR(x.numpy(force=True), late), [windows] * 3, atol=1e-5)
    assert_close(YEAR.windows(late)[0], windows, atol=1e-5)
    assert_close(YEAR.pullback(x, np.eye(4)[[0] * 3], late), 3 / 4, atol=1e-5)
    assert YEAR(x, late).dtype == torch.float32 and YEAR(x.to("meta"), late).is_meta


@pytest.mark.parametrize(
    "form", [float, np.float64, lambda t: torch.tensor(t, dtype=torch.float64)]
)
def test_a_new_time_is_not_compiled_anew(form):
    torch.compiler.reset()
    compiled, x = torch.compile(YEAR, fullgraph=True, backend="aot_eager"), tensor([1] * 8, "f4")
    with torch._dynamo.config.patch(recompile_limit=2):  # a float is first taken for a constant
        for t in 12e9 + np.arange(4) + 0.5:
            assert_close(compiled(x, form(t)), YEAR(x.numpy(force=True), t), atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.bool, torch.int32, torch.float16, torch.bfloat16])
def test_dicts_of_any_tensors_give_what_floats_give(dtype):
    x = tensor(np.arange(32).reshape(4, 8) % 5).to(dtype)
    spectrum = diagnostics.spectrum(8, field="u")
    assert_close(spectrum({"u": x}), spectrum({"u": x.double().numpy(force=True)}), atol=1e-6)
    assert spectrum.pullback({"u": x}, torch.ones(4))["u"].is_floating_point()
    with pytest.raises(lb.InputError, match=r"last axes are \(8,\), not torch.\w+ \(8, 4\)"):
        spectrum({"u": x.T})


def test_observed_means_and_their_errors_may_be_tensors():
    def observations(form):
        observed = {"E": form([[1.0, 2]]), "X": form(0.5)}
        sigma = {"E": form([[0.25, 0.5]]), "X": form(0.125)}
        observables = {"E": diagnostics.spectrum(4), "X": diagnostics.zonal_mean()}
        return lb.OnlineCorrection(observables, observed, sigma=sigma, dt=1, duration=999).observed

    found = observations(lambda values: tensor(values).requires_grad_())
    expected = observations(np.array)
    assert (dict(found), found.errors) == (dict(expected), expected.errors)


def test_a_forcing_that_was_fitted_in_inference_mode_can_be_differentiated():
    observables = {"E": diagnostics.spectrum(8, edges=[0.5, 4.5])}
    online = lb.OnlineCorrection(observables, {"E": [0.3]}, dt=0.2, duration=120, dither=False)
    x, noise = tensor(np.zeros(8)), np.random.default_rng(1)
    with torch.inference_mode():
        while not online.done:
            x = x + 0.2 * (online.update(x) - x) + 0.4 * tensor(noise.normal(size=8))
    x = x.clone()
    assert online.forcing(x).any()
    assert torch.autograd.gradcheck(online.forcing, x.requires_grad_())


def test_a_tensor_takes_a_type_of_numpy():
    for dtype, expected in (np.float64, torch.float64), (np.dtype("c8"), torch.complex64):
        assert as_type(torch.ones(2), dtype).dtype == expected


def test_arrays_of_numpy_bring_in_no_other_library():
    program = """
import sys, numpy, leastbias as lb
lb.diagnostics.seasonal(lb.diagnostics.spectrum(8), 3).pullback(numpy.ones(8), numpy.eye(4), 1.0)
assert not {"torch", "jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
