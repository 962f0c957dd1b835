"""The peak memory of a whole online fit on the CPU, over that of a state in single precision.

It is the growth of a fresh process's resident memory on Linux, after a small fit has loaded the
code. The model is a noisy, damped field with 1,000 zonal means, and its own arrays count too.

    python benchmarks/online_memory.py [numpy|torch|jax COMPONENTS]
"""

import re
import subprocess
import sys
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
    rng, shape = np.random.default_rng(1), (MEANS, components // MEANS)
    observables, observed = {"X": lb.diagnostics.zonal_mean()}, {"X": np.full(MEANS, 0.3)}
    online = lb.OnlineCorrection(
        observables, observed, dt=1, duration=401 if library == "jax" else 100
    )
    xp = import_module("jax.numpy" if library == "jax" else library)
    x, kicks = xp.zeros(shape, dtype=xp.float32), xp.asarray(rng.standard_normal(shape, np.float32))
    if library != "jax":
        while not online.done:
            x = x / 2 + online.update(x) + xp.roll(kicks, int(rng.integers(components)))
        return
    import jax

    @jax.jit
    def run(x: Any, segment: Any, kicks: Any, shifts: Any) -> Any:
        def one(carry: Any, shift: Any) -> Any:
            push, segment = carry[1].update(carry[0])
            return (carry[0] / 2 + push + xp.roll(kicks, shift, 0), segment), None

        return jax.lax.scan(one, (x, segment), shifts)[0]

    while not online.done:
        x, segment = run(x, online.segment(x), kicks, rng.integers(MEANS, size=2))
        online.review(segment)


def main() -> None:
    if len(sys.argv) == 1:
        print("| Library | Components | Peak, in states |", flush=True)
        for library in "numpy", "torch", "jax":
            for components in 10**6, 10**7:
                subprocess.run([sys.executable, __file__, library, str(components)], check=True)
        return
    library, components = sys.argv[1], int(sys.argv[2])
    if library == "jax":
        import_module("jax").config.update("jax_platforms", "cpu")
    fit(library, 4 * MEANS)
    before = resident("RSS")
    fit(library, components)
    print(f"| {library} | {components:,} | {(resident('HWM') - before) / (4 * components):.1f} |")


if __name__ == "__main__":
    main()
