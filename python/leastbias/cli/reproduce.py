"""`leastbias reproduce`: the paper's tables and figures, and a verdict on each of its claims."""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import leastbias
from leastbias import _storage
from leastbias._support import checks
from leastbias._support.seeds import seed_or_fresh
from leastbias._support.threads import thread_count
from leastbias.cli import _options, _output
from leastbias.reproduction import EXPERIMENTS, report, study, verdicts
from leastbias.reproduction.scales import SCALES
from leastbias.reproduction.stage import Stage

_SECONDS_BETWEEN_LINES = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help=f"any of {', '.join(EXPERIMENTS)} (default: all)",
    )
    parser.add_argument(
        "--scale",
        choices=SCALES,
        default="quick",
        help="about 2 minutes, 40 minutes or a day of one core (default: %(default)s)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the report and its data; a second call carries on from what is there "
        "(default: reproduction-SCALE)",
    )
    parser.add_argument("--estimate", action="store_true", help="print the cost, and stop")
    parser.add_argument(
        "--check",
        action="store_true",
        help="fail if a claim does not hold or cannot be measured, unless it is a disputed one",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler (default: local processes)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="seed of the random numbers (default: %(default)s)"
    )
    _options.add_shared(parser, "threads", "json", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    for name in arguments.experiments:
        checks.choice("each experiment", name, EXPERIMENTS)
    chosen = {k: v for k, v in EXPERIMENTS.items() if k in (arguments.experiments or EXPERIMENTS)}
    scale, seed = SCALES[arguments.scale], seed_or_fresh(arguments.seed)
    threads = thread_count(arguments.threads)
    out = (arguments.out or Path(f"reproduction-{scale.name}")).expanduser()
    stages = study.merged(stage for module in chosen.values() for stage in module.stages(scale))

    slowness = study.slowness()
    if arguments.estimate:
        _print_costs(stages, slowness, as_json=arguments.json)
        return
    _claim_folder(out, overwrite=arguments.overwrite)
    cost = sum(sum(stage.costs()) for stage in stages)
    if arguments.progress:
        longest = max(max(stage.costs()) for stage in stages)
        print(
            f"Estimated cost: {study.in_words(cost * slowness)} of one core, less what {out} holds "
            f"already. The longest point takes {study.in_words(longest * slowness)}.",
            file=sys.stderr,
            flush=True,
        )
    with _progress(study.Forecast(cost, slowness / threads), arguments.progress) as tell:
        sections = study.sections(
            chosen, scale, out, seed=seed, executor=arguments.scheduler, threads=threads, tell=tell
        )

    command = ["leastbias reproduce", *arguments.experiments, f"--scale {scale.name} --seed {seed}"]
    about = f"Made by version {leastbias.__version__}, with: {' '.join(command)}"
    page = report.write(sections, out, about=about)

    header = ["claim", "source", "experiment", "verdict"]
    rows = [
        [claim.statement, claim.source, name, claim.verdict]
        for name, section in sections.items()
        for claim in section.claims
    ]
    failures = {name: section.failure for name, section in sections.items() if section.failure}
    if arguments.json:
        claims = [dict(zip(header, row, strict=True)) for row in rows]
        _output.print_json({"report": str(page), "claims": claims, "failures": failures})
    else:
        if rows:
            _output.print_table(header, rows)
        print(f"The report is {page}")
    faults = [f"the experiment {name!r} failed: {why}" for name, why in failures.items()]
    if failures:
        faults.append("the rest is stored, so the same command tries only what is missing")
    if arguments.check:
        faults += verdicts.surprises([c for section in sections.values() for c in section.claims])
    if faults:
        raise leastbias.LeastBiasError("\n  ".join(faults))


def _print_costs(stages: list[Stage], slowness: float, *, as_json: bool) -> None:
    costs = {stage.name: [slowness * cost for cost in stage.costs()] for stage in stages}
    costs["all"] = [cost for points in costs.values() for cost in points]
    if as_json:
        _output.print_json({"cpu_seconds": {name: sum(points) for name, points in costs.items()}})
        return
    _output.print_table(
        ["stage", "points", "time on one core", "longest point"],
        [[k, len(v), study.in_words(sum(v)), study.in_words(max(v))] for k, v in costs.items()],
    )


def _claim_folder(out: Path, *, overwrite: bool) -> None:
    """Each call rewrites the report's files, so the folder must hold nobody else's."""
    marker = out / "data" / ".leastbias-reproduce"
    if out.is_dir() and not marker.exists() and not overwrite:
        for path in out.iterdir():
            if path.suffix in (".html", ".png", ".csv"):
                raise leastbias.InputError(
                    f"{out} holds {path.name}, and files like it could be replaced; choose another "
                    "--out, or pass --overwrite"
                )
    _storage.check_writable(marker, overwrite=True)
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.touch()


@contextmanager
def _progress(forecast: study.Forecast, show: bool) -> Iterator[study.Tell]:
    """Yield what a finished point reports to: a bar on a terminal, and lines in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    terminal = sys.stderr.isatty()
    columns = SpinnerColumn(), BarColumn(), TextColumn("{task.description}")
    with Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not (show and terminal)
    ) as bar:
        task, last = bar.add_task("starting", total=1), time.monotonic()

        def tell(stage: Stage, cost: float, stored: bool) -> None:
            nonlocal last
            forecast.finish(cost, stored=stored)
            left = study.in_words(forecast.seconds_left)
            line = f"{forecast.share_done:.0%} done, about {left} left ({stage.name})"
            bar.update(task, completed=forecast.share_done, description=line)
            if show and not terminal and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
                print(line, file=sys.stderr, flush=True)
                last = time.monotonic()

        yield tell
