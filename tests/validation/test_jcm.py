"""The whole example that fits a correction inside the scan of jcm."""

from importlib import import_module

import jax
import pytest

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("default::leastbias.SamplingWarning"),
]
SEEDS = [11, 12, 13]


def test_a_fit_in_the_scan_mends_the_temperature_and_compiles_once(caplog):
    pytest.importorskip("jcm")
    with jax.log_compiles():
        errors = import_module("jcm_atmosphere").main(SEEDS)
    assert [after <= 0.2 * before for before, after in errors] == [True] * len(SEEDS)
    runs = [line for line in caplog.messages if line.startswith("Compiling jit(_run_from_state)")]
    assert len(runs) == 2 + 2 * len(SEEDS)  # true and biased; each seed's fit and frozen run
