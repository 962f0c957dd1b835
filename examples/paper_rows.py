"""Correct 8 vortices from each row of the paper's observations, and check the runs."""

from pathlib import Path

import leastbias as lb

vortices = lb.PointVortices([1, 1, 1, 1, -1, -1, -1, -1])
for energy in (-2, -1, 0, 1, 2):
    observed = lb.readers.read_observations(
        Path(__file__).parent / "observations" / f"energy_{energy}.csv"
    )
    model = lb.correct(vortices, observed, samples=100_000, seed=1)
    run = model.simulate(duration=50, members=512, seed=2)
    print(f"\nThe full model's energy is {energy}")
    print(model.check(run).assign(multiplier=list(model.multipliers.values())).round(4))
