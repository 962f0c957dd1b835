"""Which targets no reweighting can reach, and what it could reach instead."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError, InfeasibleError
from leastbias.maxent._samples import Units
from leastbias.maxent._targets import Targets

_REMEDY = "Check the targets, allow them an error (sigma), or draw samples nearer to them."
_MOST_NAMED = 8
_SLACK = 1e-9


def _digits(*values: float) -> int:
    """Return how many digits, and two to spare, it takes to tell unequal `values` apart."""
    distinct = set(values)
    enough = (n for n in range(4, 16) if len({f"{x:.{n}g}" for x in distinct}) == len(distinct))
    return next(enough, 15) + 2


def _describe(name: Any, lower: float, upper: float, digits: int = 6) -> str:
    low, high = f"{lower:.{digits}g}", f"{upper:.{digits}g}"
    if lower == upper:
        return f"{name} = {low}"
    if np.isinf(lower):
        return f"{name} <= {high}"
    return f"{name} >= {low}" if np.isinf(upper) else f"{low} <= {name} <= {high}"


def _listed(parts: Sequence[str], joint: str) -> str:
    rest = len(parts) - _MOST_NAMED
    return joint.join(parts[:_MOST_NAMED]) + (f"{joint}and {rest} more" if rest > 0 else "")


def check_each(
    names: Sequence[Any], lower: Array, upper: Array, exact: np.ndarray, units: Units
) -> None:
    """Raise if an exact target is not inside the range of its own column."""
    constant = units.least == units.greatest
    slack = np.where(constant, units.resolution * units.scale, 0)
    faults = []
    outside = (lower >= units.greatest + slack) | (upper <= units.least - slack)
    for k in np.flatnonzero(exact & outside):
        least, greatest = units.least[k], units.greatest[k]
        digits = _digits(lower[k], upper[k], least, greatest)
        reach = (
            f"every sample has {least:.{digits}g}"
            if constant[k]
            else f"the samples reach only means strictly between {least:.{digits}g} and "
            f"{greatest:.{digits}g}"
        )
        target = _describe(names[int(k)], lower[k], upper[k], digits)
        faults.append(f"{target} is out of reach: {reach}")
    if faults:
        raise InfeasibleError(f"{_listed(faults, '; ')}. {_REMEDY}")


def _programme(values: Array, targets: Targets, cost: Array | None = None) -> tuple[float, Array]:
    """Minimise the total miss of the targets over all weights; then, if given, the mean of `cost`.

    Returns the minimum and the (K,) multipliers. Few samples carry weight at the optimum, so the
    linear programme runs on a few, and those that would improve it are added until none is left.
    """
    from scipy.optimize import linprog

    size, length = values.shape
    row_units = 1 + np.abs(targets.nearest(np.zeros(size)))
    price = 1.0 if cost is None else 1e6
    cost = np.zeros(length) if cost is None else cost
    cost_unit = max(1.0, 1e-3 * np.abs(cost).max())
    cost = cost / cost_unit
    spaced = np.arange(0, length, max(length // (4 * size + 50), 1))
    chosen = np.unique([*spaced, *values.argmin(axis=1), *values.argmax(axis=1)])
    unit = np.eye(size + 1, size)
    while True:
        # Unknowns: weights, misses above and below, and means within their bounds.
        points = np.vstack([values[:, chosen] / row_units[:, None], np.ones(len(chosen))])
        largest = np.abs(points).max(axis=0)
        shrink = np.minimum(largest**-0.5, 1e9 / largest)  # keeps outliers within HiGHS's range
        result = linprog(
            np.concatenate([cost[chosen] * shrink, np.full(2 * size, price), np.zeros(size)]),
            A_eq=np.hstack([points * shrink, -unit, unit, -unit]),
            b_eq=np.eye(size + 1)[-1],
            bounds=[(0, None)] * (len(chosen) + 2 * size)
            + list(zip(targets.lower / row_units, targets.upper / row_units, strict=True)),
            options={"presolve": False},
        )
        if result.status != 0 or result.fun is None:
            raise ConvergenceError(f"could not tell if the targets are in reach: {result.message}")
        duals = result.eqlin.marginals / np.append(row_units, 1)
        gains = duals[:-1] @ values + duals[-1] - cost
        gains[chosen] = 0
        batch = min(2 * size + 20, length)
        best = np.argpartition(gains, -batch)[-batch:]
        best = best[gains[best] > _SLACK]
        if not best.size:
            return result.fun * cost_unit, -duals[:-1]
        chosen = np.concatenate([chosen, best])


def _separates(values: Array, targets: Targets, direction: Array) -> bool:
    """Tell whether a plane with this normal parts the targets from all the samples."""
    direction = targets.admit(direction)
    level = direction @ targets.in_force(direction, np.zeros_like(direction))
    margin = np.abs(direction) @ (targets.resolution + _SLACK)
    return bool((direction @ values).min() - level > margin)


def check_together(
    values: Array, targets: Targets, multipliers: Array, names: Sequence[Any], units: Units
) -> None:
    """Raise if exact targets conflict. Those whose `multipliers` ran furthest are tried first."""

    def conflict(group: list[int]) -> bool:
        if len(group) < 2:
            return False
        rows, bounds = values[group], targets.columns(group)
        return _separates(rows, bounds, multipliers[group]) or _separates(
            rows, bounds, _programme(rows, bounds)[1]
        )

    suspects = [int(k) for k in np.argsort(-np.abs(multipliers)) if targets.variance[k] == 0]
    sizes = sorted({min(2**n, len(suspects)) for n in range(1, len(suspects).bit_length() + 1)})
    group = next((suspects[:size] for size in sizes if conflict(suspects[:size])), None)
    if group is None:
        return
    if len(group) <= 2 * _MOST_NAMED:
        for k in group[::-1]:
            rest = [other for other in group if other != k]
            group = rest if conflict(rest) else group
        group.sort()

    lower, upper = units.restore(targets.lower), units.restore(targets.upper)
    wishes = [_describe(names[k], lower[k], upper[k], 10) for k in group]
    reaches = []
    for k in group[:_MOST_NAMED]:
        least, greatest, condition = units.least[k], units.greatest[k], "alone"
        if len(group) <= _MOST_NAMED:
            rest = [other for other in group if other != k]
            least, greatest = (
                units.centre[k]
                + units.scale[k]
                * sign
                * _programme(values[rest], targets.columns(rest), sign * values[k])[0]
                for sign in (1, -1)
            )
            condition = "with the others met" if len(rest) > 1 else f"with {names[rest[0]]} met"
        digits = max(_digits(lower[k], upper[k], end) for end in (least, greatest))
        reaches.append(
            f"{condition}, {names[k]} can reach {least:.{digits}g} to {greatest:.{digits}g}"
        )
    raise InfeasibleError(
        f"the targets {_listed(wishes, ', ')} are each in reach of the samples, but not together: "
        f"{'; '.join(reaches)}. {_REMEDY}"
    )
