"""Newton's method with a line search, for convex functions that may be nearly piecewise linear."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

_MOST_TRIALS = 60
_LONGEST = 1024.0  # Newton steps

Point = TypeVar("Point")


@dataclass(frozen=True)
class Line(Generic[Point]):
    """A function along one Newton step, whose own length is 1."""

    at: Callable[[float], tuple[Point, float, float]]  # the point, value and slope at a length
    value: float  # at length 0
    slope: float
    noise: float  # the rounding error of a value
    limit: float = _LONGEST


@dataclass(frozen=True)
class Solution(Generic[Point]):
    point: Point
    iterations: int
    converged: bool


class Problem(ABC, Generic[Point]):
    @abstractmethod
    def is_solved(self, point: Point, iteration: int) -> bool: ...

    @abstractmethod
    def line_from(self, point: Point) -> Line[Point]: ...

    @abstractmethod
    def is_hopeless(self, point: Point) -> bool:
        """Say whether reaching this point shows that there is no minimum."""

    def completed(self, point: Point) -> Point:
        """Return a point of a line with all that a step from it needs."""
        return point

    def is_rounding(self, point: Point, reached: Point | None) -> bool:
        """Say whether only rounding kept the step from `point`, if there was one, from gaining."""
        return False


def solve(problem: Problem[Point], point: Point, most: int) -> Solution[Point]:
    """Take at most so many steps from a point."""
    for iteration in range(most + 1):
        if problem.is_solved(point, iteration):
            return Solution(point, iteration, True)
        reached = lowest_on(problem.line_from(point)) if iteration < most else None
        reached = None if reached is None else problem.completed(reached)
        if problem.is_rounding(point, reached):
            return Solution(point, iteration, True)
        if reached is None or problem.is_hopeless(reached):
            break
        point = reached
    return Solution(point, iteration, False)


def lowest_on(line: Line[Point]) -> Point | None:
    """Return a point near the minimum, or None if none gives descent."""
    value, slope, noise, limit = line.value, line.slope, line.noise, min(line.limit, _LONGEST)
    if not slope < 0:
        return None
    best = None
    low, low_value, low_slope = 0.0, value, slope
    beyond = None
    length = min(1.0, limit)
    for _ in range(_MOST_TRIALS):
        point, new_value, new_slope = line.at(length)
        descends = new_value <= value + 1e-4 * length * slope + noise
        if descends and new_slope < 0.3 * slope:
            best, low, low_value, low_slope = point, length, new_value, new_slope
        elif descends and new_slope <= -0.9 * slope:
            return point
        else:
            beyond = length, new_value, new_slope
        if beyond is None:
            if length == limit:
                break
            length = min(4 * length, limit)
            continue
        # Where the two tangents cross: that finds at once the wall that an outlier puts up.
        high, high_value, high_slope = beyond
        length = (low + high) / 2
        if high_slope > low_slope:
            rise = high_value - low_value - high_slope * (high - low)
            crossing = low + rise / (low_slope - high_slope)
            length = crossing if low < crossing < high else length
        if not low < length < high:
            break
    return best
