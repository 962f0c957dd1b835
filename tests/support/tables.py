"""One small table of samples, and its rows in any layout."""

import numpy as np
import pandas as pd

VALUES = np.round(np.random.default_rng(18).normal([3, 20, 7], [0.3, 2, 0.4], size=(40, 3)), 3)
FRAME = pd.DataFrame(VALUES, columns=["rg", "d1", "d2"])


def lines(layout, start=0, stop=None):
    """Return rows in which {a}, {b} and {c} are the values, and {n} and {m} count from 0 and 1."""
    rows = [
        layout.format(n=n, m=n + 1, a=f"{a:.3f}", b=f"{b:.3f}", c=f"{c:.3f}") + "\n"
        for n, (a, b, c) in enumerate(VALUES)
    ]
    return "".join(rows[start:stop])


PLAIN = "rg,d1,d2\n" + lines("{a},{b},{c}")


def assert_is_frame(samples, **others):
    """Check that the samples are FRAME, after some other columns."""
    pd.testing.assert_frame_equal(samples, pd.DataFrame({**others, **FRAME}, dtype=float))
