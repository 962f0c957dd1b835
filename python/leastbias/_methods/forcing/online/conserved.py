"""Linear conservation laws: directions a in which a model's increments vanish."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from leastbias._methods.functions.state_layout import Leaf, StateLayout
from leastbias._support.checks import Array

MOST_SEARCHED = 512  # components. A search needs as many increments, and files store the result.
SPARE_PROBES = 48
_ROUNDINGS, _SOLVERS_ERROR = 30, 1e-11  # increments below the larger of these count as none
_MOST_COMPLEX_LAYERS = 8  # each takes room in every step
_DRIFT, _FRAMES_FOR_SUMS = 10, 16
_REPEATED = 1e-10  # a law whose own part is smaller than this follows from the others


def tolerance_of(layout: StateLayout) -> float:
    return max(_ROUNDINGS * layout.rounding, _SOLVERS_ERROR)


def layers_of(leaf: Leaf) -> int:
    """Return into how many a field is cut, each of whose sums may be kept.

    A long list of short rows is left whole, as a table of its laws could dwarf the state.
    """
    if len(shape := leaf.shape) < 2:
        return 1
    most = max(MOST_SEARCHED, math.prod(shape[1:]))
    return shape[0] if shape[0] <= (_MOST_COMPLEX_LAYERS if leaf.layout.is_complex else most) else 1


def spans_of(layout: StateLayout) -> Iterator[tuple[str, slice]]:
    """Yield the columns over which a sum is often kept: all, each field's and each layer's."""
    yield "the state", slice(0, layout.size)
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        if len(layout.leaves) > 1:
            yield repr(leaf.name), span
        if (layers := layers_of(leaf)) > 1:
            size = (span.stop - span.start) // layers
            for k in range(layers):
                yield f"{leaf.name}[{k}]", slice(span.start + k * size, span.start + (k + 1) * size)


def laws_along(
    path: list[Array],
    layout: StateLayout,
    free: np.ndarray,
    weights: Array | None,
    *,
    may_search: bool,
) -> tuple[Array, np.ndarray]:
    """Return the laws that some frames (member, column) keep among the `free` columns.

    They are (law, piece), with the first column of each piece, and multiply the state times any
    `weights`. Only a rich path, as a chaotic one is, `may_search` for more of them than the sums.
    """
    tolerance, spans = tolerance_of(layout), [span for _, span in spans_of(layout)]
    starts = np.unique([span.start for span in spans])
    may_search = may_search and (len(path) - 1) * len(path[0]) >= free.sum() + SPARE_PROBES // 2
    if may_search:
        starts = np.union1d(starts, np.flatnonzero(free))
    few = path[:: -(-len(path) // _FRAMES_FOR_SUMS)]
    known = [
        1.0 * (starts >= span.start) * (starts < span.stop)
        for span in spans
        # Rounding adds up over the many steps between two frames.
        if len(few) > 1
        and free[span].sum() > 1
        and keeps_sum(_changes(few, span, free[span], weights), _DRIFT * tolerance)
    ]
    sums = np.reshape(known, (-1, len(starts)))
    if not may_search:
        return sums, starts
    frames = np.array([rows[:, free] for rows in path], float)
    frames *= 1 if weights is None else weights[free]
    changes = np.diff(frames, axis=0).reshape(-1, frames.shape[2])
    unit = np.sqrt(np.mean(frames**2, axis=(0, 1)))
    found = null_space(changes / unit, sums[:, free[starts]] * unit, tolerance)
    return np.vstack([sums, on_columns(found / unit, free[starts])]), starts


def orthonormal(laws: Array) -> Array:
    """Return a basis of some laws (law, column), without those that follow from the others."""
    lengths = np.linalg.norm(laws, axis=1)
    if not lengths.any():
        return laws[:0]
    _, sizes, basis = np.linalg.svd((laws.T / np.where(lengths > 0, lengths, 1)).T, False)
    return basis[sizes > _REPEATED * sizes[0]]


def keeps_sum(steps: Iterable[tuple[Array, Array]], tolerance: float) -> bool:
    """Say whether the changes (..., column) of some steps cancel, to a share of their states."""
    cancelled = size = moved = 0.0
    for changes, states in steps:
        cancelled += np.abs(changes.sum(axis=-1, dtype=float)).sum()
        size += np.sqrt(np.einsum("...i,...i->...", states, states, dtype=float)).sum()
        moved += np.abs(changes).sum(dtype=float)
    return bool(cancelled <= tolerance * size and cancelled < 0.01 * moved)


def _changes(
    path: list[Array], span: slice, free: np.ndarray, weights: Array | None
) -> Iterator[tuple[Array, Array]]:
    sizes = None if weights is None else weights[span][free]
    for before, after in itertools.pairwise(path):
        states = after[:, span][:, free]
        changes = states - before[:, span][:, free]
        yield (changes, states) if sizes is None else (changes * sizes, states * sizes)


def null_space(changes: Array, known: Array, tolerance: float) -> Array:
    """Return the directions, other than the known ones, in which nothing changes."""
    if not changes.size:
        return known
    known = known / np.linalg.norm(known, axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(
        np.vstack([changes / np.sqrt(len(changes)), known]), full_matrices=False
    )
    found = directions[sizes <= tolerance]
    return np.where(np.abs(found) > tolerance, found, 0)


def on_columns(rows: Array, mask: np.ndarray) -> Array:
    whole = np.zeros((len(rows), len(mask)))
    whole[:, mask] = rows
    return whole
