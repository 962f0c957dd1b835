"""Options that several subcommands share."""

import argparse
from typing import Any

_SHARED: dict[str, dict] = {
    "seed": {"type": int, "help": "seed of the random numbers (default: a fresh one, recorded)"},
    "threads": {"type": int, "help": "threads to use (default: all cores)"},
    "json": {"action": "store_true", "help": "print the result as JSON"},
    "overwrite": {"action": "store_true", "help": "replace output files that exist"},
    "quiet": {"dest": "progress", "action": "store_false", "help": "show no progress"},
}


def add_shared(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add the named options: seed, threads, json, overwrite, quiet (which sets `progress`)."""
    for name in names:
        parser.add_argument(f"--{name}", **_SHARED[name])


def values(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return options as keywords, for a function whose parameters have the same names."""
    return {name: getattr(arguments, name) for name in names}
