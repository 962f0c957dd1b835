"""`leastbias plot`: draw stored runs."""

import argparse
import contextlib
import inspect
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr

from leastbias import plots
from leastbias._methods.vortices.system import PointVortices
from leastbias.cli import _options, _runs
from leastbias.errors import InputError

_COMPARISONS = ("histograms", "autocorrelation", "diffusivity")
_KINDS = ("sphere", "paths", "stream-function", "animation", "conservation", "adapt", *_COMPARISONS)
_GLOBES = ("sphere", "paths", "animation")
_WITHOUT_CIRCULATIONS = ("autocorrelation", "diffusivity", "adapt")
_OPTIONS: dict[str, dict] = {
    "member": {"type": int, "help": "the member to draw (default: 0)"},
    "time": {"type": float, "help": "the time to draw (default: the last)"},
    "vortices": {"nargs": "+", "metavar": "N", "help": _runs.VORTICES_HELP},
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
        help=f"a stored run or a file of paths; several for {', '.join(_COMPARISONS)}",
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
    _runs.add_keep(parser)
    _options.add_shared(parser, "overwrite")


def run(arguments: argparse.Namespace) -> None:
    kind = arguments.kind
    draw = getattr(plots, "adaptation" if kind == "adapt" else kind.replace("-", "_"))
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    typed = ",".join(options.pop("vortices", [])) or None
    vortices, circulations = _runs.vortices_and_circulations(typed, arguments.keep)
    options |= {} if vortices is None else {"vortices": vortices}
    if unused := [name for name in options if name not in inspect.signature(draw).parameters]:
        raise InputError(f"{_flag(unused[0])} does not apply to {kind}; leave it out")
    if kind not in _COMPARISONS and (len(arguments.runs) > 1 or arguments.labels):
        raise InputError(
            f"{kind} draws one run, without --labels; {', '.join(_COMPARISONS)} compare several"
        )
    matplotlib.use("agg")
    with contextlib.ExitStack() as files:
        runs = {
            label: files.enter_context(_open(path, kind, circulations))
            for label, path in zip(_labels(arguments), arguments.runs, strict=True)
        }
        subject = runs if kind in _COMPARISONS else next(iter(runs.values()))
        if kind == "animation":
            draw(subject, arguments.out, overwrite=arguments.overwrite, **options)
        else:
            plots.save(draw(subject, **options), arguments.out, overwrite=arguments.overwrite)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _open(path: Path, kind: str, circulations: np.ndarray | None) -> xr.Dataset:
    run = _runs.open_run(path, circulations, normalised=kind != "conservation")
    if run.attrs.get("kind") == "model":
        run.close()
        raise InputError(f"{path} holds a model, not a run; plot a run of that model")
    if "position" not in run or kind in _WITHOUT_CIRCULATIONS:
        return run
    if kind in _GLOBES and "circulation" not in run.coords:  # all are grey, as tracers are
        return run.assign_coords(circulation=("vortex", np.zeros(run.sizes["vortex"])))
    _runs.require_circulations(run, path)
    if kind == "conservation" and "H" not in run:
        system, frame = PointVortices.of(run), ("member", "time")
        positions = run["position"].transpose(*frame, "vortex", "axis").to_numpy()
        return run.assign(
            H=(frame, system.energy(positions)), J=((*frame, "axis"), system.momentum(positions))
        )
    return run


def _labels(arguments: argparse.Namespace) -> list[str]:
    stems = [path.stem for path in arguments.runs]
    labels = arguments.labels or (
        stems if len(set(stems)) == len(stems) else list(map(str, arguments.runs))
    )
    if not len(labels) == len(set(labels)) == len(stems):
        raise InputError(f"the {len(stems)} runs need as many different --labels, not {labels}")
    return labels
