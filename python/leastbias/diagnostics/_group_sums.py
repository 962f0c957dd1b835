"""Weighted sums over groups of entries, such as the modes in each shell.

A GPU would scatter the entries into their sums one at a time, and in another order at each call.
So they are gathered into short rows, and the rows' sums into one row for each group.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from leastbias._support.arrays import Constant, namespace, take
from leastbias.diagnostics._shards import is_sharded


class GroupSums:
    def __init__(self, groups: np.ndarray, factors: np.ndarray, count: int) -> None:
        """Entries outside the first `count` groups are left out. No group may be empty."""
        (entries,) = np.nonzero((groups >= 0) & (groups < count))
        terms = factors[entries], (groups[entries], entries)
        self._matrix = matrix = sparse.csr_array(terms, (count, len(groups)))
        self._scattered = (
            Constant(np.where(groups < 0, count, groups).astype(np.int32)),
            Constant(factors),
        )
        sizes = np.diff(matrix.indptr)
        width = math.isqrt(sizes.max()) + 1
        starts = np.flatnonzero(_places(sizes) % width == 0)
        self._tables = (
            _table(np.diff(starts, append=matrix.nnz), matrix.indices, matrix.data),
            _table(-(-sizes // width), np.arange(len(starts)), np.ones(len(starts))),
        )

    def __call__(self, terms: Any) -> Any:
        """Return (member, group), from (member, entry)."""
        if namespace(terms) is np:
            return (self._matrix @ terms.T).T
        if is_sharded(terms):  # then only the sums pass between the devices
            groups, factors = (one.like(terms) for one in self._scattered)
            sums = namespace(terms).zeros((len(terms), self._matrix.shape[0]), terms.dtype)
            return sums.at[:, groups].add(terms * factors, mode="drop")
        for indices, factors in self._tables:
            rows = take(terms, indices.like(terms), 1).reshape(len(terms), *factors.values.shape)
            terms = (rows * factors.like(terms)).sum(-1)
        return terms


def _places(lengths: np.ndarray) -> np.ndarray:
    """Return the place of each entry in its row, for rows that follow one another."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def _table(lengths: np.ndarray, indices: np.ndarray, factors: np.ndarray) -> tuple[Constant, ...]:
    """Fill rows of some lengths up to the longest, with factors of 0."""
    is_used = np.arange(lengths.max()) < lengths[:, None]
    # JAX shares its copy of wider indices between traces in single and double precision.
    all_indices, all_factors = np.zeros(is_used.shape, np.int32), np.zeros(is_used.shape)
    all_indices[is_used], all_factors[is_used] = indices, factors
    return Constant(all_indices.ravel()), Constant(all_factors)
