"""Makes a push one that the model allows: it keeps the laws, the user's projection and the signs.

Pushes here are counted in spreads.
"""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.online.law.patterns import Patterns, for_members, in_spreads
from leastbias._methods.functions.libraries import Fields, library_of
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._methods.functions.tree_form import State
from leastbias._support.arrays import as_type
from leastbias.errors import InputError

_MOST_TAKEN = 0.5  # of a positive component in one step, which leaves the model room for its own
INSTANT = 1e-30  # a step so short that no push is held back to keep a sign
_RIDGE = 1e-15  # for a law whose components are all at zero


class Laws(NamedTuple):
    """Conserved combinations of totals. A total sums a layer of a field, or is one component."""

    basis: Any  # (law, total), orthonormal. Rows of zeros keep room for laws yet to be found.
    norms: Fields | None  # of each total's spreads, with 1 for an axis that it sums; or components
    is_on: Any = None
    alone: Any = None  # 1 for each total that is kept by itself, and which the basis leaves out
    slopes: Fields | None = None  # of the totals, over their norms, if the cells have sizes


class Scales(NamedTuple):
    spreads: Fields  # over the root of any cells' sizes; 0 for a component that is left alone
    laws: Laws | None
    plain: Fields | None = None  # the spreads themselves, if there are cells

    def at_sea(self, fields: Fields) -> Fields:
        """Return fields with 0 on any land, whatever they held there."""
        if self.plain is None:
            return fields
        where = library_of(fields[0]).xp.where
        return tuple(where(s > 0, x, 0) for x, s in zip(fields, self.plain, strict=True))


@dataclass(frozen=True)
class Constraints:
    project: Callable[[State, Fields], Fields] | None = None
    positive: tuple[Any, ...] | None = None  # a mask for each field: what must not go below zero

    def softened(self, push: Fields, state: State, scales: Scales) -> Fields:
        """Let a push toward zero fade with the component, so that it acts as a rate of loss."""
        if self.positive is None:
            return push
        where, rooms = library_of(push[0]).xp.where, self._rooms(state, scales)
        return tuple(where(u < 0, u * room, u) for u, room in zip(push, rooms, strict=True))

    def allowed(self, push: Fields, state: State, scales: Scales, dt: float) -> Fields:
        library, spreads, laws = library_of(push[0]), scales.spreads, scales.laws
        xp, rooms = library.xp, None
        if self.positive is not None:
            floors = [
                _masked(mask, -_MOST_TAKEN / dt * x.clip(0) / (s + (s == 0)), -math.inf)
                for x, s, mask in zip(
                    scales.at_sea(state.fields), spreads, self.positive, strict=True
                )
            ]
            push, rooms = tuple(map(xp.maximum, push, floors)), self._rooms(state, scales)
        if laws is not None:
            push = library.when(laws.is_on, lambda u: _lawful(u, spreads, laws, rooms), push)
        if self.project:
            whole = tuple(u * spread for u, spread in zip(push, spreads, strict=True))
            push = in_spreads(self.project(state, whole), spreads)
        if self.positive is not None:
            least = functools.reduce(
                xp.minimum,
                (share(*pair, len(state.lead)) for pair in zip(push, floors, strict=True)),
            )
            push = tuple(u * for_members(least, u) for u in push)
        return push

    def _rooms(self, state: State, scales: Scales) -> Fields:
        """Return weights that are 1 far above zero, and fall to 0 with a positive component."""
        assert self.positive is not None
        above = (x.clip(0) for x in scales.at_sea(state.fields))
        return tuple(
            _masked(mask, x / (x + s + (s == 0)), 1.0)
            for x, s, mask in zip(above, scales.plain or scales.spreads, self.positive, strict=True)
        )


@dataclass(frozen=True)
class Pusher:
    """Gives the whole of what a correction adds to dx/dt, counted in spreads."""

    patterns: Patterns
    constraints: Constraints

    def __call__(
        self,
        state: State,
        multipliers: Any,
        scales: Scales,
        dt: float,
        noise: Fields | None = None,
        at: State | None = None,
    ) -> Fields:
        """The patterns are taken `at` another state, if one is given."""
        soften = functools.partial(self.constraints.softened, state=state, scales=scales)
        push = self.patterns.push(state if at is None else at, multipliers, scales.spreads)
        # The user's own patterns keep their meaning, as the change of a parameter.
        push = push if self.patterns.own else soften(scales.at_sea(push))
        if noise is not None:
            push = tuple(u + more for u, more in zip(push, soften(noise), strict=True))
        return self.constraints.allowed(push, state, scales, dt)


