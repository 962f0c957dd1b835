"""How near each thermostat brings an ensemble to its target density, from the uniform prior."""

from typing import Any

import numpy as np

import leastbias as lb
from leastbias.reproduction import paper

FAST = {"field": "two_scale", "epsilon": 1, "gamma": 4}
# The row of Table 2, the thermostat and the step. Slower settings get the hardest row alone.
CASES: list[tuple[int, dict[str, Any], float]] = [
    *((energy, FAST, 0.04) for energy in paper.ENERGIES),
    (2, {"field": "strain", "epsilon": 2, "gamma": 4}, 0.04),
    *((2, {"field": field}, 0.04) for field in ("two_scale", "strain", "double_bracket")),
]


def miss(energy: int, options: dict[str, Any], dt: float) -> tuple[float, float]:
    """Return ⟨H⟩ over the times 400 to 500, less the target's, and its standard error."""
    system, multipliers = lb.PointVortices(paper.STRONG), paper.named(paper.MULTIPLIERS[energy])
    target = lb.observe(lb.metropolis(system, multipliers, samples=2**17, seed=1), ["H"])
    thermostat, starts = lb.Thermostat(multipliers, **options), system.uniform(1024, seed=2)
    run = lb.simulate(
        system, starts, duration=500, dt=dt, save_every=2, thermostat=thermostat, seed=3
    )
    late = run["H"].sel(time=slice(400, None)).mean("time").to_numpy()
    error = np.hypot(late.std(ddof=1) / np.sqrt(len(late)), target.errors["H"])
    return late.mean() - target["H"], error


if __name__ == "__main__":
    for case in CASES:
        print(*case, "{:+.3f} ± {:.3f}".format(*miss(*case)), flush=True)
