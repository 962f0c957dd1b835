"""A line search for convex functions that may be nearly piecewise linear."""

from collections.abc import Callable

_MOST_TRIALS = 60
_LONGEST = 1024.0


def line_search(
    along: Callable[[float], tuple[float, float]],
    value: float,
    slope: float,
    *,
    noise: float,
    limit: float = _LONGEST,
) -> float:
    """Return a length up to `limit` near the minimum of `along`, or 0 if none gives descent.

    `along` gives the value and slope at a length; `value` and `slope` are those at 0, and `noise`
    is the rounding error of a value.
    """
    if not slope < 0:
        return 0.0
    limit = min(limit, _LONGEST)
    low, low_value, low_slope = 0.0, value, slope
    beyond = None
    length = min(1.0, limit)
    for _ in range(_MOST_TRIALS):
        new_value, new_slope = along(length)
        descends = new_value <= value + 1e-4 * length * slope + noise
        if descends and new_slope < 0.3 * slope:
            low, low_value, low_slope = length, new_value, new_slope
        elif descends and new_slope <= -0.9 * slope:
            return length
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
    return low
