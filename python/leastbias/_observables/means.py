"""Observed means with their standard errors."""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from leastbias._observables.grids import Grid, Grids, grid_of, in_place
from leastbias.errors import InputError


def missing_sigma(place: str) -> InputError:
    return InputError(
        f"sigma of {place} is NaN or masked, but its mean is observed; give it an error, or 0 for "
        "an exact mean, or make the mean NaN too"
    )


class Observations(dict[str, float]):
    """A mapping from each observable to its mean, with errors and bounds beside it.

    Args:
        means: the name and the mean of each observable.
        errors: the standard errors of those that have one. They become `.errors`, and count in a
            fit unless its `sigma` says otherwise.
        bounds: the range (low, high) of each observable whose mean is known only to lie in one,
            with an infinity for an open end. They become `.bounds`, and are not keys of the mapping
            itself.
    """

    grids: Grids = MappingProxyType({})  # where the entries of vectors and fields lie
    is_matched = False  # whether names and grids are those of a model's observables by now
    loose_sigma: "Observations | None" = None  # with labels that the means lack, until then

    def __init__(
        self,
        means: Mapping[str, float],
        errors: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        super().__init__({name: float(value) for name, value in means.items()})
        self.errors = {name: float(value) for name, value in (errors or {}).items()}
        self.bounds = {name: (float(lo), float(hi)) for name, (lo, hi) in (bounds or {}).items()}

    def copy(self) -> "Observations":
        return copy.deepcopy(self)

    def spoken(self, name: str) -> str:
        """Say where a mean lies.

        Args:
            name: that of the mean, such as "T[38]".

        Returns:
            Its place, such as "T at depth=55, lat=30" or "T[2, 17]", or else its name.
        """
        stem, grid, index = self._place_of(name)
        if grid and (labels := grid.labels_at(index)):
            short = {dim: f"{k:g}" if isinstance(k, float) else k for dim, k in labels.items()}
            return f"{stem} at " + ", ".join(f"{dim}={label}" for dim, label in short.items())
        return f"{stem}[{', '.join(map(str, index))}]" if len(index) > 1 else name

    def coordinates(self) -> dict[str, list[Any]]:
        """List the means' labels.

        Returns:
            For each dimension, each mean's label, or None if it has no such dimension.
        """
        places = map(self._place_of, self)
        rows = [grid.labels_at(index) if grid else {} for _, grid, index in places]
        dims = dict.fromkeys(dim for row in rows for dim in row)
        return {dim: [row.get(dim) for row in rows] for dim in dims}

    def _described(self, dataset: xr.Dataset) -> xr.Dataset:
        """Return a Dataset with each mean's `place` and labels along its `observable`."""
        columns = {}
        for dim, cells in self.coordinates().items():
            is_text = any(isinstance(cell, str) for cell in cells)
            cells = [("" if is_text else np.nan) if cell is None else cell for cell in cells]
            is_taken = dim in dataset.variables or dim == "place"
            columns[f"observed_{dim}" if is_taken else dim] = cells
        if (places := list(map(self.spoken, self))) != list(self):
            columns["place"] = places
        return dataset.assign_coords({k: ("observable", cells) for k, cells in columns.items()})

    def _stored_labels(self) -> dict[str, Any]:
        """Return what a file keeps beside the means and errors, in a form fit for JSON."""
        sigma = self.loose_sigma
        return {
            "grids": {stem: grid[1:] for stem, grid in self.grids.items()},
            "is_matched": self.is_matched,
            "loose_sigma": sigma and [dict(sigma), sigma._stored_labels()],
        }

    def _with_labels(self, stored: Mapping[str, Any] | None) -> "Observations":
        """Take the labels of a file. One that has none was fitted by position."""
        stored = stored or {"grids": {}, "is_matched": True, "loose_sigma": None}
        self.is_matched, sigma = stored["is_matched"], stored["loose_sigma"]
        make = in_place if self.is_matched else grid_of
        self.grids = {stem: make(stem, *parts) for stem, parts in stored["grids"].items()}
        self.loose_sigma = sigma and Observations(sigma[0])._with_labels(sigma[1])
        return self

    def _place_of(self, name: str) -> tuple[str, Grid | None, tuple[int, ...]]:
        stem, _, entry = str(name).removesuffix("]").partition("[")
        grid = self.grids.get(stem)
        if not (grid and entry.isdecimal() and int(entry) < len(grid.names)):
            return stem, None, ()
        is_in_place = grid.names[int(entry)] == name
        place = int(entry) if is_in_place else list(grid.names).index(name)
        return stem, grid, tuple(map(int, np.unravel_index(place, grid.shape)))

    def __or__(self, other: Mapping[str, Any]) -> "Observations":  # type: ignore[override]
        """Join two sets of observations, each mean with the error that it came with."""
        joined, new = self.copy(), other if isinstance(other, Observations) else Observations({})
        for name in (*other, *new.bounds):
            joined.errors.pop(name, None)
            joined.bounds.pop(name, None)
        joined.update(other)
        joined.errors |= new.errors
        joined.bounds |= new.bounds
        joined.grids = {**self.grids, **new.grids}
        return joined

    def __missing__(self, name: str) -> list[float]:
        """Return the means of a vector, whose entries are the keys name[0], name[1] and so on."""
        if keys := [key for key in self if key.startswith(f"{name}[")]:
            if all(key[len(name) + 1 : -1].isdecimal() for key in keys):
                keys.sort(key=lambda key: int(key[len(name) + 1 : -1]))
            return [self[key] for key in keys]
        raise KeyError(name)

    def __repr__(self) -> str:
        stated = {name: f"{name} = {value:.6g}" for name, value in self.items()}
        stated |= {name: f"{lo:.6g} ≤ {name} ≤ {hi:.6g}" for name, (lo, hi) in self.bounds.items()}
        entries = (
            text + (f" ± {self.errors[name]:.2g}" if name in self.errors else "")
            for name, text in stated.items()
        )
        return f"Observations({', '.join(entries)})"
