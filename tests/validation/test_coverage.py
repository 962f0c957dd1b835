"""The intervals of `Model.check` cover the truth, unless they come with a warning."""

import numpy as np
import pytest

import leastbias as lb
from leastbias.errors import collected_warnings
from support.paper import OBSERVED, STRONG, named

pytestmark = pytest.mark.validation

REPEATS = 200


@pytest.mark.parametrize("energy", [-2, 0, 2])
def test_intervals_cover_or_warn(energy):
    model = lb.correct(lb.PointVortices(STRONG), named(OBSERVED[energy]), samples=1_600_000, seed=7)
    covered = {members: [] for members in (1, 4, 16, 256)}
    for repeat in range(REPEATS):
        run = model.simulate(seed=1000 + repeat)
        for members, rows in covered.items():
            with collected_warnings() as warnings:
                table = model.check(run.isel(member=slice(members)))
            rows.append([bool(warnings), *(table["deviation"].abs() < 1.96)])
    for members, rows in covered.items():
        warned, hits = np.array(rows)[:, 0], np.array(rows)[:, 1:]
        print(members, "members:", warned.mean(), "warn;", hits.mean(axis=0), "cover")
        assert hits.mean() >= 0.9
        assert warned.all() or hits[~warned].mean() >= 0.9
        assert members < 256 or warned.mean() <= 0.02
