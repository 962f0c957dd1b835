"""Options that several subcommands share."""

import argparse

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
