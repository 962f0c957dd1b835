"""Multipliers of densities that are hard to sample, against quadrature."""

import warnings

import pytest

import leastbias as lb
from support.landscapes import funnel, heavy_tail, unlike_wells, valley, wells

pytestmark = pytest.mark.validation
SEEDS = 521, 522, 523


def errors_off(system, target, right, seed, **options):
    model = lb.correct(system, {"q": target}, seed=seed, **options)
    found = abs(model.multipliers["q"] - right) / model.fit.multiplier_errors["q"]
    print(f"seed {seed}: {found:.1f} errors of {model.fit.multiplier_errors['q']:.2g}")
    return found


@pytest.mark.parametrize("size", [1, 10])
@pytest.mark.parametrize(("tilt", "side"), [(0, 1), (1.5, 1), (1.5, -1)])
@pytest.mark.parametrize("barrier", [2, 6, 12])
def test_double_wells(barrier, tilt, side, size):
    case = wells(barrier, tilt, side, size, turned=True)
    assert max(errors_off(*case, seed, samples=20_000) for seed in SEEDS) < 3


@pytest.mark.parametrize(
    ("build", "arguments"), [(wells, (12, 1, 1, 10, 10)), (unlike_wells, (0.4, 10, 0))]
)
def test_a_thousand_wells_and_wells_of_unlike_widths(build, arguments):
    case = build(*arguments)
    assert max(errors_off(*case, seed, samples=20_000) for seed in SEEDS) < 3


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (funnel, (1.5, 2)),
        (funnel, (3, 2)),
        (heavy_tail, (1,)),
        (heavy_tail, (3,)),
        (valley, (0.1,)),
    ],
)
def test_other_hard_shapes_are_right_or_warned_of(build, arguments):
    case = build(*arguments)
    for seed in SEEDS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", lb.SamplingWarning)
            found = errors_off(*case, seed, samples=20_000)
        print([str(warning.message)[:60] for warning in caught])
        assert found < 3 or any("may be wrong" in str(warning.message) for warning in caught)
