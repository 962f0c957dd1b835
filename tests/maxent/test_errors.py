"""Standard errors that cover, or a warning."""

import numpy as np
import pytest

import leastbias as lb
from leastbias import maxent


def test_errors_of_pooled_runs_cover():
    # Under λ a unit normal moves to −λ, so the target 2 has λ = −2 and ⟨x²⟩ = 5.
    rng, under, misses = np.random.default_rng(1), np.repeat([0.0, -4.0], 2000), []
    for _ in range(300):
        x = rng.standard_normal(4000) - under
        fit = maxent.fit(x, [2.0], sampled_under=under)
        square, error = fit.average(x * x)
        misses.append([(fit.multipliers[0] + 2) / fit.multiplier_errors[0], (square - 5) / error])
    np.testing.assert_allclose(np.std(misses, axis=0), 1, atol=4 / np.sqrt(2 * 300))


@pytest.mark.parametrize("samples", [[3.0], [3.0] * 100])
def test_samples_that_cannot_respond_warn(samples):
    with pytest.warns(lb.SamplingWarning, match="in every sample"):
        maxent.fit(samples, [3.2], sigma=0.1)
