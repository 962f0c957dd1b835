"""`leastbias info`: what this installation runs on."""

import argparse
import platform

from leastbias import __version__, _core
from leastbias._support.cores import usable_cores
from leastbias._support.threads import thread_count
from leastbias.cli import _options, _output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_shared(parser, "json")


def run(arguments: argparse.Namespace) -> None:
    facts = {
        "version": __version__,
        "instruction_set": _core.instruction_set(),
        "available_instruction_sets": _core.available_instruction_sets(),
        "openmp": _core.has_openmp(),
        "cores": usable_cores(),
        "threads": thread_count(None) if _core.has_openmp() else 1,
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
    }
    _output.print_facts("leastbias", facts, as_json=arguments.json)
