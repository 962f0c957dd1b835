"""One sweep of an experiment, described before it runs so that its cost is known."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

Results = Mapping[str, xr.Dataset]


@dataclass(frozen=True)
class Stage:
    """`function` is called with a point of the grid, the settings, the inputs and a seed.

    Attributes:
        name: stages of one name are shared between experiments, over the union of their grids.
        seconds: the CPU cost of a point, or a function of the point that gives it.
        inputs: further settings, from the results of earlier stages.
        streams: the function takes a `store`, for runs that are too long to lose.
        expected: the openings of warnings that the experiment brings about on purpose.
    """

    name: str
    function: Callable[..., xr.Dataset]
    grid: Mapping[str, Sequence[Any]]
    settings: Mapping[str, Any]
    seconds: float | Callable[[Mapping[str, Any]], float]
    inputs: Callable[[Results], Mapping[str, Any]] = field(default=lambda _: {})
    streams: bool = False
    expected: tuple[str, ...] = ()

    def cost(self, point: Mapping[str, Any]) -> float:
        return self.seconds(point) if callable(self.seconds) else self.seconds

    def costs(self) -> list[float]:
        """Return the CPU seconds of each point."""
        points = (
            dict(zip(self.grid, v, strict=True)) for v in itertools.product(*self.grid.values())
        )
        return [self.cost(point) for point in points]
