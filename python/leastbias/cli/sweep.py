"""`leastbias sweep`: a built-in task over a grid that a TOML file describes."""

import argparse
from pathlib import Path
from typing import Any

from leastbias import readers
from leastbias._methods.vortices.system import PointVortices
from leastbias._support import checks
from leastbias._workflows.sweep import sweep
from leastbias.cli import _options, _output
from leastbias.cli._sweep_tasks import TASKS
from leastbias.errors import InputError

_KEYS = ("task", "out", "seed", "settings", "grid")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a TOML file with a task, [settings] and a [grid]")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the results (default: the file's `out`, or its name)",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler (default: local processes)"
    )
    _options.add_shared(parser, "threads", "json", "quiet")


def run(arguments: argparse.Namespace) -> int:
    file = arguments.file
    plan = readers.read_settings(file)
    with checks.located(file):
        for key in plan:
            checks.choice("each top-level key", key, _KEYS)
        task = TASKS[checks.choice("task", plan.get("task"), TASKS)]
        grid, settings = (_table(plan, name) for name in ("grid", "settings"))
        # Files are read here: workers may not see them, and their contents decide what is stale.
        for name in ("vortices", "observations"):
            if name in settings:
                settings[name] = _read(name, settings[name], file.parent)
            if isinstance(grid.get(name), list):
                grid[name] = {str(value): _read(name, value, file.parent) for value in grid[name]}
        out = arguments.out or file.parent / str(plan.get("out", file.stem))
        result = sweep(
            task,
            grid,
            out=out,
            settings=settings,
            seed=plan.get("seed", 0),
            executor=arguments.scheduler,
            threads=arguments.threads,
            progress=arguments.progress,
        )

    failed = int(result["failed"].sum())
    summary = {"file": str(out / "sweep.nc"), "points": result["failed"].size, "failed": failed}
    axes = {*grid, "observable"}
    small = [
        name
        for name, array in result.items()
        if set(array.dims) <= axes and array.dtype.kind == "f"
    ]
    table = result[small].to_dataframe().reset_index() if small else None
    if arguments.json:
        _output.print_json(summary | {"results": [] if table is None else table.to_dict("records")})
    elif table is None:
        _output.print_facts("sweep", summary)
    else:
        _output.print_table(list(table.columns), table.itertuples(index=False))
    return 1 if failed else 0


def _table(plan: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(table := plan.get(name, {}), dict):
        raise InputError(f"{name} must be a table, under the heading [{name}]")
    return table


def _read(name: str, value: Any, folder: Path) -> Any:
    """Return circulations or observations, given in place or as a file beside the sweep file."""
    if not isinstance(value, str):
        return value
    if name == "observations":
        return readers.read_observations(
            folder / value, resolve=PointVortices([1]).vocabulary.canonical
        )
    return readers.parse_vortices(
        str(folder / value) if (folder / value).is_file() else value
    ).tolist()
