"""`learn` returns a model for references as small as those of the quick reproduction."""

import numpy as np
import pytest

import leastbias as lb
from leastbias.errors import collected_warnings
from leastbias.reproduction import equilibrium, paper
from leastbias.reproduction.run_store import RunStore
from leastbias.reproduction.scales import SCALES, Runs

pytestmark = pytest.mark.validation

REFERENCES, FITTED, HELD_OUT = 30, 21, 11


def full_model(members, seed):
    """The lowest energy has the tightest pairs."""
    runs = Runs(members, duration=16, dt=0.05, save_every=0.5)
    return equilibrium.run_full_model(paper.FULL_SIZE, -2, runs, seed, RunStore())


@pytest.fixture(scope="module")
def held_out():
    """The fit never sees these members, so the references can share them."""
    return full_model(HELD_OUT, seed=99)


@pytest.mark.parametrize("seed", range(100, 100 + REFERENCES))
def test_a_small_cold_reference_gives_a_model(seed, held_out):
    reference, members = full_model(FITTED, seed), SCALES["quick"].trial_members
    with collected_warnings():  # so small a reference is rightly called weak
        model = lb.learn(
            equilibrium.STRONG, reference, held_out=held_out, members=members, seed=seed
        )
    assert np.isfinite([*model.system.screening, *model.multipliers.values()]).all()
    assert np.isfinite(model.report.table.to_numpy()).all()
    # The weak vortices screen the strong ones, by far more than the noise of any reference.
    first = model.report.parameters.loc["a1"]
    print(f"a1 = {first['value']:.4f} ± {first['standard_error']:.4f}")
    assert first["value"] < -4 * first["standard_error"]
