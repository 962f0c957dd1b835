"""The law's functions for one form of the state, compiled, and the arrays that they take."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.cells import Cells
from leastbias._methods.forcing.online.climate import Climate
from leastbias._methods.forcing.online.clock import date_in
from leastbias._methods.forcing.online.conserved import MOST_SEARCHED, layers_of, orthonormal
from leastbias._methods.forcing.online.law import push as arithmetic
from leastbias._methods.forcing.online.law.constraints import Laws, Pusher, Scales
from leastbias._methods.forcing.online.law.push import Law, Sums
from leastbias._methods.forcing.online.timetable import Timetable
from leastbias._methods.functions import trees
from leastbias._methods.functions.libraries import library_of
from leastbias._methods.functions.tree_form import Form
from leastbias._support.arrays import as_type
from leastbias._support.checks import Array
from leastbias.errors import InputError

_WIDEST_SINGLE = 1e17  # a spread whose square still has room for a sum
_MOST_IN_BRIEF = 2**13  # components
_SINGLE_ROUNDING = 2.0**-23


class Rules:
    """All of a segment that is not an array, and that stays the same for a whole fit."""

    def __init__(
        self,
        form: Form,
        pusher: Pusher,
        timetable: Timetable,
        periods: Sequence[float],
        *,
        dt: float,
        is_foreign: bool,
        takes_time: np.ndarray | np.bool_ = np.False_,
        cells: Cells | None = None,
    ) -> None:
        """The time is reduced by each of the `periods`, of which any year's is the last.

        A state `is_foreign` if it comes in another library's arrays. `takes_time` masks the means.
        """
        self.form, self.pusher, self.timetable, self.periods = form, pusher, timetable, periods
        self.cells = cells
        self.timing, self.dt, library = timetable.timing, dt, form.library
        self.is_small = sum(form.layout.leaves[k].layout.size for k in form.forced) <= MOST_SEARCHED
        self.takes_time, self.is_timed = takes_time, form.layout.is_timed
        self.is_local = form.places[0] is None  # or the state is tied to some devices
        self._is_double = is_foreign and not form.layout.is_single
        self.compiled = library.compiler()
        self.seldom = partial(self.compiled, is_brief=form.layout.size <= _MOST_IN_BRIEF)
        self.push, self.sampled = self.compiled(self._push), self.compiled(self._sampled)
        self.seldom_push = self.seldom(self._push)
        self.nothing, self.values = self.compiled(self._zeros), self.seldom(self._values)
        with self.context():
            self.is_time_single = library.name == "jax" and library.xp.asarray(0.0).itemsize < 8

    def context(self) -> contextlib.AbstractContextManager[Any]:
        return self.form.library.context(is_double=self._is_double)

    def dates(self, t: Any) -> tuple[Any, ...]:
        """Whole periods come off before the time meets single precision."""
        plain, year = t, self.timing.period
        is_single = self.is_time_single and 0.0 in self.periods
        if (library := library_of(t)).is_traced(t):
            plain = t + 0.0
            if is_single and year:
                is_late = abs(plain) * _SINGLE_ROUNDING > self.dt
                plain = library.xp.where(is_late, date_in(year, t), plain)
        elif is_single and np.max(np.abs(t)) * _SINGLE_ROUNDING > self.dt:
            if not year:
                raise InputError(
                    f"single precision cannot tell t = {np.max(t):.6g} from its next step; give "
                    "the functions' period=, count t from a nearer origin, or enable JAX's x64"
                )
            plain = t % year
        return tuple(date_in(period, t) if period else plain for period in self.periods)

    def taken(self, leaves: Sequence[Any]) -> list[Any]:
        """Return leaves in the library that runs the functions."""
        form = self.form
        if form.land:
            leaves = form.land.unmasked(leaves, is_mask_lost=form.library.name != "numpy")
        return [
            leaf
            if (own := library_of(leaf)) is form.library
            else form.library.placed(own.on_host(leaf), kind.dtype, place)
            for leaf, kind, place in zip(leaves, form.layout.leaves, form.places, strict=True)
        ]

    def returned(self, push: Sequence[Any], leaves: Sequence[Any], x: Any) -> Any:
        """Return a push in the form of the state, and where that lives."""
        library, found = self.form.library, []
        for one, leaf in zip(push, leaves, strict=True):
            if (own := library_of(leaf)) is not library and not library.is_traced(one):
                place = own.place_of(leaf, np.ndim(leaf))
                one = own.placed(np.array(library.on_host(one)), None, place)
            found.append(own.like(one, leaf))
        return trees.in_order_of(x, self.form.tree(found))

    def at(self, rows: Array, t: float) -> tuple[list[Any], tuple[Any, ...]]:
        """Return the leaves and the dates of one row of the host, or of many."""
        return self.form.from_host(rows), self.dates(t)

    def values_at(self, rows: Array, t: float) -> Array:
        """Return the observed entries (member, mean)."""
        with self.context():
            values = self.values(*self.at(rows[0] if len(rows) == 1 else rows, t))
        return np.atleast_2d(self.form.library.on_host(values)).astype(float)

    def scales(self, climate: Climate | None, *, with_room: bool) -> Scales:
        """`with_room` gives arrays whose shapes hold whatever laws the warm-up finds."""
        form = self.form
        spread: Any = climate.spread if climate else np.zeros(form.layout.size, np.float32)
        plain = None
        if self.cells:
            plain = form.placed(form.fields_of(spread))
            spread = spread * self.cells.stretches(form.layout)
        spreads = form.fields_of(spread)
        if form.dtype.itemsize < 8 and not self.pusher.patterns.own:
            _require_range(max(float(one.max()) for one in spreads))
        has_laws = with_room or (climate and len(climate.laws))
        laws = self._laws(climate, spread, with_room) if has_laws else None
        return Scales(form.placed(spreads), laws, plain)

    def _laws(self, climate: Climate | None, spread: Array, with_room: bool) -> Laws:
        form = self.form
        slopes = form.fields_of(spread * self.cells.weights if self.cells else spread)
        columns, norms = self._totals(slopes)
        laws, flat = np.zeros((0, len(columns))), np.concatenate(norms, axis=None)
        if climate:
            laws = climate.laws[:, np.searchsorted(climate.pieces, columns, "right") - 1] * flat
        is_on = form.small(laws.any(), bool) if with_room else None
        if self.is_small:
            basis = _padded(orthonormal(laws), len(flat) * with_room)
            return Laws(form.small(basis), None, is_on)
        # Layers would each need a row of the basis, and a step's work would go as their square.
        alone = laws[np.count_nonzero(laws, axis=1) == 1].any(axis=0) & (len(flat) > 1)
        laws = laws[laws[:, ~alone].any(axis=1)] * ~alone
        leaves = (form.layout.leaves[k] for k in form.forced)
        room = sum(1 + layers_of(leaf) * leaf.layout.is_complex for leaf in leaves)
        norms = [norm + (norm == 0) for norm in norms]
        return Laws(
            form.small(_padded(orthonormal(laws), room if with_room else 1)),
            tuple(map(form.small, norms)),
            is_on,
            form.small(alone) if alone.any() or (with_room and len(flat) > 1) else None,
            form.placed(list(map(np.divide, slopes, norms))) if self.cells else None,
        )

    def _totals(self, spreads: list[Array]) -> tuple[np.ndarray, list[Array]]:
        """Return a column of each total that moves if any does, and the totals' norms."""
        layout, columns, norms = self.form.layout, [], []
        for spread, (k, part) in zip(spreads, self.form.parts, strict=True):
            count = spread.size if self.is_small else layers_of(layout.leaves[k])
            layers = spread.reshape(count, -1)
            places = layers.argmax(axis=1) + np.arange(count) * layers.shape[1]
            stride = 1 + layout.leaves[k].layout.is_complex
            columns.append(layout.columns[k].start + stride * places + part)
            lengths = np.sqrt(np.einsum("ij,ij->i", layers, layers, dtype=float))
            norms.append(lengths.reshape((count, *[1] * spread.ndim)[: spread.ndim]))
        return np.concatenate(columns), norms

    def _values(self, leaves: list[Any], dates: tuple[Any, ...]) -> Any:
        return self.pusher.patterns.values(self.form.state(leaves, dates))

    def _zeros(self, leaves: list[Any]) -> list[Any]:
        state, zeros_like = self.form.state(leaves, ()), self.form.library.xp.zeros_like
        return self.form.joined(*(tuple(map(zeros_like, group)) for group in state[:2]))

    def _push(self, leaves: list[Any], dates: tuple[Any, ...], law: Law, multipliers: Any) -> Any:
        return self._pushed(leaves, dates, law, multipliers)[0]

    def _pushed(
        self, leaves: list[Any], dates: tuple[Any, ...], law: Law, multipliers: Any
    ) -> tuple[list[Any], Any]:
        state = self.form.state(leaves, dates)
        push, squares = arithmetic.push_of(self.pusher, law, multipliers, state, self.dt)
        rest = tuple(map(self.form.library.xp.zeros_like, state.rest))
        return self.form.joined(push, rest), squares

    def _sampled(
        self,
        leaves: list[Any],
        dates: tuple[Any, ...],
        law: Law,
        sums: Sums,
        weight: Any,
        is_due: Any = None,
    ) -> tuple[list[Any], Sums]:
        """Return the push and the sums, after a sample if one is due."""
        form, library = self.form, self.form.library

        def sampled(sums: Sums) -> Sums:
            state = form.state(leaves, dates)
            misses = arithmetic.misses_of(self.pusher, law, state)
            if form.land:
                misses = misses + as_type(form.land.alarm(form.joined(*state[:2])), misses.dtype)
            return arithmetic.sampled(law, sums, weight, misses, self._waves(dates, law))

        sums = library.when(is_due, sampled, sums)
        if law.scales is None:
            return self._zeros(leaves), sums
        push, squares = self._pushed(leaves, dates, law, sums.multipliers)
        size = as_type(library.xp.sqrt(squares).mean(), form.dtype)
        if is_due is not None:
            size = library.xp.where(is_due, size, sums.latest.size)
        return push, sums._replace(latest=sums.latest._replace(size=size))

    def _waves(self, dates: tuple[Any, ...], law: Law) -> Any:
        if (year := self.timetable.year) is None:
            return self.form.library.xp.ones_like(law.usual[:, :1])
        waves = year.waves(dates[-1])
        is_own = library_of(waves) is self.form.library
        return as_type(waves, self.form.dtype) if is_own else self.form.small(waves)


def _padded(basis: Array, rows: int) -> Array:
    return np.pad(basis, [(0, max(rows - len(basis), 0)), (0, 0)])


def _require_range(largest: float) -> None:
    """A pattern has the square of the spread, which is taken in the state's precision."""
    if largest and not 1 / _WIDEST_SINGLE <= largest <= _WIDEST_SINGLE:
        raise InputError(
            f"the state varies by about {largest:.0e}, whose square does not fit single "
            "precision; give the state in other units, or in double precision"
        )
