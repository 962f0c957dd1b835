"""What the ready observables share."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from leastbias._observables.matching import Axis
from leastbias._support import checks
from leastbias._support.arrays import beside
from leastbias.diagnostics._numbers import floats, split
from leastbias.diagnostics._shards import over_shards
from leastbias.errors import InputError


class Diagnostic(ABC):
    """A function of the last axes of an array. Any axes before those, such as members, are kept."""

    labels: list[str] | None = None  # of the last axis of the result
    _dim = ""  # its name

    def __init__(self, field: str | None, axes: int) -> None:
        self._field, self._fewest_axes = field, axes

    def __call__(self, x: Any) -> Any:
        return self._values(self._array(x))

    def pullback(self, x: Any, weights: Any) -> Any:
        """Return the gradient of Σ weights × values, in the form of the state."""
        array = self._array(x)
        weights = beside(split(floats("weights", weights))[0], array)
        gradient = over_shards(self._gradient, 0, array, weights)
        return gradient if self._field is None else {self._field: gradient}

    def axes_from(self, fields: Any, shape: tuple[int, ...]) -> list[Axis]:
        """Return the axes of a result of some shape, from the field's, in the form of the state."""
        axes = list(fields if self._field is None else fields[self._field])
        if self.labels is None:
            del axes[-self._fewest_axes]
            return axes
        return [*axes[: len(shape) - 1], Axis(shape[-1], self._dim, self.labels, is_loose=True)]

    def on_cells(self, sizes_of: Callable[[str | None], Any]) -> "Diagnostic":
        """Return it for a state whose fields have cells of those sizes, or None for equal ones."""
        return self

    def share_of(self, chosen_in: Callable[[str | None], Any]) -> Any:
        """Return the share that some cells have in each mean, with NaN for one of land alone.

        It is 0 if the weights already say which cells count. Any last axes are left out.
        """
        return 0.0

    @abstractmethod
    def _values(self, array: Any) -> Any: ...

    @abstractmethod
    def _gradient(self, array: Any, weights: Any) -> Any: ...

    def _array(self, x: Any) -> Any:
        if isinstance(x, Mapping):
            x = x[checks.choice("field", self._field, x)]
        elif self._field is not None:
            raise InputError(f"field={self._field!r} needs a state that is a dict")
        array = floats("the field", x)
        if array.ndim < self._fewest_axes or 0 in array.shape[-self._fewest_axes :]:
            raise InputError(
                f"this observable needs values along the last {self._fewest_axes} of a field's "
                f"axes, but the field has the shape {tuple(array.shape)}"
            )
        return array


def edges_of(values: Any) -> Any:
    edges = checks.finite_array("edges", values)
    if edges.ndim != 1 or len(edges) < 2 or (edges[1:] <= edges[:-1]).any():
        raise InputError("edges must be two or more numbers that rise")
    return edges


def ranges(edges: Any) -> list[str]:
    return [f"{low:.4g} to {high:.4g}" for low, high in itertools.pairwise(edges)]
