"""Runs the atmosphere at T42, and keeps its state once a day.

Usage: python atmosphere_truth.py SEED DAYS. It writes a file every 20 days, and carries on from the
last. With no arguments, it summarises truth 1 as the observed means and truth 2 for scoring.
"""

import sys
from typing import Any

import jax
import numpy as np
from dinosaur.primitive_equations import State

from _paths import RUNS, SUMMARIES, save, save_means
from atmosphere import DEGREES, EDDIES, ORDERS, ZONAL, Atmosphere, forced
from atmosphere_scores import FIELDS, FORECAST_DAYS, statistics

_STATES = 9  # that are kept for forecasts
_IN_FILE = 20  # days
_SETTLING = 80  # days at T42 that are left out: twice the slowest relaxation time


def resampled(state: Any, grid: Any) -> Any:
    """Return a state, or several, with the spherical harmonics of another grid."""

    def field(values: np.ndarray) -> np.ndarray:
        result = np.zeros((*values.shape[:-2], *grid.modal_shape), np.float32)
        orders, degrees = np.minimum(values.shape[-2:], grid.modal_shape)
        result[..., :orders, : degrees - 1] = values[..., :orders, : degrees - 1]
        return result

    return State(*(field(np.asarray(getattr(state, name))) for name in FIELDS))


def states(seed: int) -> Any:
    """Return a truth's settled days, which come first in each field."""
    files = [np.load(path) for path in sorted((RUNS / f"atmosphere-{seed}").glob("day-*.npz"))]
    return State(*(np.concatenate([file[name] for file in files])[_SETTLING:] for name in FIELDS))


def run(seed: int, days: int) -> None:
    fine, folder = Atmosphere(42), RUNS / f"atmosphere-{seed}"
    if done := sorted(folder.glob("day-*.npz")):
        state = State(*(np.load(done[-1])[name][-1] for name in FIELDS))
    else:
        state = resampled(Atmosphere().start(seed), fine.grid)
    for first in range(len(done) * _IN_FILE, _SETTLING + days, _IN_FILE):
        kept = [state := fine.day(state) for _ in range(_IN_FILE)]
        fields = {name: np.array([getattr(day, name) for day in kept]) for name in FIELDS}
        save(folder / f"day-{first:04}.npz", **fields)
        print(f"atmosphere {seed}: day {first + _IN_FILE} of {_SETTLING + days}", flush=True)


def with_mirror_image(days: Any) -> Any:
    """The hemispheres are alike, so each day counts again with north and south exchanged."""
    parity = np.float32((-1) ** (ORDERS + DEGREES))
    fields = ((getattr(days, name), -1 if name == "vorticity" else 1) for name in FIELDS)
    return State(*(np.concatenate([field, sign * parity * field]) for field, sign in fields))


def summarise() -> None:
    air = Atmosphere()
    truths = [resampled(states(seed), air.grid) for seed in (1, 2)]
    commands = [f"atmosphere_truth.py {k} {len(t.vorticity)}" for k, t in enumerate(truths, 1)]
    observed, scored = map(with_mirror_image, truths)
    means = {k: jax.vmap(f)(forced(observed)).mean(axis=0) for k, f in (ZONAL | EDDIES).items()}
    save_means("atmosphere", commands[0], means)
    kept = np.concatenate([getattr(scored, name) for name in FIELDS], axis=1)
    kept = kept[: _STATES * FORECAST_DAYS : FORECAST_DAYS]
    centre, unit = kept.mean(axis=0), kept.std(axis=0).max(axis=(1, 2), keepdims=True)
    save(
        SUMMARIES / "atmosphere.npz",
        **statistics(air, scored),
        **{f"other_{name}": values for name, values in statistics(air, observed).items()},
        states=np.float16((kept - centre) / unit),
        centre=centre,
        unit=unit,
        commands=np.array(commands),
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        run(int(sys.argv[1]), int(sys.argv[2]))
    else:
        summarise()
