"""Cells of a state that hold no value of the model's, but NaN, a fill value or a mask."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.arrays import Constant, namespace
from leastbias._support.checks import Array


class Land:
    """Rows on the host have 0 there, and the user's functions see what their state had."""

    def __init__(
        self, layout: StateLayout, columns: np.ndarray, held: Array, is_masked: np.ndarray
    ) -> None:
        """`columns` is a mask of a row. The other two have an entry for each that it chooses."""
        self.columns, self._held = columns, held
        masked = np.zeros_like(columns)
        masked[columns] = is_masked
        self._masks = _by_leaf(layout, masked)
        self._dry = {k: Constant(mask) for k, mask in _by_leaf(layout, columns).items()}

    def put_back(self, rows: Array) -> Array:
        rows = rows.copy()
        rows[..., self.columns] = self._held
        return rows

    def unmasked(self, leaves: Sequence[Any], *, is_mask_lost: bool) -> list[Any]:
        """Return leaves with NaN for the masked entries that `masked` will not cover again."""
        leaves = list(leaves)
        for k, mask in self._masks.items():
            if isinstance(leaves[k], np.ma.MaskedArray):
                lost = leaves[k].mask & (is_mask_lost | ~mask)
                leaves[k] = np.where(lost, np.nan, leaves[k].data)
        return leaves

    def masked(self, leaves: Sequence[Any]) -> list[Any]:
        """Return NumPy's leaves with the first state's masks."""
        leaves = list(leaves)
        for k, mask in self._masks.items():
            leaves[k] = np.ma.masked_array(leaves[k], np.broadcast_to(mask, leaves[k].shape).copy())
        return leaves

    def alarm(self, leaves: Sequence[Any]) -> Any:
        """Return 0, or NaN if a wet cell is not finite, which a `nanmean` would not show."""
        pairs = ((leaves[k], dry.like(leaves[k])) for k, dry in self._dry.items())
        return sum(namespace(x).where(dry, 0, 0 * x).sum().real for x, dry in pairs)


def _by_leaf(layout: StateLayout, row: np.ndarray) -> dict[int, np.ndarray]:
    """Return a mask of the columns in the shapes of those leaves that have any of them."""
    return {
        k: row[span][:: 1 + leaf.layout.is_complex].reshape(leaf.shape)
        for k, (leaf, span) in enumerate(zip(layout.leaves, layout.columns, strict=True))
        if row[span].any()
    }
