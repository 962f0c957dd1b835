"""The corrected ocean beside pyqg-jax's own closures, scored against a truth that none has seen.

Usage: python ocean_closures.py eddies|jets [SEED ...]. It needs only the committed summaries.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from pyqg_jax.parameterizations import backscatterbiharmonic, zannabolton2020
from scipy import signal

from _paths import SUMMARIES
from _results import Curves, draw, table
from ocean import DT, EDGES, YEAR, Ocean, corrected
from ocean_scores import FRAME, errors, statistics, velocities

Closure = Callable[[Any], Any]  # the push on the modes of q, from pyqg-jax's state

_SCORED_YEARS, _SETTLING = 40, 3
FORECAST_FRAMES = 5  # between the true states that the summary holds
_DRAWN = 192  # points, to which a picture is interpolated
_BACKSCATTER = {"eddies": (0.007, 1.2), "jets": (0.005, 0.8)}  # C_S² and C_B, as published


def peers(ocean: Ocean) -> dict[str, Closure]:
    def closure(module: Any, **constants: float) -> Closure:
        def push(state: Any) -> Any:
            rates = module.param_func(state, None, ocean, **constants)[0]
            return rates.qh - ocean.get_updates(state).qh

        return push

    squared, back = _BACKSCATTER[ocean.case]
    return {
        "no closure": lambda state: 0,
        "backscatter": closure(
            backscatterbiharmonic, smag_constant=squared**0.5, back_constant=back
        ),
        "Zanna–Bolton": closure(zannabolton2020),
    }


def frames(ocean: Ocean, closure: Closure, count: int) -> Callable[[Any], Any]:
    """Return a function of a state, which gives q and dq/dt at the end of so many frames."""

    def step(_: int, state: Any) -> Any:
        return ocean.step(state, closure(state.state))

    def frame(state: Any, _: None) -> Any:
        state = jax.lax.fori_loop(0, round(FRAME / DT), step, state)
        return state, (state.state.qh, ocean.get_updates(state.state).qh + closure(state.state))

    return jax.jit(lambda state: jax.lax.scan(frame, state, length=count)[1])


def scored(
    ocean: Ocean, closure: Closure, state: Any, settling: float = 0, years: float = _SCORED_YEARS
) -> dict[str, Any]:
    """Return the errors of a run from a state, and of forecasts from true states."""
    true, first = np.load(SUMMARIES / f"ocean_{ocean.case}.npz"), round(settling * YEAR / FRAME)
    run = frames(ocean, closure, first + round(years * YEAR / FRAME))(state)
    qh, rates = (np.asarray(values[first:]) for values in run)
    found = statistics(ocean, qh, rates)
    states = np.fft.rfft2(true["states"] * true["unit"]).astype(np.complex64)
    forecast = frames(ocean, closure, 2 * FORECAST_FRAMES)
    starts = (ocean.stepper.initialize_stepper_state(state.state.update(qh=q)) for q in states[:-2])
    forecasts = np.array([forecast(start)[0] for start in starts])
    result: dict[str, Any] = errors(found, true)
    if not np.isfinite(qh).all():  # a NaN would print as a blank
        result = dict.fromkeys(result, np.inf)
    for lead in 1, 2:
        right = states[lead : lead + len(forecasts)]
        miss = velocities(ocean, forecasts[:, lead * FORECAST_FRAMES - 1] - right)
        result[f"{20 * lead} days"] = np.linalg.norm(miss) / np.linalg.norm(
            velocities(ocean, right)
        )
    return result | {"last": qh[-1], "spectra": found["spectra"]}


def ours(ocean: Ocean, seed: int) -> dict[str, Any]:
    online, state = corrected(ocean, ocean.start(seed))
    online.check()
    push = 100 * float(online.history["size"][-80:].mean())
    return scored(ocean, lambda state: online.forcing(state.qh), state) | {"push, %": push}


def against(ocean: Ocean) -> dict[str, dict[str, Any]]:
    true, start = np.load(SUMMARIES / f"ocean_{ocean.case}.npz"), ocean.start(0)
    other = {k.removeprefix("other_"): true[k] for k in true if k.startswith("other_")}
    closures = peers(ocean)
    if ocean.case == "jets":  # does a correction hold in another climate?
        fitted = corrected(eddies := Ocean(), eddies.start(0))[0]
        closures["the eddies' forcing"] = lambda state: fitted.forcing(state.qh)
    rows = {name: scored(ocean, push, start, _SETTLING) for name, push in closures.items()}
    return {"the other truth": errors(other, true)} | rows


def picture(ocean: Ocean, before: Any, after: Any) -> None:
    true = np.load(SUMMARIES / f"ocean_{ocean.case}.npz")
    every = np.fft.rfft2(true["states"][0] * true["unit"]), before["last"], after["last"]
    speeds = [np.hypot(*(_smooth(w[0]) for w in velocities(ocean, qh))) for qh in every]
    spectra = [row["spectra"][0] for row in (true, before, after)]
    draw(
        f"ocean-{ocean.case}",
        {"upper layer's speed, cm/s": [100 * speed for speed in speeds]},
        (0, 1000, 0, 1000),
        ("x, km", "y, km"),
        Curves((EDGES[1:] + EDGES[:-1]) / 2, spectra, ("waves in 1,000 km", "its spectrum, m³/s²")),
    )


def _smooth(field: np.ndarray) -> np.ndarray:
    return signal.resample(signal.resample(field, _DRAWN, axis=0), _DRAWN, axis=1)


def main(case: str, seeds: list[int]) -> dict[str, dict[str, Any]]:
    rows = against(ocean := Ocean(case))
    rows |= {f"leastbias, seed {seed}": ours(ocean, seed) for seed in seeds}
    print(table(rows))
    picture(ocean, rows["no closure"], rows[f"leastbias, seed {seeds[0]}"])
    return rows


if __name__ == "__main__":
    main(sys.argv[1], [int(seed) for seed in sys.argv[2:]] or [1])
