"""Many rows at once, by pandas' parser."""

import io
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from leastbias._support.checks import Array
from leastbias._support.threads import thread_count
from leastbias.readers._files.input_file import Stretch

_MANY_STRETCHES = 6
_MOST_THREADS = 4  # more would only wait for the one that reads the file


def in_threads(
    work: Callable[[Stretch], Array | None], stretches: Iterable[Stretch]
) -> Iterator[tuple[Stretch, Array | None]]:
    """Yield each stretch with its result, in order. pandas releases the GIL while it parses."""
    threads = min(thread_count(None), _MOST_THREADS)
    waiting: deque[tuple[Stretch, Callable[[], Array | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for count, stretch in enumerate(stretches):
            if count == _MANY_STRETCHES:
                _keep_buffers(len(stretch.text))
            result: Callable[[], Array | None] = partial(work, stretch)
            if waiting and threads > 1:  # a small file starts no thread
                with suppress(RuntimeError):  # when memory is short, none can start
                    result = pool.submit(result).result
            waiting.append((stretch, result))
            if len(waiting) > threads + 1:
                first, result = waiting.popleft()
                yield first, result()
        yield from ((stretch, result()) for stretch, result in waiting)


def _keep_buffers(characters: int) -> None:
    """Stop glibc from giving the parser's buffers back to the system after every stretch.

    That would cost a third of the time. glibc keeps what is smaller than a piece that it has once
    freed, up to 32 MiB. This piece is never touched, so it takes no memory.
    """
    np.empty(min(16 * characters, 31 * 2**20), np.uint8)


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
            skipinitialspace='"' in text,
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
    may_be_short = frame[width - 1].hasnans
    if may_be_short and not (delimiter and text.count(delimiter) == rows * (cells - 1)):
        return None
    if '"' in text and rows != text.count("\n") + (not text.endswith("\n")):
        return None
    values = np.empty((len(columns), rows))
    for target, column in zip(values, columns, strict=True):
        parsed = frame[column].to_numpy()
        if parsed.dtype.kind not in "iuf":
            return None
        target[:] = parsed
    return values.T
