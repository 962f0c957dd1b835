"""Finds what a model's own steps leave alone: constants, clocks and linear conservation laws.

A law a·x = constant is a direction a in which the steps' increments vanish. They are taken at
scattered states, since a single path is too smooth to tell a law from a quiet mode.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.form import has_copies, sizes_of
from leastbias._methods.forcing.online.conserved import (
    MOST_SEARCHED,
    SPARE_PROBES,
    keeps_sum,
    null_space,
    on_columns,
    spans_of,
    tolerance_of,
)
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

_WARM_STEPS = 8  # in which components that start at zero take on a size of their own
_SCATTER = 0.1  # of each component's size
_STEADY_SHARE = 0.75  # of a clock's increments; the others turn it over
_LENGTH_ERROR = 1e-4  # what an integrator may do to a sum of squares that the equations keep


@dataclass(frozen=True)
class Laws:
    moves: np.ndarray  # a mask of the columns of floats that are neither constants nor clocks
    is_still: np.ndarray  # a mask of those that stay as they are once a step has set them
    exact: Array  # (law, column), which hold from any state
    totals: dict[str, Array]  # sums that hold only from the start, as where births balance deaths
    lengths: dict[str, np.ndarray]  # masks of the columns whose sum of squares is kept

    @property
    def all(self) -> Array:
        return np.vstack([self.exact, *self.totals.values()])


@np.errstate(all="ignore")
def find_laws(
    step: Callable[[Array], Array],
    start: Array,
    layout: StateLayout,
    forced: np.ndarray,
    weights: Array,
) -> Laws:
    """Return those among the `forced` columns, from a function that takes rows a step on.

    Sums go by the cells' `weights`, which are 0 on land.
    """
    tolerance = tolerance_of(layout)
    path = [start]
    for _ in range(_WARM_STEPS):
        path.append(step(path[-1]))
    (warm,) = _finite(path[-1])
    is_small = forced.sum() <= MOST_SEARCHED
    count = SPARE_PROBES + is_small * int(forced.sum())
    none = Laws(
        layout.floats() & (weights > 0),
        np.zeros(layout.size, bool),
        np.zeros((0, layout.size)),
        {},
        {},
    )
    if not len(warm):
        return none
    rows = warm[np.arange(count) % len(warm)]
    scatter = _SCATTER * np.random.default_rng(0).uniform(-1, 1, rows.shape) * layout.floats()
    before = rows + np.where(rows == 0, _SCATTER * sizes_of(rows) * np.abs(scatter), rows * scatter)
    # The first step may put a state back on a constraint, so the laws are those of the second.
    after = step(before)
    before, after, last = _finite(before, after, step(after))
    if len(before) < count - SPARE_PROBES // 2:
        return none
    sizes = np.sqrt(np.mean(after**2 + last**2, axis=0))
    first, second = after - before, last - after
    moves = (
        layout.floats()
        & (weights > 0)
        & first.any(axis=0)
        & ~_is_clock(np.vstack([first, second]), tolerance * sizes)
    )
    free = moves & forced
    # A component that relaxes within one step is no law.
    changes = np.where(np.abs(second).max(axis=0) <= tolerance * sizes, first, second)

    exact, totals, lengths = [], {}, {}
    walked = np.array(_finite(*path))
    for name, group in _groups(layout, free):
        own = weights[group]
        if keeps_sum([(changes[:, group] * own, after[:, group] * own)], tolerance):
            exact.append(weights * group)
        elif _keeps_total(walked[..., group] * own, tolerance):
            totals[name] = weights * group
        squares = (last**2 - after**2)[:, group]
        if keeps_sum([(squares, squares)], _LENGTH_ERROR):
            lengths[name] = group
    if is_small:
        unit = np.maximum(sizes, np.sqrt(np.mean(changes**2, axis=0)))[free]
        known = np.reshape(exact, (-1, layout.size))[:, free] * unit
        found = null_space(changes[:, free] / unit, known, tolerance)
        exact += list(on_columns(found / unit, free))
    return Laws(
        moves,
        np.count_nonzero(second, axis=0) == 0,
        np.reshape(exact, (-1, layout.size)),
        totals,
        lengths,
    )


def _finite(*stages: Array) -> list[Array]:
    sound = np.isfinite(stages).all(axis=(0, 2))
    return [rows[sound] for rows in stages]


def _is_clock(changes: Array, slack: Array) -> np.ndarray:
    """A clock always takes the same step, apart from one other by which it may turn over."""
    usual = np.median(changes, axis=0)
    steady = np.abs(changes - usual) <= slack
    furthest = np.take_along_axis(changes, np.abs(changes - usual).argmax(axis=0)[None], axis=0)
    # Scattered states may lie beyond the turn, so a few steps are neither.
    two_steps = (steady | (np.abs(changes - furthest) <= slack)).all(axis=0)
    return (np.abs(usual) > slack) & (steady.mean(axis=0) >= _STEADY_SHARE) & two_steps


def _groups(layout: StateLayout, free: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    seen = set()
    for name, span in spans_of(layout):
        mask = np.zeros_like(free)
        mask[span] = free[span]
        columns = span.start + np.flatnonzero(free[span])
        if len(columns) > 1 and (ends := (columns[0], columns[-1])) not in seen:
            seen.add(ends)
            yield name, mask


def _keeps_total(path: Array, tolerance: float) -> bool:
    """From one state, a sum of both signs may stay only because that state is symmetric."""
    is_meant = not has_copies(path[0]) or bool((path >= 0).all())
    return is_meant and keeps_sum([(np.diff(path, axis=0), path[1:])], tolerance)
