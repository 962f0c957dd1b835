"""The gain that undoes the coupling G, for overlapping means in any units."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from leastbias._methods.forcing.online.review.coupling import Coupling


@st.composite
def couplings(draw, overlap):
    """Return a G of gradients, each mean's unit, and some rates."""
    rng, count = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 6))
    gradients = np.eye(count, 8) + overlap * rng.uniform(-1, 1, (count, 8))
    units, rates = 10 ** rng.uniform(-8, 8, count), 10 ** rng.uniform(-2, 2, count)
    matrix = (gradients * units[:, None]) @ (gradients * units[:, None]).T
    return Coupling(matrix, np.sqrt(np.diag(matrix)), False), units, rates


@given(couplings(overlap=3.0))
def test_no_state_can_turn_the_gain_into_growth(case):
    coupling, units, rates = case
    gain = units[:, None] * coupling.gain(rates) * units
    assert np.linalg.eigvalsh(gain + gain.T).min() > 0


@given(couplings(overlap=0.05))
def test_the_misses_fall_at_the_rates_that_were_asked_for(case):
    coupling, units, rates = case
    loop = coupling.matrix @ coupling.gain(rates) * units / units[:, None]
    # The ridge takes about 10⁻⁴ of a rate where the means hardly overlap.
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(loop)), np.sort(rates), 1e-3)
    np.testing.assert_allclose(coupling.solve(rates, units), coupling.gain(rates) @ units, 1e-6)
