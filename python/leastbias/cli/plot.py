"""`leastbias plot`: draw stored runs."""

import argparse
import contextlib
import inspect
from pathlib import Path

import matplotlib
import xarray as xr

from leastbias import plots
from leastbias._workflows.load import load
from leastbias.cli import _options
from leastbias.errors import InputError

_COMPARISONS = ("histograms", "autocorrelation", "diffusivity")
_KINDS = ("sphere", "paths", "stream-function", "animation", "conservation", "adapt", *_COMPARISONS)
_OPTIONS: dict[str, dict] = {
    "member": {"type": int, "help": "the member to draw (default: 0)"},
    "time": {"type": float, "help": "the time to draw (default: the last)"},
    "vortices": {
        "type": int,
        "nargs": "+",
        "metavar": "N",
        "help": "numbers of the vortices to use",
    },
    "view": {"type": float, "nargs": 2, "metavar": ("LAT", "LON"), "help": "the eye, in degrees"},
    "frames": {"type": int, "help": "most frames in an animation (default: 200)"},
    "bins": {"type": int, "help": "bins in each histogram (default: 40)"},
    "max_lag": {"type": float, "help": "the longest lag to draw"},
    "loglog": {"action": "store_true", "default": None, "help": "logarithmic axes for diffusivity"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=_KINDS, metavar="KIND", help=", ".join(_KINDS))
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RUN",
        help=f"a stored run; several for {', '.join(_COMPARISONS)}",
    )
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help="a .png, .pdf, .svg or .jpg; .gif for animation",
    )
    parser.add_argument(
        "--labels", nargs="+", metavar="TEXT", help="one for each run (default: the files' names)"
    )
    for name, settings in _OPTIONS.items():
        parser.add_argument(_flag(name), **settings)
    _options.add_shared(parser, "overwrite")


def run(arguments: argparse.Namespace) -> None:
    kind = arguments.kind
    draw = getattr(plots, "adaptation" if kind == "adapt" else kind.replace("-", "_"))
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    if unused := [name for name in options if name not in inspect.signature(draw).parameters]:
        raise InputError(f"{_flag(unused[0])} does not apply to {kind}; leave it out")
    if kind not in _COMPARISONS and (len(arguments.runs) > 1 or arguments.labels):
        raise InputError(
            f"{kind} draws one run, without --labels; {', '.join(_COMPARISONS)} compare several"
        )
    matplotlib.use("agg")
    with contextlib.ExitStack() as files:
        runs = {
            label: files.enter_context(_open(path))
            for label, path in zip(_labels(arguments), arguments.runs, strict=True)
        }
        subject = runs if kind in _COMPARISONS else next(iter(runs.values()))
        if kind == "animation":
            draw(subject, arguments.out, overwrite=arguments.overwrite, **options)
        else:
            plots.save(draw(subject, **options), arguments.out, overwrite=arguments.overwrite)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _open(path: Path) -> xr.Dataset:
    stored = load(path, lazy=True)
    if not isinstance(stored, xr.Dataset):
        raise InputError(f"{path} holds a model, not a run; plot a run of that model")
    return stored


def _labels(arguments: argparse.Namespace) -> list[str]:
    stems = [path.stem for path in arguments.runs]
    labels = arguments.labels or (
        stems if len(set(stems)) == len(stems) else list(map(str, arguments.runs))
    )
    if not len(labels) == len(set(labels)) == len(stems):
        raise InputError(f"the {len(stems)} runs need as many different --labels, not {labels}")
    return labels
