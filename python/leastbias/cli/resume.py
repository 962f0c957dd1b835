"""`leastbias resume`: carry on or extend a stored run."""

import argparse
from pathlib import Path

from leastbias._workflows.resume import resume
from leastbias.cli import _options, _own_system
from leastbias.cli.simulate import print_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a run that simulate, correct or adapt streamed")
    parser.add_argument(
        "--duration", type=float, help="the total time to reach (default: the one first asked for)"
    )
    _own_system.add_option(parser)
    _options.add_shared(parser, "threads", "json", "quiet")


def run(arguments: argparse.Namespace) -> None:
    result = resume(
        arguments.file,
        duration=arguments.duration,
        system=_own_system.imported(arguments),
        threads=arguments.threads,
        progress=arguments.progress,
    )
    print_summary(result, arguments.file, as_json=arguments.json)
