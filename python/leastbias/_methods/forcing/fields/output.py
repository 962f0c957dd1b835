"""Takes a segment's mean of each field from the model's output."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from leastbias._methods.forcing.fields import blocks, files, records, units
from leastbias._methods.forcing.fields.field import Field, Role
from leastbias._methods.forcing.fields.grid import MONTH, Grid, in_month_order
from leastbias._methods.forcing.fields.observed import field_of, laid_on
from leastbias._methods.forcing.fields.units import Length
from leastbias._support import checks
from leastbias.errors import InputError


class Timing(NamedTuple):
    """What is known of a segment's length, from the user and from the output so far."""

    segment: Length  # with any unit that the output has shown it to be in
    records: int | None = None  # how many the last one had

    @property
    def years(self) -> int:
        """For a monthly field, whose segment is a year unless it is known to be more."""
        return max(1, round(self.segment.plain / units.SECONDS["y"])) if self.segment.unit else 1


class Output:
    """The files of one segment. They may split it by time, by field, or both."""

    def __init__(
        self, datasets: list[xr.Dataset], names: Mapping[str, str], timing: Timing
    ) -> None:
        self._datasets, self._names = [_renamed(one, names) for one in datasets], names
        self.timing, self._has_timed = timing, False
        self.start: float | None = None  # the first time that the files cover, if they say

    def __contains__(self, name: Hashable) -> bool:
        return any(name in dataset.data_vars for dataset in self._datasets)

    def mean(self, field: Field) -> Any:
        """Return the mean on the field's grid, in memory if the field is."""
        what = f"the model's {self._names.get(field.name, field.name)!r}"
        if field.name not in self:
            found = [str(name) for one in self._datasets for name in files.fields_in(one)]
            raise InputError(
                f"{what} is not among the means, which have {', '.join(dict.fromkeys(found))}. If "
                "it has another name, give that in names= (--name)."
                + checks.suggestion(field.name, found)
            )
        for dataset in self._holding(field.name):
            ours, theirs = field.attrs.get("units"), dataset[field.name].attrs.get("units")
            if not units.are_alike(ours, theirs):
                raise InputError(
                    f"{what} is in {theirs!r}, but the observed field is in {ours!r}; convert one"
                )
        mean = self._averaged(what, field.name, field.grid)
        return blocks.kept(mean) if blocks.is_lazy(field.arrays["observed"]) else np.asarray(mean)

    def mean_of(self, field: Field, function: Callable[[Any], Any]) -> Any:
        """Return the mean of a function of the field's records."""
        name = field.name
        datasets = [
            one.assign(
                {name: function(blocks.chunked(one[name]).astype(float)).drop_attrs(deep=False)}
            )
            for one in self._holding(name)
        ]
        return Output(datasets, {}, self.timing).mean(field)

    def records_in_mean(self, field: Field) -> float:
        values = sum(one[field.name].size for one in self._holding(field.name))
        return values / math.prod(field.grid.shape)

    def require_land(self, field: Field) -> None:
        """Refuse observed cells that are missing in only some records."""
        missing = self.mean_of(field, np.isnan)
        for block in field.blocks():
            share = block.used(block.of(missing))
            if (is_lost := (share > 0) & (share < 1 - 1e-9)).any():
                raise InputError(
                    f"the model blew up: its {field.name!r} is missing at "
                    f"{block.place(is_lost.argmax())} for a part of the segment"
                )

    def others(self, known: Mapping[str, Field]) -> dict[str, Field]:
        """Return the fields that are not observed, with their present means as observed ones."""
        found: dict[str, Field] = {}
        has_series = any(self._times(one, one.dims) for one in self._datasets)
        for dataset in self._datasets:
            for name in map(str, files.fields_in(dataset)):
                array = dataset[name]
                times = self._times(dataset, array.dims)
                is_field = array.dtype.kind == "f" and array.ndim > len(times) and array.size
                if name in known or name in found or not is_field or len(times) != has_series:
                    continue
                grid = Grid.of(array.isel(dict.fromkeys(times, 0)))
                try:
                    mean = self._averaged(f"the model's {name!r}", name, grid)
                except InputError:  # the fit does not need it
                    continue
                weights = _weights_for(grid, known)
                found[name] = field_of(name, Role.OTHER, grid, array.attrs, mean, weights)
        return {name: field for name, field in found.items() if field.extent.cells}

    def _holding(self, name: str) -> list[xr.Dataset]:
        return [dataset for dataset in self._datasets if name in dataset.data_vars]

    def _times(self, dataset: xr.Dataset, dims: Any) -> list[Hashable]:
        return [dim for dim in dims if dataset.sizes[dim] and records.is_time(dataset, dim)]

    def _averaged(self, what: str, name: str, grid: Grid) -> Any:
        pieces, axes = [], []
        for dataset in self._holding(name):
            array = dataset[name]
            if not array.size:
                raise InputError(f"{what} has no record, which is short of a segment")
            times = self._times(dataset, [dim for dim in array.dims if dim not in grid.dims])
            array = blocks.chunked(array)
            spare = [d for d in array.dims if d not in (*times[:1], *grid.dims)]
            if any(array.sizes[dim] > 1 for dim in spare):
                raise grid.mismatch(what, array)
            array = in_month_order(what, array) if times[:1] == [MONTH] else array
            values = grid.aligned(what, array.squeeze(spare)).data
            pieces.append(values if times else values[None])
            # A mean that was cut from a series may still have its time and its bounds.
            lone = (k for k, c in dataset.coords.items() if not c.dims and k != MONTH)
            times = times or [k for k in lone if records.bounds_name(dataset, k)]
            axes += [(dataset, dim) for dim in times[:1]]
        shares = self._shares(what, axes, grid, len(pieces))
        if shares.shape[0] == shares.shape[1] == len(pieces[0]) and (shares.diagonal() == 1).all():
            return pieces[0]
        ends = np.cumsum([len(piece) for piece in pieces])[:-1]
        return sum(map(_weighted, np.split(shares, ends, axis=1), pieces))

    def _shares(
        self, what: str, axes: list[tuple[xr.Dataset, Hashable]], grid: Grid, pieces: int
    ) -> np.ndarray:
        if len(axes) < pieces > 1:
            raise InputError(f"{what} is in several files, which have no times to weigh it by")
        if any(dim == MONTH for _, dim in axes) and pieces == 1:
            return np.eye(12) if grid.is_monthly else np.full((1, 12), 1 / 12)
        found = records.records_of(what, axes) if axes else records.ONE_MEAN
        count = self.timing.records if axes and not self._has_timed else None
        segment = records.require_segment(what, found, self.timing.segment, count)
        is_counted = found.unit == "records"
        if not self._has_timed:  # by the first field, since others may have other records
            self.timing = Timing(segment, len(found.edges) if axes else None)
            self.start = float(found.edges.min()) if axes and not is_counted else None
        self._has_timed = True
        return records.shares(what, found, monthly=grid.is_monthly)


