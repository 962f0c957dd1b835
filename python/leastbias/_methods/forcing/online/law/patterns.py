"""The observables of a state, and the directions gₖ in which it is pushed to change their means."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.functions.libraries import Fields, library_of, total
from leastbias._methods.functions.tree_form import State
from leastbias._support.arrays import Constant, as_type

MOST_MEANS = 10_000
_LEAST_SINGLE = 2.5e-3  # of a value: the spread whose step is a hundred roundings


class Observable(NamedTuple):
    size: int
    values: Callable[[State], Any]  # (..., entry)
    pullback: Callable[[State, Any], Fields] | None = None  # the gradient of Σ weights × values
    windows: Callable[[State], Any] | None = None  # (..., season), by which its entries multiply
    is_given: bool = False  # whether the pullback is the user's
    is_timed: bool = False
    observed: np.ndarray | None = None  # a mask of the entries, unless all are
    shares: Callable[[np.ndarray], np.ndarray] | None = None  # of some columns, in each entry


def stem_of(name: str) -> str:
    """Return the observable of which a mean such as `X[17]` is an entry."""
    return name.partition("[")[0]


def stems_of(means: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each observable with a mask of its means."""
    stems, owners = np.unique(list(map(stem_of, means)), return_inverse=True)
    return ((stem, owners == k) for k, stem in enumerate(stems.tolist()))


class Patterns:
    """A pattern is one of the user's `own`, or else spread² × ∇Cₖ for each of the `means`."""

    def __init__(
        self,
        observables: Mapping[str, Observable],
        means: Sequence[str],
        own: Sequence[Callable[[State], Fields]],
        widening: float,
    ) -> None:
        """Central differences take steps that are `widening` times the usual."""
        stems = set(map(stem_of, means))
        self.observables = {name: one for name, one in observables.items() if name in stems}
        self.own, self.count, self._widening = own, len(own or means), widening
        ends = np.cumsum([0, *(one.size for one in self.observables.values())]).tolist()
        self._spans = dict(zip(self.observables, map(slice, ends, ends[1:]), strict=False))
        columns = [
            self._spans[stem_of(name)].start + int(name.partition("[")[2][:-1] or 0)
            for name in means
        ]
        self._columns = self._places = None
        if columns != list(range(ends[-1])):
            self._columns, self._places = np.array(columns), np.full(ends[-1], len(columns))
            self._places[columns] = np.arange(len(columns))
            for name, span in self._spans.items():
                if not (is_observed := self._places[span] < len(columns)).all():
                    self.observables[name] = _only(self.observables[name], Constant(is_observed))

    def values(self, state: State) -> Any:
        return self._chosen([one.values(state) for one in self.observables.values()])

    def misses(self, state: State, targets: Any) -> Any:
        """Return terms whose means are the misses.

        A season's is w × X for a window w of mean 1, and swings far less as w × (X − target).
        """
        values = self.values(state)
        if not any(one.windows for one in self.observables.values()):
            return values - targets
        xp, windows = library_of(values).xp, []
        for one in self.observables.values():
            own = xp.ones_like(values[..., :1])
            if one.windows:
                own = own * as_type(one.windows(state), values.dtype)
            windows.append(xp.tile(own, (one.size // own.shape[-1],)))
        return values - targets * self._chosen(windows)

    def shares(self, columns: np.ndarray) -> np.ndarray:
        """Return the share of some columns in each mean that is ready, and has no land marked."""
        parts = (
            o.shares(columns) if o.shares else np.zeros(o.size) for o in self.observables.values()
        )
        return np.nan_to_num(self._chosen(list(parts)))

    def rates(self, state: State, push: Fields, spreads: Fields) -> Any:
        """Return how fast a push, which is counted in spreads, changes the means."""
        return library_of(state.fields[0]).derivative(
            lambda fields: self.values(state.with_fields(fields)),
            state.fields,
            tuple(one * spread for one, spread in zip(push, spreads, strict=True)),
            self._steps(spreads, state),
        )

    def push(self, state: State, multipliers: Any, spreads: Fields) -> Fields:
        """Return −Σ θₖ gₖ, counted in spreads."""
        xp = library_of(state.fields[0]).xp
        weights = -multipliers
        if weights.shape[:-1] != state.lead:
            weights = xp.broadcast_to(weights, (*state.lead, self.count))
        if self.own:
            terms = [
                [for_members(weights[..., k], field) * field for field in pattern(state)]
                for k, pattern in enumerate(self.own)
            ]
            return in_spreads(tuple(map(total, zip(*terms, strict=True))), spreads)
        gradients = zip(*self._gradients(state, weights, spreads), strict=True)
        return tuple(total(one) * spread for one, spread in zip(gradients, spreads, strict=True))

    def _gradients(self, state: State, weights: Any, spreads: Fields) -> list[Fields]:
        library, found, rest = library_of(state.fields[0]), [], []
        if self._places is not None:
            none = library.xp.zeros_like(weights[..., :1])
            weights = _joined([weights, none])[..., self._places]
        for name, one in self.observables.items():
            if one.pullback:
                found.append(one.pullback(state, weights[..., self._spans[name]]))
            else:
                rest.append(name)
        if not rest:
            return found
        at = state if state.single is None else state.single

        def values(fields: Fields) -> Any:
            moved = at.with_fields(fields)
            return _joined([self.observables[name].values(moved) for name in rest])

        weights = _joined([weights[..., self._spans[name]] for name in rest])
        gradient = library.pullback(values, at.fields, weights, self._steps(spreads, at))
        if any(self.observables[name].observed is not None for name in rest):
            # A weight of 0 for an entry that is 0 / 0 still gives NaN in that entry's cells.
            gradient = tuple(library.xp.where(one == one, one, 0) for one in gradient)
        return [*found, gradient]

    def _steps(self, spreads: Fields, state: State) -> Fields:
        """Only NumPy takes differences. In single precision, a quiet cell's would be rounded."""
        if self._widening == 1 or library_of(state.fields[0]).name != "numpy":
            return spreads
        sizes = (np.abs(x[(0,) * len(state.lead)]) for x in state.fields)
        return tuple(
            self._widening * np.fmax(spread + (spread == 0), _LEAST_SINGLE * size)
            for spread, size in zip(spreads, sizes, strict=True)
        )

    def _chosen(self, tables: list[Any]) -> Any:
        return _joined(tables) if self._columns is None else _joined(tables)[..., self._columns]


def _only(observable: Observable, mask: Constant) -> Observable:
    """Return it with 0 for the entries that are not observed, which may be NaN."""

    def values(state: State) -> Any:
        every = observable.values(state)
        return library_of(every).xp.where(mask.like(every), every, 0)

    return observable._replace(values=values, observed=mask.values)


def for_members(numbers: Any, field: Any) -> Any:
    """Return a number for each member, or one for all, in a shape that multiplies a field."""
    if not numbers.ndim:
        return numbers
    return numbers.reshape((*numbers.shape, *[1] * (field.ndim - numbers.ndim)))


def in_spreads(fields: Fields, spreads: Fields) -> Fields:
    """What has no spread is left alone."""
    where = library_of(fields[0]).xp.where
    return tuple(
        where(spread > 0, field / (spread + (spread == 0)), 0)
        for field, spread in zip(fields, spreads, strict=True)
    )


def _joined(tables: list[Any]) -> Any:
    return tables[0] if len(tables) == 1 else library_of(tables[0]).xp.concat(tables, axis=-1)
