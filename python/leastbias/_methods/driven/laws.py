"""Finds what a model's own steps leave alone: constants, clocks and linear conservation laws.

A law a·x = constant is a direction a in which the steps' increments vanish. They are taken at
scattered states, since a single path is too smooth to tell a law from a quiet mode.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.form import has_copies, sizes_of
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array

MOST_SEARCHED = 512  # components. A search needs as many trial steps, and files store the result.
_SPARE_PROBES = 48
_WARM_STEPS = 8  # in which components that start at zero take on a size of their own
_SCATTER = 0.1  # of each component's size
_ROUNDINGS, _SOLVERS_ERROR = 30, 1e-11  # increments below the larger of these count as none
_STEADY_SHARE = 0.75  # of a clock's increments; the others turn it over
_MOST_LAYERS = 8
_DRIFT = 10
_LENGTH_ERROR = 1e-4  # what an integrator may do to a sum of squares that the equations keep


@dataclass(frozen=True)
class Laws:
    moves: np.ndarray  # a mask of the columns of floats that are neither constants nor clocks
    exact: Array  # (law, column), which hold from any state
    totals: dict[str, Array]  # sums that hold only from the start, as where births balance deaths
    lengths: dict[str, np.ndarray]  # masks of the columns whose sum of squares is kept

    @property
    def all(self) -> Array:
        return np.vstack([self.exact, *self.totals.values()])


@np.errstate(all="ignore")
def find_laws(
    step: Callable[[Array], Array], start: Array, layout: StateLayout, forced: np.ndarray
) -> Laws:
    """Return those among the `forced` columns, from a function that takes rows a step on."""
    tolerance = max(_ROUNDINGS * layout.rounding, _SOLVERS_ERROR)
    path = [start]
    for _ in range(_WARM_STEPS):
        path.append(step(path[-1]))
    (warm,) = _finite(path[-1])
    is_small = forced.sum() <= MOST_SEARCHED
    count = _SPARE_PROBES + is_small * int(forced.sum())
    none = Laws(layout.floats(), np.zeros((0, layout.size)), {}, {})
    if not len(warm):
        return none
    rows = warm[np.arange(count) % len(warm)]
    scatter = _SCATTER * np.random.default_rng(0).uniform(-1, 1, rows.shape) * layout.floats()
    before = rows + np.where(rows == 0, _SCATTER * sizes_of(rows) * np.abs(scatter), rows * scatter)
    # The first step may put a state back on a constraint, so the laws are those of the second.
    after = step(before)
    before, after, last = _finite(before, after, step(after))
    if len(before) < count - _SPARE_PROBES // 2:
        return none
    sizes = np.sqrt(np.mean(after**2 + last**2, axis=0))
    first, second = after - before, last - after
    moves = (
        layout.floats()
        & first.any(axis=0)
        & ~_is_clock(np.vstack([first, second]), tolerance * sizes)
    )
    free = moves & forced
    # A component that relaxes within one step is no law.
    changes = np.where(np.abs(second).max(axis=0) <= tolerance * sizes, first, second)

    exact, totals, lengths = [], {}, {}
    walked = _finite(*path)
    for name, group in _groups(layout, free):
        if _keeps_sum(changes[:, group], after[:, group], tolerance):
            exact.append(1.0 * group)
        elif _keeps_total(np.array(walked)[..., group], tolerance):
            totals[name] = 1.0 * group
        if _keeps_sum(
            (last**2 - after**2)[:, group], (last**2 - after**2)[:, group], _LENGTH_ERROR
        ):
            lengths[name] = group
    if is_small:
        unit = np.maximum(sizes, np.sqrt(np.mean(changes**2, axis=0)))[free]
        known = np.reshape(exact, (-1, layout.size))[:, free] * unit
        found = _null_space(changes[:, free] / unit, known, tolerance)
        exact += list(_on_columns(found / unit, free))
    return Laws(moves, np.reshape(exact, (-1, layout.size)), totals, lengths)


def laws_along(path: Array, layout: StateLayout, free: np.ndarray, *, is_rich: bool) -> Array:
    """Return the laws (law, column) that a path (frame, member, column) keeps.

    Only a path that `is_rich`, as a chaotic one is, shows more of them than the plain sums.
    """
    tolerance = max(_ROUNDINGS * layout.rounding, _SOLVERS_ERROR)
    changes = np.diff(path, axis=0).reshape(-1, layout.size)
    changes = changes[changes.any(axis=1)]
    # Rounding adds up over the many steps between two frames.
    sums = [
        1.0 * group
        for _, group in _groups(layout, free)
        if len(changes) and _keeps_sum(changes[:, group], path[..., group], _DRIFT * tolerance)
    ]
    known = np.reshape(sums, (-1, layout.size))
    if not is_rich or len(changes) < free.sum() + _SPARE_PROBES // 2:
        return known
    unit = np.sqrt(np.mean(path**2, axis=(0, 1)))[free]
    found = _null_space(changes[:, free] / unit, known[:, free] * unit, tolerance)
    return np.vstack([known, _on_columns(found / unit, free)])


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
    """Yield the columns over which a sum is often kept: all, each field's and each layer's."""
    columns, seen = np.arange(layout.size), set()
    groups = {"the state": columns}
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        groups[repr(leaf.name)] = columns[span]
        if len(leaf.shape) > 1 and leaf.shape[0] <= _MOST_LAYERS:
            groups |= {
                f"{leaf.name}[{k}]": part
                for k, part in enumerate(np.split(columns[span], leaf.shape[0]))
            }
    for name, chosen in groups.items():
        mask = np.isin(columns, chosen) & free
        if mask.sum() > 1 and mask.tobytes() not in seen:
            seen.add(mask.tobytes())
            yield name, mask


def _keeps_sum(changes: Array, sizes: Array, tolerance: float) -> bool:
    """Say whether the changes (..., column) cancel, to a share of the sizes."""
    cancelled, moved = np.abs(changes.sum(axis=-1)).mean(), np.abs(changes).sum(axis=-1).mean()
    return bool(
        cancelled <= tolerance * np.linalg.norm(sizes, axis=-1).mean() and cancelled < 0.01 * moved
    )


def _keeps_total(path: Array, tolerance: float) -> bool:
    """From one state, a sum of both signs may stay only because that state is symmetric."""
    is_meant = not has_copies(path[0]) or bool((path >= 0).all())
    return is_meant and _keeps_sum(np.diff(path, axis=0), path, tolerance)


def _null_space(changes: Array, known: Array, tolerance: float) -> Array:
    """Return the directions, other than the known ones, in which nothing changes."""
    if not changes.size:
        return known
    known = known / np.linalg.norm(known, axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(
        np.vstack([changes / np.sqrt(len(changes)), known]), full_matrices=False
    )
    found = directions[sizes <= tolerance]
    return np.where(np.abs(found) > tolerance, found, 0)


def _on_columns(rows: Array, mask: np.ndarray) -> Array:
    whole = np.zeros((len(rows), len(mask)))
    whole[:, mask] = rows
    return whole