def share(push: Any, floor: Any, leading: int) -> Any:
    """Return the largest share of each member's push that stays above a floor."""
    xp, below = library_of(push).xp, push < floor
    shares = xp.where(below, floor / xp.where(below, push, 1), 1.0)
    return xp.min(shares, axis=tuple(range(leading, push.ndim)))


def _masked(mask: Any, values: Any, otherwise: float) -> Any:
    xp = library_of(values).xp
    if isinstance(mask, bool):
        return values if mask else xp.full_like(values, otherwise)
    return xp.where(mask, values, otherwise)


def _lawful(push: Fields, spreads: Fields, laws: Laws, rooms: Fields | None) -> Fields:
    """Return the nearest push that keeps the laws. Components near zero give up the least."""
    library, basis = library_of(push[0]), laws.basis
    lead, shapes = push[0].shape[: push[0].ndim - spreads[0].ndim], laws.norms or spreads

    def weighted(fields: Any) -> Fields:
        if laws.norms is None:
            return tuple(fields)
        if laws.slopes is not None:
            return tuple(u * slope for u, slope in zip(fields, laws.slopes, strict=True))
        return tuple(u * (s / n) for u, s, n in zip(fields, spreads, laws.norms, strict=True))

    def totals(fields: Fields) -> Any:
        sums = []
        for u, like in zip(fields, shapes, strict=True):
            axes = tuple(k - like.ndim for k, n in enumerate(like.shape) if n == 1)
            u = library.whole(u.sum(axes) if axes and laws.norms else u)
            sums.append(as_type(u.reshape((*lead, -1)), basis.dtype))
        return sums[0] if len(sums) == 1 else library.xp.concat(sums, axis=-1)

    sums = totals(weighted(push))
    excess = library.product(sums, basis.T)
    if rooms is not None:
        room = totals(weighted(weighted(rooms)))
        excess = _solved(basis, room, excess)
    taken, parts, end = library.product(excess, basis), [], 0
    if laws.alone is not None:
        taken = taken + laws.alone * (sums if rooms is None else sums / (room + _RIDGE))
    for like in shapes:
        begin, end = end, end + math.prod(like.shape)
        parts.append(taken[..., begin:end].reshape((*lead, *like.shape)))
    removed = weighted(parts)
    if rooms is not None:
        removed = tuple(part * room for part, room in zip(removed, rooms, strict=True))
    return tuple(u - as_type(part, u.dtype) for u, part in zip(push, removed, strict=True))


def _solved(basis: Any, room: Any, excess: Any) -> Any:
    library = library_of(excess)
    if len(basis) == 1:  # the usual case, and several times as fast
        return excess / (library.product(room, basis.T**2) + _RIDGE)
    gram = library.product(basis * room[..., None, :], basis.T)
    ridge = library.xp.diag(library.xp.full_like(basis[:, 0], _RIDGE))
    return library.solve(gram + ridge, excess[..., None])[..., 0]


def positive_leaves(layout: StateLayout, positive: Any) -> Sequence[int]:
    """Return the numbers of the leaves that the option `positive` means."""
    if isinstance(positive, bool | np.bool_):
        leaves: Sequence[int] = range(len(layout.leaves) if positive else 0)
    elif isinstance(positive, str | Sequence):
        leaves = layout.chosen("positive", positive) if positive else []
    else:
        raise InputError(f"positive must be True, False or names of fields, not {positive!r}")
    if any(layout.leaves[k].layout.is_complex for k in leaves):
        raise InputError("a complex field has no sign; let positive= name the real ones")
    return leaves


def takes_second(function: Any) -> bool:
    """Say whether a function needs a second argument, as a projection may need the state."""
    try:
        listed = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(
        p.default is p.empty and p.name != "t" and p.kind is p.POSITIONAL_OR_KEYWORD for p in listed
    )
