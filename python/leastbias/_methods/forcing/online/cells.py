"""The sizes of a state's cells, and which of them are land."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.stored import variable
from leastbias._methods.functions.land import Land
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias.errors import warn

_SMALLEST = 1e-4  # of a field's mean cell. One at a pole would take a push without bound.


@dataclass
class Cells:
    weights: Array = variable("size of the cell: 1 if none was given, and 0 for land", "component")
    held: Array = variable("what the first state had on land", "land")
    is_masked: np.ndarray = variable("whether that was masked", "land")

    def land(self, layout: StateLayout, *, has_masks: bool) -> Land | None:
        """A library that lacks masks gets NaN in their place."""
        if not self.held.size:
            return None
        held = self.held if has_masks else np.where(self.is_masked, np.nan, self.held)
        return Land(layout, self.weights == 0, held, self.is_masked)

    def stretches(self, layout: StateLayout) -> Array:
        """Return 1/√w for sizes w whose mean over each field's wet cells is 1, and 0 on land.

        Counted in spreads that are so stretched, a push has the length of the weighted norm.
        """
        shares = self.weights.copy()
        for span in layout.columns:
            shares[span] *= np.count_nonzero(shares[span]) / shares[span].sum()
        return (self.weights > 0) / np.sqrt(shares.clip(_SMALLEST))

    def weigh(self, observable: Any, layout: StateLayout) -> Any:
        """Return an observable, with these sizes if it is a ready mean."""

        def sizes_of(name: Any) -> Array | None:
            sizes = _field_of(self.weights, layout, name)
            return sizes if sizes is not None and np.ptp(sizes) else None

        return observable.on_cells(sizes_of) if hasattr(observable, "on_cells") else observable


def shares_in(observable: Any, layout: StateLayout, size: int, chosen: np.ndarray) -> Array:
    """Return the share of some columns in each entry of a ready mean, as its `share_of` does."""
    if not hasattr(observable, "share_of"):
        return np.zeros(size)
    shares = np.ravel(observable.share_of(partial(_field_of, chosen, layout)))
    return shares.repeat(size // len(shares))


def warn_of_dry(names: list[str], observed: Observations) -> None:
    """The means of these `names` lie wholly on land, for which 0 is a usual stand-in."""
    if lost := [name for name in names if observed[name]]:
        warn(
            f"the model has no sea for {len(lost):,} of the observed means, such as "
            f"{observed.spoken(lost[0])}, so those are not fitted; NaN says so beforehand"
        )


def _field_of(row: np.ndarray, layout: StateLayout, name: Any) -> Any:
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        if layout.structure is None or leaf.name == str(name):
            return row[span][:: 1 + leaf.layout.is_complex].reshape(leaf.shape)
    return None
