"""The whole ocean, atmosphere and emulator examples, scored against truths that they never saw."""

from importlib import import_module

import numpy as np
import pytest

# A run of the length that a user can afford seldom resolves its slowest means, and says so.
pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("default::leastbias.SamplingWarning"),
]
SEEDS = {
    "eddies": [14, 15, 16],
    "jets": [81, 82, 83],
    "atmosphere": [14, 15, 16],
    "emulator": [61, 62, 63],
    "operator": [51, 52, 53],
}


def worst(rows, start, score):
    return np.max([row[score] for name, row in rows.items() if name.startswith(start)])


def test_eddies():
    rows = import_module("ocean_closures").main("eddies", SEEDS["eddies"])
    assert worst(rows, "leastbias", "distributional") <= 0.015
    assert worst(rows, "leastbias", "spectral") <= 0.08
    for lead in "20 days", "40 days":
        assert worst(rows, "leastbias", lead) < rows["no closure"][lead]


def test_jets():
    rows = import_module("ocean_closures").main("jets", SEEDS["jets"])
    assert worst(rows, "leastbias", "spectral") <= 0.12
    assert worst(rows, "leastbias", "distributional") <= 0.08


def test_atmosphere():
    rows = import_module("atmosphere_closures").main(SEEDS["atmosphere"])
    for score in "wind", "temperature":
        assert (
            worst(rows, ("zonal means", "with spectra"), score) <= 0.2 * rows["no closure"][score]
        )
    assert worst(rows, "with spectra", "eddy energy") <= 0.5 * rows["no closure"]["eddy energy"]


def test_emulator():
    bench = import_module("emulator_closures")
    rows = bench.main(SEEDS["emulator"])
    for seed in SEEDS["emulator"]:
        before, after = rows[f"network {seed}"], rows[f"leastbias, seed {seed}"]
        assert before["steps survived"] < after["steps survived"] == bench.STEPS
        assert after["energetic waves"] <= 0.1 and after["spectrum"] <= 0.2
        assert after["forecast error"] <= 1.1 * before["forecast error"]


def test_neural_operator():
    rows = import_module("operator_closures").main(SEEDS["operator"])
    for seed in SEEDS["operator"]:
        before, after = rows[f"operator {seed}"], rows[f"leastbias, seed {seed}"]
        assert after["energetic shells"] <= 0.1 < before["energetic shells"]
        assert after["worse by, errors"] <= 2
        for lead in "1 step", "2 steps", "3 steps":
            assert after[lead] <= 1.1 * before[lead]
