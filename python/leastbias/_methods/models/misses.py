"""Words for the means that a search could not meet."""

import numpy as np

from leastbias._support.checks import Array


def describe_misses(names: list[str], reached: Array, targets: Array, sizes: Array) -> str:
    """Name the means whose misses have the largest `sizes`."""
    sizes = np.abs(sizes)
    worst = [k for k in np.argsort(-sizes)[:5] if sizes[k] >= sizes.max() / 3]
    return ", ".join(f"⟨{names[k]}⟩ = {reached[k]:.4g} for {targets[k]:g}" for k in worst)
