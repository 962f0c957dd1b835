"""Seeds of the random numbers."""

import secrets

import numpy as np

from leastbias._support.checks import count


def seed_or_fresh(value: int | None) -> int:
    """Return the user's seed, or a fresh one for the result to record."""
    if value is None:
        return secrets.randbits(48)  # exact as a JSON number too
    return count("seed", value, least=0, most=2**63 - 1)


def child_seed(parent: int, *labels: str | int) -> int:
    """Return a seed for one labelled part of the work, independent of the other parts."""
    key = "/".join(map(str, labels)).encode()
    state = np.random.SeedSequence(parent, spawn_key=tuple(key)).generate_state(1, np.uint64)
    return int(state[0] >> 1)
