"""The axes of a user's observables, with the labels that they or the state give them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from leastbias._methods.functions.model_function import Parameters
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._methods.functions.trees import rebuilt
from leastbias._observables.matching import Axis, axes_of
from leastbias.errors import InputError


@contextmanager
def explained(leaves: list[Any]) -> Iterator[None]:
    """Give the cause when a function takes the state for the DataArrays that it came as."""
    try:
        yield
    except (TypeError, AttributeError) as error:
        if not any(hasattr(one, "dims") for one in leaves):
            raise
        raise InputError(
            f"an observable failed with {error!r}. It gets the state's plain arrays, without "
            "labels, so write x.mean(-1) for x.mean('lon'), or use leastbias.diagnostics"
        ) from error


def axes_of_fields(layout: StateLayout, leaves: list[Any]) -> list[list[Axis]]:
    """Return those of each of the user's own leaves, without the members."""
    found = (axes_of(one) if hasattr(one, "dims") else [] for one in leaves)
    return [_last(axes, leaf.shape) for axes, leaf in zip(found, layout.leaves, strict=True)]


def axes_of_observables(
    observables: Mapping[str, Any],
    shapes: Mapping[str, tuple[int, ...]],
    layout: StateLayout,
    fields: list[list[Axis]],
    state: Any,
    t: Any,
) -> dict[str, list[Axis]]:
    """A function may return a DataArray only if there is a `state` of NumPy's to try it on."""

    def found(function: Any, shape: tuple[int, ...]) -> list[Axis]:
        if hasattr(function, "windows"):
            return [*found(function.observable, shape[:-1]), function.axis]
        if hasattr(function, "axes_from"):
            return function.axes_from(rebuilt(layout.structure, iter(fields)), shape)
        if state is None or not shape:
            return _last([], shape)
        with np.errstate(all="ignore"):
            result = function(state, **({"t": t} if Parameters.of(function).time else {}))
        return _last(axes_of(result), shape)

    return {name: found(observables[name], shape) for name, shape in shapes.items()}


def _last(axes: list[Axis], shape: tuple[int, ...]) -> list[Axis]:
    last = axes[len(axes) - len(shape) :]
    return last if tuple(axis.size for axis in last) == shape else list(map(Axis, shape))
