"""The sweep itself: which points are left to do, and where their results go."""

import functools
import inspect
import json
import sys
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr

from leastbias import _storage
from leastbias._support import provenance
from leastbias._support.checks import PathLike
from leastbias._support.progress import progress_bar
from leastbias._support.seeds import child_seed, seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias._workflows.sweep._digest import digest
from leastbias._workflows.sweep._grid import Grid
from leastbias._workflows.sweep._workers import Outcome, run_jobs
from leastbias.errors import InputError, LeastBiasError, warn

_MOST_LISTED = 5


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    out: PathLike,
    executor: Any = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | Callable[[dict[str, Any], bool], None] | None = None,
) -> xr.Dataset:
    """Call `function` at every point of a grid, and return a Dataset with an axis a parameter.

    The function gets the point's parameters and the `settings` as keywords, and `seed` and
    `threads` if it has parameters of those names. It returns a number, an array, a mapping of
    those, or an xarray or pandas object. The result adds `seed`, `failed`, `error` and `warning`.

    Args:
        grid: each parameter's values, as a list or as a mapping from labels to values.
        out: a folder for each point's result and the whole, sweep.nc. Finished points are skipped.
        executor: None for local processes, "serial", a Dask client or scheduler's address, or any
            concurrent.futures Executor.
        seed: with a point's parameters, it makes that point's seed.
        threads: the cores to use in all, locally.
        progress: may be a function, called with each point as it ends and whether it was stored
            already.
    """
    points, settings = Grid(grid), dict(settings or {})
    seed = seed_or_fresh(seed)
    extras = _extras_taken(function, points.points[0], settings)
    folder = Path(out).expanduser()
    _require_ours(folder / "sweep.nc")
    version = digest((function, settings, seed))[:12]
    names = [digest(point)[:20] for point in points.points]
    paths = [folder / "points" / f"{name}-{version}.nc" for name in names]
    seeds = [child_seed(seed, name) for name in names]

    outcomes = {k: stored for k, path in enumerate(paths) if (stored := _stored(path))}
    jobs = {
        k: functools.partial(_call, function, settings | point, extras, seeds[k])
        for k, point in enumerate(points.points)
        if k not in outcomes
    }
    earlier = {path.name.partition("-")[0] for path in (folder / "points").glob("*.nc")}
    if (stale := sum(names[k] in earlier for k in jobs)) and progress is not False:
        print(
            f"{stale} stored points are stale, as the function or its settings changed; running "
            "them again",
            file=sys.stderr,
        )

    tell = progress if callable(progress) else lambda point, stored: None
    for k in outcomes:
        tell(points.points[k], True)
    with (
        progress_bar("Sweeping", len(jobs), False if callable(progress) else progress) as advance,
        closing(run_jobs(jobs, executor, thread_count(threads))) as finished,
    ):
        for k, outcome in finished:
            if outcome.result is not None:
                about: dict[str, Any] = {"point": points.describe(k), "warnings": outcome.warnings}
                attrs = provenance.attributes("sweep_point", seeds[k], about)
                _storage.write(outcome.result.assign_attrs(attrs), paths[k], overwrite=True)
            outcomes[k] = outcome
            tell(points.points[k], False)
            advance(1)

    ordered = [outcomes[k] for k in range(len(paths))]
    errors = [outcome.error for outcome in ordered]
    notes = ["\n".join(outcome.warnings) for outcome in ordered]
    if all(errors):
        kind = InputError if all(e.startswith("InputError") for e in errors) else LeastBiasError
        raise kind(f"every point failed; at {points.describe(0)}: {errors[0]}")
    result = points.gather(
        {k: outcome.result for k, outcome in outcomes.items() if outcome.result is not None},
        {"seed": seeds, "failed": list(map(bool, errors)), "error": errors, "warning": notes},
    )
    about = {
        "function": getattr(function, "__name__", ""),
        "settings": {k: _shown(v) for k, v in settings.items()},
    }
    result.attrs = provenance.attributes("sweep", seed, about)
    _storage.write(result, folder / "sweep.nc", overwrite=True)
    _report(points, errors, "failed and hold NaN; run the sweep again to retry them")
    _report(points, notes, "gave warnings")
    return result


def _call(
    function: Callable[..., Any],
    arguments: dict[str, Any],
    extras: set[str],
    seed: int,
    threads: int,
) -> Any:
    offered = {"seed": seed, "threads": threads}
    return function(**arguments, **{name: offered[name] for name in extras})


def _extras_taken(function: Any, point: Mapping[str, Any], settings: Mapping[str, Any]) -> set[str]:
    """Check that the function can be called, and return which of seed and threads it wants."""
    if not callable(function):
        raise InputError(f"function must be callable, not {function!r}")
    for name in point.keys() & settings.keys():
        raise InputError(f"{name!r} is in both the grid and the settings; keep one")
    signature = inspect.signature(function)
    extras = ({"seed", "threads"} & signature.parameters.keys()) - point.keys() - settings.keys()
    try:
        signature.bind(**point, **settings, **dict.fromkeys(extras))
    except TypeError as error:
        raise InputError(
            f"the grid and settings do not fit the function: {error}. It takes "
            f"{', '.join(signature.parameters)}"
        ) from None
    return extras


def _require_ours(path: Path) -> None:
    """A sweep replaces its own gathered file, which it can rebuild, and nothing else."""
    _storage.check_writable(path, overwrite=True)
    if path.exists():
        with _storage.read(path, lazy=True) as existing:
            _storage.check_writable(path, overwrite=existing.attrs.get("kind") == "sweep")


def _stored(path: Path) -> Outcome | None:
    if not path.exists():
        return None
    result = _storage.read(path)
    return Outcome(
        result.drop_encoding().drop_attrs(),
        warnings=provenance.settings_of(result.attrs)["warnings"],
    )


def _shown(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value))
    except (TypeError, ValueError):
        return getattr(value, "__name__", None) or repr(value)


def _report(points: Grid, messages: list[str], what: str) -> None:
    lines = [f"\n  {points.describe(k)}: {text}" for k, text in enumerate(messages) if text]
    if lines:
        warn(f"{len(lines)} of {len(messages)} points {what}:{''.join(lines[:_MOST_LISTED])}")
