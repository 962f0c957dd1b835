"""Matches observed means to a model's observables: by shape, and by the labels that both have."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from leastbias._observables.calendar import is_time
from leastbias._observables.grids import (
    Grid,
    grid_of,
    in_place,
    indexes_of,
    key_of,
    places_of,
    with_indexes,
)
from leastbias._observables.means import Observations, missing_sigma
from leastbias.errors import InputError


class Axis(NamedTuple):
    """One of a field's, or of an observable's."""

    size: int
    dim: str = ""
    labels: Sequence[str] | None = None
    is_loose: bool = False  # if the labels are a diagnostic's, for which users have others


def axes_of(values: Any) -> list[Axis]:
    if not hasattr(values, "dims"):
        return list(map(Axis, np.shape(values)))
    values = with_indexes(values)
    return [
        Axis(size, str(dim), None if index is None else tuple(map(key_of, index)))
        for size, dim, index in zip(values.shape, values.dims, indexes_of(values), strict=True)
    ]


def match(
    observed: Observations,
    observables: Mapping[str, Sequence[Axis]],
    fields: Sequence[Sequence[Axis]],
) -> None:
    """Rename the means to the entries that they belong to, and give them those entries' labels.

    The `fields` are the state's. Means that were matched before are only checked.
    """
    groups: dict[str, list[str]] = {}
    for name in observed:
        groups.setdefault(name.partition("[")[0], []).append(name)
    renamed, errors, grids = dict[str, str](), dict[str, float](), dict[str, Grid]()
    for stem, names in groups.items():
        axes, given, what = observables[stem], observed.grids.get(stem), f"observed[{stem!r}]"
        if given is None:
            _require_entries(names, stem, axes)
        elif observed.is_matched:
            _require_same(stem, given, axes)
        if given is None or observed.is_matched:
            places, grid = {name: name for name in names}, given or _grid(stem, axes)
        else:
            places, grid = _places(what, stem, given, axes, fields)
            names.sort(key=lambda name: _entry_of(places[name]))
        renamed |= {name: places[name] for name in names}
        errors |= {places[name]: observed.errors[name] for name in names if name in observed.errors}
        if (sigma := observed.loose_sigma) and stem in sigma.grids:
            places, grid = _places(f"sigma[{stem!r}]", stem, sigma.grids[stem], axes, fields)
            errors |= {places[name]: sigma.get(name, math.nan) for name in places}
        if grid.shape:
            grids[stem] = grid
    if not observed.is_matched:
        order = [groups[name.partition("[")[0]].pop(0) for name in observed]
        means = {renamed[name]: observed[name] for name in order}
        placed = Observations({})
        placed.grids = grids
        for name in (name for name in means if math.isnan(errors.get(name, 0))):
            raise missing_sigma(placed.spoken(name))
        observed.clear()
        observed.update(means)
        observed.errors = {name: errors[name] for name in means if errors.get(name)}
        observed.grids, observed.loose_sigma, observed.is_matched = grids, None, True


def _places(
    what: str, stem: str, given: Grid, axes: Sequence[Axis], fields: Sequence[Sequence[Axis]]
) -> tuple[dict[str, str], Grid]:
    """Return the observable's name for each entry, and its grid with the labels of either side."""
    theirs, shape = _axes_in(given), tuple(axis.size for axis in axes)
    is_list = len(theirs) == 1 and not (theirs[0].dim or theirs[0].labels)
    if is_list and shape and theirs[0].size == math.prod(shape):
        theirs = list(map(Axis, shape))  # all the entries in turn, as `Observations` lists them
    long = [k for k, axis in enumerate(axes) if axis.size > 1 or len(theirs) == len(axes)]
    theirs = [axis for axis in theirs if axis.size > 1 or len(theirs) == len(axes)]
    partners = _partners(theirs, [axes[k] for k in long]) if len(long) == len(theirs) else []
    if not shape or [shape[long[k]] for k in partners] + [len(long)] != [
        *(axis.size for axis in theirs),
        len(theirs),
    ]:
        raise InputError(
            f"{what} has the shape {_shown(_axes_in(given))}, but the observable returns the shape "
            f"{_shown(axes)}. Give a mean for each entry, with NaN for any that is not observed"
        )
    merged, along, alone = list(axes), [], []
    for given_axis, k in zip(theirs, (long[k] for k in partners), strict=True):
        own, label = axes[k], f"{what} along {axes[k].dim or given_axis.dim or f'axis {k}'}"
        if given_axis.labels and own.labels and _are_alike(given_axis.labels, own):
            along.append(places_of(label, given_axis.labels, own.labels))
        elif given_axis.labels:
            one = grid_of("", [own.size], (), [given_axis.labels])
            one.require_order(label)
            along.append(list(map(_entry_of, one.names)))
            labels = tuple(given_axis.labels[j] for j in np.argsort(along[-1]))
            merged[k] = Axis(own.size, own.dim if not own.is_loose else "", labels)
        else:
            along.append(list(range(own.size)))
        merged[k] = merged[k]._replace(dim=merged[k].dim or given_axis.dim or own.dim)
        alone += [given_axis] if not (own.dim or own.labels) else []
    _require_order_of_state(what, alone, fields)
    grid = _grid(stem, merged)
    index = np.arange(len(grid.names)).reshape([shape[k] for k in long]).transpose(partners)
    places = index[np.ix_(*along)].ravel().tolist()
    return {name: grid.names[k] for name, k in zip(given.names, places, strict=True)}, grid


