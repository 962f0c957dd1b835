"""What an online fit adds to a step, in a scan of JAX and in a loop of PyTorch, on a GPU if any.

The model is the Kuramoto–Sivashinsky equation on a square, in single precision, with five Fourier
transforms in a step. It keeps its sum, and eight shells of its spectrum are to grow by a tenth.
Segments with and without the fit alternate, so that both see the same machine.

    python benchmarks/online_step.py jax|torch [POINTS ...]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import leastbias as lb

DT, SPACING, DAMPING = 0.05, 1.0, 0.03
SEGMENTS, STEPS = 400, 50  # in each
Run = Callable[[Any, Any], Any]  # a segment's steps from a state, with a correction or with None


def stepper(points: int, fft: Any, placed: Callable[[np.ndarray], Any]) -> Callable[..., Any]:
    """Return a step of the exponential Euler method."""
    rows = 2 * np.pi * np.fft.fftfreq(points, SPACING)[:, None]
    columns = 2 * np.pi * np.fft.rfftfreq(points, SPACING)
    squares = rows**2 + columns**2
    rates = squares - squares**2 - DAMPING
    decay, gain = np.exp(DT * rates), np.expm1(DT * rates) / rates * (squares > 0)
    decay, gain = placed(decay.astype("f4")), placed(gain.astype("f4"))
    slopes = [placed((1j * k * (abs(k) < 3 / SPACING)).astype("c8")) for k in (rows, columns)]

    def step(x: Any) -> Any:
        modes = fft.rfft2(x)
        along, across = (fft.irfft2(slope * modes) for slope in slopes)
        return fft.irfft2(decay * modes - gain * fft.rfft2((along**2 + across**2) / 2))

    return step


def under_jax(points: int) -> tuple[Run, Any, str]:
    import jax

    step = stepper(points, jax.numpy.fft, jax.numpy.asarray)

    def one(carry: Any, _: None) -> Any:
        x, segment = carry
        if segment is None:
            return (step(x), None), None
        push, segment = segment.update(x)
        return (step(x) + DT * push, segment), None

    scan = jax.jit(lambda *carry: jax.lax.scan(one, carry, length=STEPS)[0])

    def run(x: Any, online: Any) -> Any:
        x, segment = scan(x, online and online.segment(x))
        if online:
            online.review(segment)
        return x.block_until_ready()

    return run, jax.numpy.asarray, jax.devices()[0].device_kind


def under_torch(points: int) -> tuple[Run, Any, str]:
    import torch

    has_gpu = torch.cuda.is_available()

    def placed(array: np.ndarray) -> Any:
        return torch.tensor(array, device="cuda" if has_gpu else "cpu")

    step = stepper(points, torch.fft, placed)

    def run(x: Any, online: Any) -> Any:
        for _ in range(STEPS):
            x = step(x) + DT * online.update(x) if online else step(x)
        x[0, 0].item()  # which waits for the device
        return x

    return run, placed, torch.cuda.get_device_name() if has_gpu else "cpu"


def row(library: str, points: int) -> str:
    run, placed, device = {"jax": under_jax, "torch": under_torch}[library](points)
    start = np.random.default_rng(1).normal(size=(points, points))
    x = placed((start - start.mean()).astype("f4"))
    edges = np.linspace(0.3, 1.1, 9) * points * SPACING / (2 * np.pi)
    spectrum, spectra = lb.diagnostics.spectrum((points, points), edges=edges), []
    for _ in range(200):
        spectra.append(spectrum(x := run(x, None)).tolist())
    observed = 1.1 * np.mean(spectra[60:], axis=0)
    online = lb.OnlineCorrection(
        {"E": spectrum}, {"E": observed}, dt=DT, duration=SEGMENTS * STEPS * DT, seed=1
    )
    seconds = np.zeros((SEGMENTS, 2))
    for times in seconds:
        began = time.perf_counter()
        run(x, None)
        middle = time.perf_counter()
        x = run(x, online)
        times[:] = middle - began, time.perf_counter() - middle
    phases = online.history["phase"].to_numpy()
    bare, fitted = np.median(seconds[phases == "tuning"], axis=0) / STEPS
    miss = abs(online.history["mean"][phases == "frozen"].mean("time") / observed - 1).max()
    return (
        f"| {library} on {device} | {points**2:,} | {bare * 1e6:.0f} µs | {fitted * 1e6:.0f} µs "
        f"| {fitted / bare:.1f} | {seconds[:, 1].sum() / seconds[:, 0].sum():.1f} | {miss:.1%} |"
    )


if __name__ == "__main__":
    print("| Loop | Components | Bare step | While tuning | Ratio | Whole fit | Largest miss |")
    for size in sys.argv[2:] or (96, 1024):
        print(row(sys.argv[1], int(size)), flush=True)
