"""Runs the stages of some experiments, and keeps an estimate of the time left."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

import leastbias as lb
from leastbias._support.progress import in_words as in_words
from leastbias.reproduction import paper
from leastbias.reproduction.report import Picture, Section
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import PAIR_FLOW, Scale
from leastbias.reproduction.stage import Results, Stage

# Hears the cost of each point as it ends, and whether it was stored already.
Tell = Callable[[Stage, float, bool], None]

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


def sections(
    experiments: Mapping[str, ModuleType],
    scale: Scale,
    out: Path,
    *,
    seed: int,
    executor: Any,
    threads: int | None,
    tell: Tell,
) -> dict[str, Section]:
    """Run the experiments, and return each one's section, or one that says why there is none.

    An experiment lists every point that it depends on, so a failed point costs only the
    experiments that list it.
    """
    wanted = {name: module.stages(scale) for name, module in experiments.items()}
    results: dict[str, xr.Dataset] = {}
    failures: dict[str, str] = {}
    for stage in merged(itertools.chain(*wanted.values())):
        parts = {
            name: part
            for name, stages in wanted.items()
            for part in stages
            if part.name == stage.name and name not in failures
        }
        if not parts:
            tell(stage, sum(stage.costs()), True)
            continue
        try:
            results[stage.name] = _sweep(stage, results, out, seed, executor, threads, tell)
        except _StageError as error:
            failures |= dict.fromkeys(parts, str(error))
        else:
            failures |= {k: why for k, part in parts.items() if (why := _failure(part, results))}

    found = {}
    for name, module in experiments.items():
        if name not in failures:
            try:
                found[name] = _section(module, wanted[name], results, scale)
                continue
            except Exception as error:
                failures[name] = f"its results could not be presented: {_described(error)}"
        found[name] = Section(f"The experiment “{name}”", [], [], [], failure=failures[name])
    return found


def run(
    stages: Iterable[Stage],
    out: Path,
    *,
    seed: int,
    executor: Any,
    threads: int | None,
    tell: Tell,
) -> dict[str, xr.Dataset]:
    """Sweep each stage into out/data and return the results, or raise if a point fails."""
    results: dict[str, xr.Dataset] = {}
    for stage in stages:
        results[stage.name] = _sweep(stage, results, out, seed, executor, threads, tell)
        if why := _failure(stage, results):
            raise lb.LeastBiasError(why)
    return results


class _StageError(lb.LeastBiasError):
    """A stage has no results, through a fault of its own that leaves the others able to run."""


def _sweep(
    stage: Stage,
    results: Results,
    out: Path,
    seed: int,
    executor: Any,
    threads: int | None,
    tell: Tell,
) -> xr.Dataset:
    try:
        settings = {**stage.settings, **stage.inputs(results)}
    except Exception as error:
        raise _StageError(f"stage {stage.name!r} has no inputs: {_described(error)}") from error
    if stage.streams:
        long = max(stage.costs()) > _WORTH_STREAMING
        settings["store"] = RunStore(out.resolve() / "runs" if long else None)
    left = len(stage.costs())

    def finished(point: Mapping[str, Any], stored: bool) -> None:
        nonlocal left
        left -= 1
        tell(stage, stage.cost(point), stored)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.SamplingWarning)  # `notices` has them, for the report
        try:
            return lb.sweep(
                stage.function,
                stage.grid,
                settings=settings,
                out=out / "data" / stage.name,
                seed=seed,
                executor=executor,
                threads=threads,
                progress=finished,
            )
        except lb.LeastBiasError as error:
            if left:  # the folder or the scheduler is at fault, and would stop every stage
                raise
            raise _StageError(f"in stage {stage.name!r}, {error}") from error


def _section(module: ModuleType, stages: list[Stage], results: Results, scale: Scale) -> Section:
    section: Section = module.section(results, scale)
    for exhibit in section.exhibits:
        if isinstance(exhibit, Picture):
            _ = exhibit.png  # a figure's faults show only when it is drawn
    return dataclasses.replace(section, notices=[*section.notices, *notices(stages, results)])


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _messages(stage: Stage, results: Results, kind: str) -> Iterator[tuple[str, str]]:
    """Yield the place and the text of each "error" or "warning" among the stage's own points."""
    texts = results[stage.name][kind].sel(dict(stage.grid)).to_dataframe()
    for row in texts.reset_index().to_dict("records"):
        if row[kind]:
            yield ", ".join(f"{name} = {row[name]}" for name in stage.grid), row[kind]


def _failure(stage: Stage, results: Results) -> str:
    """Return which of the stage's points failed and why, or nothing if none did."""
    errors = list(_messages(stage, results, "error"))
    if not errors:
        return ""
    (place, reason), count = errors[0], len(stage.costs())
    return f"in stage {stage.name!r}, {len(errors)} of {count} points failed; at {place}: {reason}"


def notices(stages: Iterable[Stage], results: Results) -> list[str]:
    """Return each kind of warning that the points of these stages gave, and where."""
    found = []
    for stage in stages:
        places: dict[str, list[str]] = {}
        for place, lines in _messages(stage, results, "warning"):
            for line in lines.splitlines():
                if not line.startswith(stage.expected):
                    places.setdefault(line, []).append(place)
        found += [
            f"Warning from {stage.name} ({'; '.join(at)}): {text}" for text, at in places.items()
        ]
    return found
