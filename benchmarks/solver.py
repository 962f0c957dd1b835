"""Time `maxent.fit` against `bussilab.maxent.maxent` on samples of eight vortices.

Both get the same (N, 5) array and one thread, and start from zero multipliers. The residual is
the largest miss of a mean in standard deviations of its column, worked out here from the weights.
"""

import argparse
import itertools
import json
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import bussilab.maxent
import numpy as np
from threadpoolctl import threadpool_limits

from leastbias import maxent

CIRCULATIONS = np.repeat([1.0, -1.0], 4)
# H, J2, H^2, J2^2 and H*J2 of the strong vortices, by the full model's energy (the paper's Table 1)
TARGETS = {
    -2: [-0.33, 4.59, 0.22, 34.58, -0.63],
    0: [0.02, 4.63, 0.08, 35.26, 0.90],
    2: [0.31, 4.87, 0.22, 39.26, 2.49],
}


def vortex_samples(count: int, seed: int = 0) -> np.ndarray:
    """Return the (count, 5) observables of uniformly placed vortices."""
    rng = np.random.default_rng(seed)
    samples = np.empty((count, 5))
    for block in np.array_split(samples, max(count // 5000, 1)):
        x = rng.standard_normal((len(CIRCULATIONS), 3, len(block)))
        x /= np.sqrt((x * x).sum(axis=1, keepdims=True))
        energy = sum(
            -CIRCULATIONS[i] * CIRCULATIONS[j] * np.log(((x[i] - x[j]) ** 2).sum(axis=0))
            for i, j in itertools.combinations(range(len(CIRCULATIONS)), 2)
        ) / (4 * np.pi)
        j2 = (np.tensordot(CIRCULATIONS, x, axes=1) ** 2).sum(axis=0)
        block[:] = np.column_stack([energy, j2, energy**2, j2**2, energy * j2])
    return samples


def _ours(samples: np.ndarray, targets: list[float]) -> np.ndarray:
    return maxent.fit(samples, targets).weights


def _bussilab(samples: np.ndarray, targets: list[float], **options: Any) -> np.ndarray:
    return bussilab.maxent.maxent(samples, targets, **options).logW_ME


SOLVERS: dict[str, Callable[[np.ndarray, list[float]], np.ndarray]] = {
    "leastbias": _ours,
    "bussilab": _bussilab,
    # Its defaults stop well short of 1e-8, so it is also asked to go as far as it can.
    "bussilab_tight": partial(_bussilab, options={"ftol": 0, "gtol": 1e-8}),
}


def _timed(
    solver: str, samples: np.ndarray, targets: list[float], repeats: int
) -> dict[str, float]:
    seconds = np.inf
    for _ in range(repeats):
        began = time.process_time()
        result = SOLVERS[solver](samples, targets)
        seconds = min(seconds, time.process_time() - began)
    weights = result if solver == "leastbias" else np.exp(result)
    residual = np.abs((weights @ samples - targets) / samples.std(axis=0)).max()
    return {"seconds": seconds, "residual": float(residual)}


def _memory_ratio(samples: np.ndarray, targets: list[float]) -> float:
    """Return the fit's peak allocation over the size of the samples, which is not part of it."""
    tracemalloc.start()
    try:
        _ours(samples, targets)
        return tracemalloc.get_traced_memory()[1] / samples.nbytes
    finally:
        tracemalloc.stop()


def measure(count: int = 10**6, repeats: int = 3) -> dict[str, Any]:
    """Return CPU times (the best of `repeats`), residuals, speed-ups, memory and scaling."""
    tenfold = vortex_samples(10 * count)
    samples = tenfold[:count]
    with threadpool_limits(1):
        rows = []
        for energy, targets in TARGETS.items():
            row: dict[str, Any] = {
                name: _timed(name, samples, targets, repeats) for name in SOLVERS
            }
            speedup = row["bussilab"]["seconds"] / row["leastbias"]["seconds"]
            rows.append({"full_energy": energy, **row, "speedup": speedup})
        seconds = {
            len(part): _timed("leastbias", part, TARGETS[0], repeats)["seconds"]
            for part in (samples[: count // 10], samples, tenfold)
        }
        return {
            "samples": count,
            "rows": rows,
            "memory_ratio": _memory_ratio(samples, TARGETS[0]),
            "seconds_by_samples": seconds,
            "tenfold_cost": [more / less for less, more in itertools.pairwise(seconds.values())],
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(json.dumps(measure(arguments.samples, arguments.repeats), indent=2))


if __name__ == "__main__":
    main()
