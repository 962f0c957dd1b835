"""A correction is fitted inside the scan of jcm, the JAX Circulation Model, which is not changed.

Held and Suarez's (1994) dry atmosphere runs at T21 on 4 levels. The biased model is heated toward
a contrast of 40 K between the equator and the poles, and the true one toward 60 K.

Usage: python jcm_atmosphere.py [SEED ...]. It needs the extra `jcm`, and takes about three minutes.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dinosaur.scales import units
from jcm import Model
from jcm.dycore.dinosaur.dycore import DinosaurDycore
from jcm.forcing import default_forcing
from jcm.physics.held_suarez.held_suarez_physics import held_suarez_physics
from jcm.physics.physics_term import PhysicsTerm
from jcm.physics_interface import PhysicsTendency
from jcm.terrain import TerrainData
from jcm.utils import get_coords

import leastbias as lb

DT, DAY = 3600, 86400  # jcm's tendencies are per second, and its runs are counted in days
TRUE, BIASED = 60, 40
TRUTHS = 101, 201  # the seeds of the observed run, and of the one that scores
COORDS = get_coords(np.linspace(0, 1, 5), spectral_truncation=21)
BOUNDARY = default_forcing(COORDS.horizontal)
ZONAL_MEAN = lb.diagnostics.zonal_mean(axis=-2)  # a field is (level, longitude, latitude)


def heating(push: Any) -> Any:
    return PhysicsTendency.zeros(push.shape, temperature=push)


class Fitting(PhysicsTerm):
    """Keeps the segment among the diagnostics, which jcm carries from each step to the next."""

    name = category = "correction"

    def __call__(self, state: Any, diagnostics: dict[str, Any], *_: Any) -> tuple[Any, Any]:
        if "segment" not in diagnostics:  # jcm first calls each term bare, to learn its shapes
            return PhysicsTendency.zeros(state.temperature.shape), diagnostics
        push, segment = diagnostics["segment"].update(state.temperature)
        return heating(push), diagnostics | {"segment": segment}


class Frozen(PhysicsTerm):
    name = category = "correction"

    def __init__(self, forcing: Callable[[Any], Any]) -> None:
        self.forcing = forcing

    def __call__(self, state: Any, diagnostics: dict[str, Any], *_: Any) -> tuple[Any, Any]:
        return heating(self.forcing(state.temperature)), diagnostics


def atmosphere(contrast: float, *terms: Any) -> Any:
    core = DinosaurDycore(COORDS, TerrainData.aquaplanet(COORDS), DT, advection="eulerian")
    return Model(core, physics=sum(terms, held_suarez_physics(dTy=contrast * units.degK)))


def climate(model: Any, seed: int, days: int = 200, spin_up: int = 100) -> tuple[Any, Any]:
    """Return the zonal-mean temperature of a run from rest, and its last state."""
    rest = model.initial_state(random_seed=seed)
    run, daily = model.run_from_state(rest, BOUNDARY, save_interval=1, total_time=spin_up + days)
    return np.mean(ZONAL_MEAN(np.asarray(daily.dynamics.temperature[spin_up:], float)), 0), run


def corrected(model: Any, run: Any, observed: Any, days: float = 400) -> lb.OnlineCorrection:
    """Fit a correction to a model that has the term `Fitting`, from the state `run`."""
    # The missing heating is about as large as the temperature's own tendency, hence the limit.
    online = lb.OnlineCorrection(
        {"T": ZONAL_MEAN}, {"T": observed}, dt=DT, duration=days * DAY, feedback=True, limit=2
    )
    while not online.done:
        segment = online.segment(model.dycore.to_physics_state(run.dynamics).temperature)
        length = f"{segment.steps * DT} seconds"
        run, _ = model.run_from_state_with_carry(
            run.dynamics,
            BOUNDARY,
            save_interval=length,
            total_time=length,
            initial_physics_state=run.physics | {"segment": segment},
            initial_time=run.time,
            initial_step=run.step,
        )
        online.review(run.physics["segment"])
    return online


def error(temperature: Any, truth: Any) -> float:
    """Return the rms difference over the atmosphere's mass, in K."""
    areas = COORDS.horizontal.quadrature_weights[0]
    return float(np.sqrt(np.average((temperature - truth) ** 2, axis=1, weights=areas).mean()))


def main(seeds: Sequence[int]) -> list[tuple[float, float]]:
    """Print and return each seed's errors before and after, against a truth that no fit saw."""
    true, biased, errors = atmosphere(TRUE), atmosphere(BIASED), []
    observed, truth = (climate(true, seed)[0] for seed in TRUTHS)
    print(f"The two truths differ by {error(observed, truth):.2f} K")
    for seed in seeds:
        before, run = climate(biased, seed)
        online = corrected(atmosphere(BIASED, Fitting()), run, observed)
        after, _ = climate(atmosphere(BIASED, Frozen(online.forcing)), seed)
        errors.append((error(before, truth), error(after, truth)))
        print(online.check().verdict)
        print("Seed {}: the error is {:.2f} K before, and {:.2f} K after".format(seed, *errors[-1]))
    return errors


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [1])
