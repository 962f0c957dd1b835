"""The corrected atmosphere beside plain nudging, scored against a truth that neither has seen.

Usage: python atmosphere_closures.py [SEED ...]. It needs only the committed summaries.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from dinosaur.primitive_equations import State

from _paths import SUMMARIES
from _results import draw, table
from atmosphere import DAY, EDDIES, OBSERVED, ZONAL, Atmosphere, corrected, forced
from atmosphere_scores import FORECAST_DAYS, errors, rms, statistics, winds

Closure = Callable[[dict[str, Any]], dict[str, Any]]

_SCORED_DAYS, _SETTLING = 400, 40
NUDGING_DAYS = 2.0
OBSERVABLES = {"zonal means": ZONAL, "with spectra": ZONAL | EDDIES}


def nudging() -> Closure:
    """Relax the zonal means toward those that leastbias is given."""
    means = json.loads(OBSERVED.read_text())["means"]

    def energy(x: dict[str, Any]) -> Any:
        return sum(((f(x) - np.array(means[name])) ** 2).sum() for name, f in ZONAL.items())

    return jax.grad(lambda x: -energy(x) / (2 * NUDGING_DAYS * DAY))


def scored(
    air: Atmosphere, closure: Closure, state: Any, settling: int = 0, length: int = _SCORED_DAYS
) -> dict[str, Any]:
    """Return the errors of a run from a state, and of forecasts from true states."""

    def step(_: int, now: Any) -> Any:
        return air.step(now, closure(forced(now)))

    day = jax.jit(lambda now: jax.lax.fori_loop(0, round(DAY / air.dt), step, now))

    def days(now: Any, count: int) -> list[Any]:
        return [now := day(now) for _ in range(count)]

    def stacked(states: list[Any]) -> Any:
        return jax.tree.map(lambda *fields: np.array(fields), *states)

    true = np.load(SUMMARIES / "atmosphere.npz")
    found = statistics(air, stacked(days(state, settling + length)[settling:]))
    starts = [
        State(*np.split(v, [8, 16, 24])) for v in true["centre"] + true["unit"] * true["states"]
    ]
    forecasts = stacked([days(start, FORECAST_DAYS)[-1] for start in starts[:-1]])
    miss = rms(air, np.linalg.norm(winds(air, forecasts) - winds(air, stacked(starts[1:])), axis=0))
    return errors(air, found, true) | {"forecast": miss, "sections": found["sections"]}


def ours(air: Atmosphere, seed: int, observed: str) -> dict[str, Any]:
    online, state = corrected(air, air.start(seed), OBSERVABLES[observed])
    online.check()
    return scored(air, online.forcing, state)


def peers(air: Atmosphere) -> dict[str, dict[str, Any]]:
    true, start = np.load(SUMMARIES / "atmosphere.npz"), air.start(0)
    other = {k.removeprefix("other_"): true[k] for k in true if k.startswith("other_")}
    return {
        "the other truth": errors(air, other, true),
        "no closure": scored(air, lambda x: {}, start, _SETTLING),
        "nudging": scored(air, nudging(), start, _SETTLING),
    }


def picture(before: Any, after: Any) -> None:
    every = [
        row["sections"][:, ::-1] for row in (np.load(SUMMARIES / "atmosphere.npz"), before, after)
    ]
    rows = {"zonal wind, m/s": [s[0] for s in every], "eddy energy, m²/s²": [s[2] for s in every]}
    draw("atmosphere", rows, (-90, 90, 1, 0), ("latitude", "pressure / surface pressure"))


def main(seeds: list[int]) -> dict[str, dict[str, Any]]:
    rows = peers(air := Atmosphere())
    rows |= {
        f"{name}, seed {seed}": ours(air, seed, name) for name in OBSERVABLES for seed in seeds
    }
    print(table(rows))
    picture(rows["no closure"], rows[f"with spectra, seed {seeds[0]}"])
    return rows


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [1])
