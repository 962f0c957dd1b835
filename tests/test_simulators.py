"""Short versions of the ocean, atmosphere and emulator examples, and the scores that judge them.

The simulators are imported by each test, since `make test` does not install them.
"""

from importlib import import_module

import jax
import numpy as np
import pytest
from scipy import stats

import leastbias as lb
from support import ROOT
from support.field_cases import plasim_errors
from support.processes import run_script

pytestmark = pytest.mark.simulators

# The two layers' spectra in m³/s², read from the figures of Perezhogin et al. (2023).
PUBLISHED = [
    [1.02, 13.1, 58.6, 120, 118, 83.8, 56.7, 36.0, 24.4, 16.6, 11.9],
    [0.260, 1.59, 3.13, 3.77, 3.01, 2.11, 1.37, 0.799, 0.488, 0.290, 0.179],
]


def test_both_truths_have_the_published_spectra():
    true = np.load(import_module("_paths").SUMMARIES / "ocean_eddies.npz")
    for spectra in true["spectra"], true["other_spectra"]:
        # The two largest scales are slow, and hard to read from a figure.
        np.testing.assert_allclose(spectra[:2, 2:], np.array(PUBLISHED)[:, 2:], rtol=0.1)


def test_the_distributional_error_is_a_wasserstein_distance():
    scores, rng = import_module("ocean_scores"), np.random.default_rng(1)
    samples = rng.normal(size=50_000), rng.laplace(0.2, size=50_000)
    rest = {"sizes": np.ones(1), "spectra": np.ones((4, 1)), "autocorrelation": np.ones(1)}
    found = scores.errors(
        *({"quantiles": np.array([scores._quantiles(x)])} | rest for x in samples)
    )
    assert found["distributional"] == pytest.approx(stats.wasserstein_distance(*samples), rel=1e-3)


@pytest.mark.parametrize(("case", "years", "uncorrected"), [("eddies", 6, 0.5), ("jets", 20, 0.36)])
def test_a_few_years_halve_the_oceans_spectral_error(case, years, uncorrected):
    bench = import_module("ocean_closures")
    ocean = bench.Ocean(case)
    online, state = bench.corrected(ocean, ocean.start(seed=1), years)
    found = bench.scored(ocean, lambda state: online.forcing(state.qh), state, years=years / 2)
    print(found["spectral"])
    assert found["spectral"] < uncorrected / 2


def test_a_few_months_halve_the_atmospheres_errors():
    bench = import_module("atmosphere_closures")
    air = bench.Atmosphere()
    online, state = bench.corrected(air, air.start(seed=1), bench.ZONAL, days=200)
    found = bench.scored(air, online.forcing, state, length=40)
    print(found["wind"], found["temperature"])
    assert found["wind"] < 6.0 / 2 and found["temperature"] < 1.7 / 2


def test_the_emulator_blows_up_unless_it_is_corrected():
    example = import_module("emulator")
    states = example.truth(seed=1, steps=20_000)
    network = example.trained(states, seed=1, steps=3000)

    online = example.corrected(network, states, steps=3000)
    steps = network, lambda u: network(u) + example.DT * online.forcing(u)
    before, after = (np.abs(example.path(step, states[0], 5000)).max() for step in steps)
    assert after < 2 * np.abs(states).max() and not before < 2 * np.abs(states).max()


def test_a_short_fit_halves_the_neural_operators_spectral_error():
    example, bench = import_module("neural_operator"), import_module("operator_closures")
    example.torch.set_num_threads(1)  # which is quicker at this size, and the same on any machine
    states = example.truth(seed=1, steps=30)
    operator = example.trained(states, seed=1, steps=200)
    online = example.corrected(operator, states, steps=1000)

    true, steps = bench.energies(states)[0], (operator, bench.frozen(operator, online))
    runs = (example.path(step, states[0, :4], 500) for step in steps)
    before, after = (abs(bench.energies(run)[0] - true).sum() / true.sum() for run in runs)
    print(before, after)
    assert after < before / 2


def test_a_driven_system_takes_a_convolution_with_weights_in_single_precision():
    layer = import_module("equinox").nn.Conv1d(1, 1, 3, padding="SAME", key=jax.random.key(0))
    system = lb.DrivenSystem(
        lambda x: 0.2 * jax.vmap(layer)(x) - x,
        observables={"X": lambda x: x.mean(axis=(1, 2))},
        start=lambda rng, members: rng.standard_normal((members, 1, 8), np.float32),
        dt=0.2,
        backend="jax",
    )
    model = lb.correct(system, {"X": 2.0}, samples=1000, seed=1)

    def step(_, x):
        return x + 0.2 * (0.2 * layer(x) - x + model.forcing(x))

    end = jax.lax.fori_loop(0, 200, step, np.zeros((1, 8), np.float32))
    assert float(end.mean()) == pytest.approx(2, rel=0.01)


def test_a_shell_loop_of_ten_months_takes_a_quarter_off_plasims_error(tmp_path):
    before, after = plasim_errors(tmp_path, seed=1, segments=10, days=30, free_days=90)
    print(before, after)
    assert after < 0.75 * before


def test_a_few_years_halve_the_error_of_veros():
    """In a process of its own, since veros switches JAX to double precision."""
    script = """
        from field_closures import Veros, corrected, uncorrected
        case = Veros(years=20)
        state, fit = corrected(case, case.start(1), 10)
        print(case.scored(*uncorrected(case, case.start(1), 10))["error"])
        print(*case.scored(state, fit.forcing).values(), sep="\\n")
    """
    before, after, variability = map(float, run_script(script, cwd=ROOT / "benchmarks/closures"))
    print(before, after, variability)
    assert after < before / 2 and variability > 0.9
