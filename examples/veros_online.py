"""A biased veros ocean gets the true zonal-mean temperature while it runs, inside a scan.

`veros_model.py` has the two oceans.

Usage: python veros_online.py [YEARS]. It takes about a minute.
"""

import sys
from typing import Any

import jax
import xarray as xr

import leastbias as lb
from veros_model import DT, YEAR, Ocean, State


def zonal_mean(ocean: Ocean, output: xr.Dataset) -> xr.DataArray:
    return output["temp"].mean("time").weighted(ocean.volume).mean("xt")


def corrected(
    ocean: Ocean, observed: xr.DataArray, state: State, years: int
) -> tuple[lb.OnlineCorrection, State]:
    online = lb.OnlineCorrection(
        {"T": lb.diagnostics.zonal_mean()},
        {"T": observed},
        dt=DT,
        duration=years * YEAR,
        weights=ocean.volume,
    )

    @jax.jit
    def run(variables: Any, key: jax.Array, segment: Any) -> Any:
        def one(carry: Any, _: None) -> Any:
            variables, key, segment = carry
            push, segment = segment.update(ocean.fields(variables)[0])
            return (*ocean.step(variables, key, push, bias=1.0), segment), None

        return jax.lax.scan(one, (variables, key, segment), length=segment.steps)[0]

    variables, key, day = state
    while not online.done:
        variables, key, segment = run(variables, key, online.segment(ocean.fields(variables)[0]))
        online.review(segment)
    return online, State(variables, key, day + years * YEAR)


if __name__ == "__main__":
    ocean = Ocean()
    truth, state = ocean.run(ocean.start(seed=1), years=100, biased=False)
    years = int(sys.argv[1]) if sys.argv[1:] else 40
    print(corrected(ocean, zonal_mean(ocean, truth), state, years)[0].check())
