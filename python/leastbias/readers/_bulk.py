"""Many rows at once, by pandas' parser."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._support.checks import Array


def parse(
    text: str, delimiter: str | None, decimal: str, width: int, columns: Sequence[int]
) -> Array | None:
    """Return (row, column) values, or None if some row or cell needs a closer look.

    The text holds rows of `width` cells and empty lines. An empty cell gives NaN.
    """
    import pandas as pd

    # Before 3.1, pandas' default could miss the last bit; since then the option is deprecated.
    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    options: dict[str, Any] = {} if is_exact else {"float_precision": "round_trip"}
    try:
        # Every column is parsed, since with usecols pandas lets rows of any length pass.
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter or r"\s+",
            engine="c",
            header=None,
            decimal=decimal,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            **options,
        )
    except (ValueError, OverflowError):
        return None
    rows, cells = frame.shape
    if cells < width or (cells > width and frame.iloc[:, width:].notna().any(axis=None)):
        return None
    # A row with too few cells is filled with NaN, and a stray quote swallows whole rows.
    may_be_short = frame[width - 1].isna().any()
    if may_be_short and not (delimiter and text.count(delimiter) == rows * (cells - 1)):
        return None
    if '"' in text and rows != text.count("\n") + (not text.endswith("\n")):
        return None
    kinds = [dtype.kind for dtype in frame.dtypes]
    if any(kinds[column] not in "iuf" for column in columns):
        return None
    return frame.take(list(columns), axis=1).to_numpy(np.float64)
