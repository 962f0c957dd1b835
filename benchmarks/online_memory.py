"""The peak memory of an online fit on the CPU, over that of a state in single precision.

It is the growth of a fresh process's resident memory on Linux, until the tuning has begun. A
first fit has loaded the code, and grown the compiler's heap. The model is a chaotic map with 1,000
zonal means. Its state and its step count too, but it keeps no other array.
"""

import gc
import multiprocessing
import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import leastbias as lb

MEANS = 1_000


def resident(kind: str) -> int:
    """Return the bytes of "RSS", or of its peak "HWM"."""
    return 1024 * int(re.findall(rf"Vm{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def fit(library: str, components: int) -> None:
    """JAX runs in a scan, whose segments need two steps to keep as many frames as longer ones."""
    xp = import_module("jax.numpy" if library == "jax" else library)
    x = xp.asarray(np.random.default_rng(1).random((MEANS, components // MEANS), np.float32))
    observables, observed = {"X": lb.diagnostics.zonal_mean()}, {"X": np.full(MEANS, 0.3)}
    steps = 401 if library == "jax" else 100
    online = lb.OnlineCorrection(observables, observed, dt=1, duration=steps, seed=1)

    def step(x: Any, push: Any) -> Any:
        return xp.sin(1000 * x) + x / 2 + push

    def one(carry: Any, _: None) -> Any:
        push, segment = carry[1].update(carry[0])
        return (step(carry[0], push), segment), None

    if library == "jax":
        jax = import_module("jax")
        scan = jax.jit(lambda *carry: jax.lax.scan(one, carry, length=2)[0])
    while (online.history["phase"] == "tuning").sum() < 2:
        if library == "jax":
            x, segment = scan(x, online.segment(x))
            online.review(segment)
        else:
            x = step(x, online.update(x))


def peak(library: str, components: int) -> float:
    fit(library, components)
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident("RSS")
    fit(library, components)
    return (resident("HWM") - before) / (4 * components)


if __name__ == "__main__":
    # Otherwise glibc keeps freed arrays of up to 32 MB, and the figure would be its own.
    os.environ |= {"MALLOC_MMAP_THRESHOLD_": str(2**20), "JAX_PLATFORMS": "cpu"}
    print("| Library | Components | Peak, in states |")
    for name in "numpy", "torch", "jax":
        for size in 10**6, 10**7:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(f"| {name} | {size:,} | {pool.apply(peak, (name, size)):.1f} |", flush=True)
