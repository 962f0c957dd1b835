"""Reads `weights=`, and lays it on the first state."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from leastbias._methods.forcing.online.cells import Cells
from leastbias._methods.functions.libraries import library_of
from leastbias._methods.functions.state_layout import Leaf, StateLayout
from leastbias._methods.functions.tree_form import Form
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError

Weights: TypeAlias = dict[str, Any]  # arrays or DataArrays, by field, or under "" for all


def checked_weights(given: Any) -> Weights:
    if not isinstance(given, Mapping):
        return {} if given is None else {"": _checked("weights", given)}
    return {str(name): _checked(f"weights[{name!r}]", one) for name, one in given.items()}


def _checked(what: str, given: Any) -> Any:
    if not isinstance(given, xr.DataArray):
        return checks.cell_sizes(what, given)
    sizes = checks.cell_sizes(what, given.to_numpy())
    return xr.DataArray(sizes, {d: given[d].to_numpy() for d in given.indexes}, given.dims)


def as_settings(weights: Weights) -> dict[str, Any]:
    """A correction may be saved before it has seen a state to lay them on."""
    return {k: w.tolist() if isinstance(w, np.ndarray) else w.to_dict() for k, w in weights.items()}


def from_settings(stored: Mapping[str, Any]) -> Weights:
    return {
        k: xr.DataArray.from_dict(w) if isinstance(w, dict) else np.array(w)
        for k, w in stored.items()
    }


def cells_of(weights: Weights, form: Form, leaves: Sequence[Any]) -> Cells | None:
    """In a field that has no weights, what every member lacks is land."""
    layout, sizes = form.layout, dict(_by_leaf(weights, form.layout, form.forced, leaves))
    gaps = dict(_gaps(layout, leaves))
    if not (sizes or gaps):
        return None
    row, is_masked = np.ones(layout.size), np.zeros(layout.size, bool)
    for k, (leaf, span) in enumerate(zip(layout.leaves, layout.columns, strict=True)):
        missing, masked = gaps.get(k, np.zeros((2, 1, *leaf.shape), bool))
        own = sizes.get(k, ~missing.all(axis=0))
        if not own.any():
            raise InputError(f"the state must be finite, but all of {leaf.name!r} is NaN or masked")
        for index in np.argwhere((missing & (own > 0)).any(axis=0))[:1].tolist():
            cause = "weights= does not make it land" if k in sizes else "not in every member"
            raise InputError(
                f"the state must be finite at sea, but {leaf.name}{index} is NaN or masked, and "
                f"{cause}; give land the weight 0"
            )
        parts = 1 + leaf.layout.is_complex
        row[span], is_masked[span] = own.repeat(parts), masked.all(axis=0).repeat(parts)
    return Cells(row, form.on_host(leaves)[0, row == 0], is_masked[row == 0])


def cells_of_start(weights: Weights, layout: StateLayout, forced: Any, start: Any) -> Cells:
    """A `DrivenSystem` steps its land too, which is finite, so nothing need be held for it."""
    leaves = [start] if layout.structure is None else layout.leaves_in("start", start)
    chosen = range(len(leaves)) if forced is None else layout.chosen("forced", forced)
    row = np.ones(layout.size)
    for k, sizes in _by_leaf(weights, layout, chosen, leaves):
        row[layout.columns[k]] = sizes.repeat(1 + layout.leaves[k].layout.is_complex)
    return Cells(row, np.zeros(0), np.zeros(0, bool))


def _gaps(layout: StateLayout, leaves: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """Yield the fields that lack values, with masks (member, ...) of those and of the masked.

    A DataArray's means skip NaN, and its functions get NumPy's arrays, so that counts as a mask.
    """
    for k, (kind, leaf) in enumerate(zip(layout.leaves, leaves, strict=True)):
        values = leaf.to_masked_array(copy=False) if isinstance(leaf, xr.DataArray) else leaf
        missing = np.isnan(library_of(leaf).on_host(leaf)) | _mask_of(values)
        if kind.is_float and missing.any():
            masks = missing, np.broadcast_to(_mask_of(values), missing.shape)
            yield k, [mask.reshape(-1, *kind.shape) for mask in masks]


def _mask_of(leaf: Any) -> Any:
    return leaf.mask if isinstance(leaf, np.ma.MaskedArray) else False


def require_known_masks(cells: Cells | None, leaves: Sequence[Any]) -> None:
    """The functions are shown the first state's masks, and would take any other for sea."""
    if any(np.any(_mask_of(leaf)) for leaf in leaves) and not (cells and cells.is_masked.any()):
        raise InputError(
            "this state has masked entries, and the first had none; mask the land from the start"
        )


def _by_leaf(
    weights: Weights, layout: StateLayout, forced: Sequence[int], leaves: Sequence[Any]
) -> Iterator[tuple[int, Array]]:
    """Weights for all the fields need not fit a lone number, or a field that is not forced."""
    for name, given in weights.items():
        chosen = layout.chosen("weights", name) if name else range(len(layout.leaves))
        needed = [k for k in forced if layout.leaves[k].shape] or forced
        for k in (k for k in chosen if layout.leaves[k].is_float):
            try:
                yield k, _laid_on(given, layout.leaves[k], leaves[k])
            except InputError:
                if name or k in needed:
                    raise


def _laid_on(given: Any, kind: Leaf, leaf: Any) -> Array:
    own: Any = given.shape
    wanted: Any = kind.shape
    try:
        if isinstance(given, xr.DataArray) and isinstance(leaf, xr.DataArray):
            dims = leaf.dims[leaf.ndim - len(kind.shape) :]
            own, wanted = dict(given.sizes), dict(zip(dims, kind.shape, strict=True))
            given = given.sel({d: leaf[d].to_numpy() for d in given.indexes if d in leaf.indexes})
            given = given.expand_dims([d for d in dims if d not in given.dims]).transpose(*dims)
        return np.broadcast_to(given, kind.shape)
    except KeyError as error:
        raise InputError(f"the weights lack coordinates of {kind.name!r}: {error}") from None
    except ValueError:
        raise InputError(
            f"the weights have the shape {own}, which does not fit the last axes of {kind.name!r}, "
            f"{wanted}. Fields on different grids take a mapping of weights, by their names"
        ) from None
