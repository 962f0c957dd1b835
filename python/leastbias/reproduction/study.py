"""Runs the stages of some experiments, and keeps an estimate of the time left."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import leastbias as lb
from leastbias._support.progress import in_words as in_words
from leastbias.reproduction import paper
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import PAIR_FLOW
from leastbias.reproduction.stage import Stage

_WORTH_STREAMING = 300.0  # CPU seconds of one point
_ENOUGH_TO_TIME = 20.0  # CPU seconds of work, below which starting the workers is most of the time


def merged(stages: Iterable[Stage]) -> list[Stage]:
    """Return each stage once, in the order of first use, over the union of its grids."""
    by_name: dict[str, Stage] = {}
    for stage in stages:
        known = by_name.setdefault(stage.name, stage)
        if known.grid != stage.grid:
            grid = {name: sorted({*known.grid[name], *stage.grid[name]}) for name in stage.grid}
            by_name[stage.name] = dataclasses.replace(known, grid=grid)
    return list(by_name.values())


def slowness() -> float:
    """Return this machine's time for a pair flow, over the time that the costs assume."""
    system, steps = lb.PointVortices(paper.circulations(paper.FULL_SIZE), core_radius=0.1), 40
    start, times = system.uniform(1, seed=0), []
    for _ in range(3):
        before = time.process_time()
        lb.simulate(system, start, duration=steps * 0.005, dt=0.005, save_every=1, threads=1)
        times.append(time.process_time() - before)
    return min(times) / (steps * len(system) ** 2 * PAIR_FLOW)


class Forecast:
    """The time left, from the pace of the work done so far. Stored points set no pace."""

    def __init__(
        self, cost: float, pace: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._cost, self._pace, self._clock = cost, pace, clock
        self._start, self._left, self._computed = clock(), cost, 0.0

    def finish(self, cost: float, *, stored: bool) -> None:
        self._left -= cost
        self._computed += 0 if stored else cost
        if not stored and self._computed >= _ENOUGH_TO_TIME:
            self._pace = (self._clock() - self._start) / self._computed

    @property
    def share_done(self) -> float:
        return 1 - self._left / self._cost

    @property
    def seconds_left(self) -> float:
        return max(self._left, 0) * self._pace


def run(
    stages: Iterable[Stage],
    out: Path,
    *,
    seed: int,
    executor: Any,
    threads: int | None,
    tell: Callable[[Stage, float, bool], None],
) -> dict[str, xr.Dataset]:
    """Sweep each stage into out/data. `tell` hears each point's cost, and whether it was stored."""
    results: dict[str, xr.Dataset] = {}
    for stage in stages:
        settings = {**stage.settings, **stage.inputs(results)}
        if stage.streams:
            long = max(stage.costs()) > _WORTH_STREAMING
            settings["store"] = RunStore(out.resolve() / "runs" if long else None)

        def finished(point: Mapping[str, Any], stored: bool, stage: Stage = stage) -> None:
            tell(stage, stage.cost(point), stored)

        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", lb.SamplingWarning
            )  # `notices` has them, for the report
            result = lb.sweep(
                stage.function,
                stage.grid,
                settings=settings,
                out=out / "data" / stage.name,
                seed=seed,
                executor=executor,
                threads=threads,
                progress=finished,
            )
        if result["failed"].any():
            reason = next(filter(None, result["error"].to_numpy().flat))
            raise lb.LeastBiasError(
                f"a point of {stage.name!r} failed: {reason}. The rest is stored, so the same "
                "command tries only what is missing"
            )
        results[stage.name] = result
    return results


def notices(stages: Iterable[Stage], results: Mapping[str, xr.Dataset]) -> list[str]:
    """Return each kind of warning that the points of these stages gave, and where."""
    found = []
    for stage in stages:
        places: dict[str, list[str]] = {}
        warned = results[stage.name]["warning"].sel(dict(stage.grid)).to_dataframe()
        for row in warned.reset_index().to_dict("records"):
            for line in row["warning"].splitlines():
                if not line.startswith(stage.expected):
                    place = ", ".join(f"{name} = {row[name]}" for name in stage.grid)
                    places.setdefault(line, []).append(place)
        found += [
            f"Warning from {stage.name} ({'; '.join(at)}): {text}" for text, at in places.items()
        ]
    return found