def _weights_for(grid: Grid, known: Mapping[str, Field]) -> dict[str, Any]:
    """Return the weights of an observed field on the same grid, or else the cells' areas."""
    for field in known.values():
        weights = field.arrays.get("weights")
        is_same = field.grid.dims == grid.dims and field.grid.coords.equals(grid.coords)
        if is_same and weights is not None and weights.shape[0] == 1:
            return {"weights": weights}
    return {} if grid.areas is None else {"weights": laid_on("the areas", grid.areas, grid)}


def _weighted(shares: np.ndarray, series: Any) -> Any:
    """A record spoils only the months that it has a share in, if it is NaN."""

    def one(row: np.ndarray) -> Any:
        chosen = np.flatnonzero(row)
        if not len(chosen):
            return np.zeros_like(series[0], float)
        part = series if len(chosen) == len(row) else series[chosen]
        return np.einsum("i,i...->...", row[chosen], part)

    return np.stack([one(row) for row in shares])


def _renamed(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """Give the model's fields and dimensions their observed names."""
    present = {*dataset.variables, *dataset.dims}
    renames = {own: name for name, own in names.items() if own in present and own != name}
    # What else has an observed name is not the model's field. MITgcm calls its time T.
    for name in (names.keys() & present) - {*names.values()}:
        renames[name] = (
            "time" if name in dataset.dims and "time" not in present else f"{name} (own)"
        )
    return dataset.rename(renames)
