"""The screening's fit and its trials, on references small enough to make them noisy."""

import numpy as np
import pytest

import leastbias as lb
from leastbias._methods.learning.reference import ReferencePaths
from leastbias._methods.vortices.learning import family
from leastbias._methods.vortices.learning.screening import fit_screening
from support.paper import MULTIPLIERS, STRONG, named

SCREENING = (-0.12, -0.04, -0.02)  # about that of the paper's full model at H = −2
REFERENCES, MEMBERS, INTERVAL, DEGREE = 8, 21, 0.5, 8


@pytest.fixture(scope="module")
def references():
    """Positions (reference, member, time, vortex, 3) of cold vortices, stirred by a bath."""
    model = lb.Model(
        lb.PointVortices(STRONG, screening=SCREENING),
        lb.Observations({}),
        named(MULTIPLIERS[-2]),
        seed=0,
        thermostat_options={"field": "bath", "epsilon": (0.25, 0.36), "gamma": (0.12, 3.0)},
    )
    run = model.simulate(
        members=REFERENCES * MEMBERS, duration=16, dt=0.025, save_every=INTERVAL, seed=1, threads=1
    )
    return np.array(np.split(run["position"].to_numpy(), REFERENCES))


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_small_cold_references_give_the_screening_in_any_units(references, unit):
    system = lb.PointVortices(unit * np.array(STRONG))
    fits, errors = np.swapaxes(
        [fit_screening(system, ReferencePaths(x, INTERVAL / unit), DEGREE, 1) for x in references],
        0,
        1,
    )
    error = np.linalg.norm(errors, axis=0) / REFERENCES
    assert (4 * error[:3] < np.abs(SCREENING)).all()  # so that a missing term would show
    assert (np.abs(fits.mean(axis=0) - np.pad(SCREENING, (0, 5))) < 4 * error).all()


def test_frames_that_are_all_chaotic_are_refused(references):
    # Their steps are within an error too, so that alone must not count as settled.
    sparse = ReferencePaths(references[0, :, ::16], 16 * INTERVAL)
    with pytest.raises(lb.ConvergenceError, match="save the reference more often"):
        fit_screening(lb.PointVortices(STRONG), sparse, 32, 1)


def test_a_trial_whose_multipliers_have_no_density_keeps_the_models(monkeypatch):
    system, multipliers = lb.PointVortices(STRONG), {"H": -1.0, "H^2": 0.1}
    model = lb.Model(system, lb.Observations({"H": 0.1, "H^2": 0.1}), multipliers, seed=0)
    # Reweighted draws cannot see a collapse, so noise can take a small multiplier of H² below 0.
    monkeypatch.setattr(family, "match_measured", lambda *_: (np.array([-1.0, -0.1]), None))
    trial = family.Family(system, model, system.uniform(64, seed=1)).at(np.array(SCREENING))
    assert trial.model.multipliers == multipliers
    assert trial.weights.sum() == pytest.approx(1)