def _partners(theirs: Sequence[Axis], axes: Sequence[Axis]) -> list[int]:
    """An axis goes with its namesake, one of its labels or one of time, and the rest in turn."""
    found: dict[int, int] = {}
    for mark in (
        lambda one: one.dim,
        lambda one: set(one.labels or ()),
        lambda one: is_time(one.dim),
        lambda one: True,
    ):
        for j, given in enumerate(theirs):
            for k, own in enumerate(axes):
                if j not in found and k not in found.values() and mark(own) == mark(given):
                    found |= {j: k} if mark(own) else {}
    return [found[j] for j in range(len(theirs))]


def _are_alike(labels: Sequence[str], own: Axis) -> bool:
    """Shells that a user numbers 1, 2, 3 are not other shells, but those of other edges are."""
    return not own.is_loose or any(" to " in key or key in (own.labels or ()) for key in labels)


def _require_order_of_state(
    what: str, theirs: Sequence[Axis], fields: Sequence[Sequence[Axis]]
) -> None:
    """A function that returns no labels may have kept the state's order, or may not."""

    def conflicts(field: Sequence[Axis]) -> Iterator[bool]:
        shared = [(axis, k) for axis in theirs if (k := _counterpart(axis, field)) is not None]
        for (axis, k), in_turn in zip(shared, sorted(k for _, k in shared), strict=True):
            yield k != in_turn and axis.size == field[in_turn].size
            yield (places := _places_among(axis, field[k])) != sorted(places)

    verdicts = [any(found) for field in fields if (found := list(conflicts(field)))]
    if verdicts and all(verdicts):
        raise InputError(
            f"{what} has its axes or coordinates in another order than the state, and the "
            "observable returns no labels to say which is its own. Let it return a DataArray, or "
            "put the means in its order and pass .to_numpy()"
        )


def _counterpart(axis: Axis, field: Sequence[Axis]) -> int | None:
    """Return which of a field's axes has the same name, or else the same labels."""
    named = [k for k, own in enumerate(field) if axis.dim and own.dim == axis.dim]
    alike = [k for k, own in enumerate(field) if own.size == axis.size and _places_among(axis, own)]
    return next(iter(named or (alike if len(alike) == 1 else ())), None)


def _places_among(axis: Axis, other: Axis) -> list[int]:
    try:
        return places_of("", axis.labels, other.labels) if axis.labels and other.labels else []
    except InputError:  # the function has made a grid of its own
        return []


def _require_entries(names: Sequence[str], stem: str, axes: Sequence[Axis]) -> None:
    size = math.prod(axis.size for axis in axes)
    for name in (
        name for name in names if not (0 <= _entry_of(name) < size if axes else name == stem)
    ):
        raise InputError(
            f"observed has {name!r}, but the observable {stem!r} returns the shape {_shown(axes)}"
        )


def _require_same(stem: str, grid: Grid, axes: Sequence[Axis]) -> None:
    """The multipliers go by place, so a later state must have the first one's order."""
    first = _axes_in(grid)
    is_same = tuple(grid.shape) == tuple(axis.size for axis in axes)
    is_same = is_same and _partners(first, axes) == list(range(len(axes)))
    for was, now in zip(first, axes, strict=False):
        if is_same and was.labels and now.labels and not now.is_loose:
            places = places_of(f"the fitted {stem!r}", was.labels, now.labels)
            is_same = places == sorted(places)
    if not is_same:
        raise InputError(
            f"the observable {stem!r} has the shape {_shown(axes)} and its coordinates in an order "
            f"of their own, but the correction was made with {_shown(first)}; give the state as it "
            "was then"
        )


def _entry_of(name: str) -> int:
    found = re.fullmatch(r"[^[]*\[(0|[1-9][0-9]*)\]", name)
    return int(found[1]) if found else -1


def _axes_in(grid: Grid) -> list[Axis]:
    return list(map(Axis, grid.shape, grid.dims or [""] * len(grid.shape), grid.labels))


def _grid(stem: str, axes: Sequence[Axis]) -> Grid:
    shape, dims = [axis.size for axis in axes], [axis.dim for axis in axes]
    return in_place(stem, shape, dims, [axis.labels for axis in axes])


def _shown(axes: Sequence[Axis]) -> str:
    dims = ", ".join(axis.dim or "_" for axis in axes)
    named = f" over ({dims})" if any(axis.dim for axis in axes) else ""
    return f"{tuple(axis.size for axis in axes)}{named}"
