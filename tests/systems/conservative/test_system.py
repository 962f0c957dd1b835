"""A user's System in every workflow, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import leastbias as lb
from leastbias._methods.conservative.samplers.random_walk import walk
from leastbias._methods.functions.calculus import runge_kutta
from leastbias._methods.functions.noise import Noise
from leastbias._methods.interfaces import StepOptions
from leastbias._observables.definitions import ObservableSet
from leastbias._observables.potential import Potential, Slopes
from support.user_systems import assert_mean, gaussian, half_square, lorenz96, oscillator, rotation

SQUEEZE = {"squeeze": lambda x: np.tanh(x) * [0, 1], "push": lambda x: x * 0 + [1, 0]}


@pytest.fixture(scope="module")
def system():
    return oscillator(observables={"tail": lambda H: np.tanh(H)})


@pytest.fixture(scope="module")
def model(system):
    return lb.correct(system, {"H": 1.6}, samples=20_000, seed=1)


def late(run, name="H"):
    return run[name].to_numpy()[:, run.sizes["time"] // 2 :]


def test_correct_finds_the_temperature(model):
    # λ + 1 = 1/⟨H⟩, and its error is that of a mean of exponential variables.
    assert abs(model.multipliers["H"] + 1 - 1 / 1.6) < 4 / 1.6 / np.sqrt(20_000)
    run = model.simulate(duration=20, members=1024, seed=2)
    assert (model.check(run)["deviation"].abs() < 4).all()
    assert run["state"].dims == ("member", "time", "component")


@pytest.mark.parametrize(
    "thermostat", [lb.Thermostat({"H": 1}, epsilon=1), lb.Langevin({"H": 1}, diffusion=0.5)]
)
@pytest.mark.parametrize("fields", [None, SQUEEZE])
def test_thermostats_add_the_prior_and_arrive_from_afar(thermostat, fields):
    run = lb.simulate(
        oscillator(fields=fields),
        np.full((600, 2), 1.5),
        duration=30,
        thermostat=thermostat,
        seed=3,
    )
    assert_mean(late(run), 0.5)
    assert_mean(late(run) ** 2, 0.5)


@pytest.mark.parametrize("name", ["tail", "tanh(H)"])
def test_any_function_of_the_integrals(system, name):
    def moment(power):
        return integrate.quad(lambda h: h**power * np.exp(-h + 2 * np.tanh(h)), 0, 60)[0]

    samples = lb.metropolis(system, {name: -2}, samples=4096, seed=1)
    assert_mean(samples["H"], moment(1) / moment(0))
    thermostat = lb.Thermostat({name: -2}, epsilon=1)
    run = lb.simulate(system, samples["state"][:, 0], duration=15, thermostat=thermostat, seed=2)
    assert_mean(late(run), moment(1) / moment(0))
    assert lb.observe(run, [name], system=system)[name] == pytest.approx(np.tanh(run["H"]).mean())


def test_hamiltonian_from_energy_or_gradient_or_both():
    def energy(x):
        return x[:, 1] ** 2 / 2 + x[:, 0] ** 4 / 4

    def gradient(x):
        return np.column_stack([x[:, 0] ** 3, x[:, 1]])

    def prior(rng, n):
        q = stats.gennorm.rvs(4, scale=4**0.25, size=n, random_state=rng)
        return np.column_stack([q, rng.standard_normal(n)])

    exact = integrate.solve_ivp(
        lambda t, y: [y[1], -(y[0] ** 3)], (0, 2), [1, 0.5], rtol=1e-11, atol=1e-11
    ).y[:, -1]
    both = {"energy": energy, "gradient": gradient}
    for parts in {"energy": energy}, {"gradient": gradient}, both:
        system = lb.System.hamiltonian(**parts, prior=prior)
        run = lb.simulate(system, [1, 0.5], duration=2)
        np.testing.assert_allclose(run["state"][0, -1], exact, atol=1e-7)
        np.testing.assert_allclose(run["H"], 0.375, atol=1e-8)
        assert system.prior_multipliers == pytest.approx({"H": 1}, abs=0.04)


def test_a_stepper_may_work_in_place_and_is_called_once_a_step():
    lengths = []

    def verlet(x, dt):
        lengths.append(dt)
        x[:, 1] -= dt / 2 * x[:, 0]
        x[:, 0] += dt * x[:, 1]
        x[:, 1] -= dt / 2 * x[:, 0]
        return x

    system, start = oscillator(None, step=verlet), np.array([[1.0, 0.0]])
    lengths.clear()
    idle = lb.Thermostat({}, epsilon=0)
    run = lb.simulate(system, start, duration=1, dt=0.1, thermostat=idle)
    assert lengths == [0.1] * 10
    for _ in range(10):
        start = verlet(start, 0.1)
    np.testing.assert_array_equal(run["state"][:, -1], start)


def test_a_prior_of_samples_is_described_and_then_kept():
    rng = np.random.default_rng(1)
    x = 2 * rng.standard_normal((60_000, 2))
    system = oscillator(
        prior=x[rng.random(len(x)) < np.exp(-0.1 * half_square(x) ** 2)], known=None
    )
    found = system.prior_multipliers
    assert found == pytest.approx({"H": 0.25, "H^2": 0.1}, rel=0.25)

    def moment(power):
        return integrate.quad(
            lambda h: h**power * np.exp(-found["H"] * h - found["H^2"] * h * h), 0, 40
        )[0]

    assert_mean(half_square(system.sample(8000, seed=1)), moment(1) / moment(0))


def test_draws_follow_the_multipliers_of_few_samples_rather_than_the_samples():
    system = oscillator(prior=gaussian(2)(np.random.default_rng(2), 300), known=None)
    draws = system.sample(20_000, seed=1)
    assert_mean(half_square(draws), 1 / system.prior_multipliers["H"])
    assert_mean(draws[:, 0], 0)


def test_a_flat_prior_on_angles():
    system = lb.System(
        lambda x: np.sin(x[:, ::-1]) * [1, -1],
        integrals={"H": lambda x: -np.cos(x).sum(axis=1)},
        prior=lambda rng, n: rng.uniform(-np.pi, np.pi, (n, 2)),
        periods=2 * np.pi,
        dt=0.05,
    )
    assert system.prior_multipliers == {}
    thermostat = lb.Thermostat({"H": -1.5})
    run = lb.simulate(
        system, system.sample(500, seed=1), duration=30, thermostat=thermostat, seed=1
    )
    assert_mean(late(run), 2 * special.i1(1.5) / special.i0(1.5))
    assert 0 <= run["state"].min() < run["state"].max() <= 2 * np.pi


def two_oscillators(**options):
    """On a sphere of constant E, the share of E in the first oscillator is uniform."""
    return lb.System(
        lambda x: x[:, [1, 0, 3, 2]] * [1, -1, 2**0.5, -(2**0.5)],
        integrals={"E": half_square, "A": lambda x: half_square(x[:, :2])},
        gradients={"E": lambda x: x, "A": lambda x: x * [1, 1, 0, 0]},
        dt=0.05,
        **{"prior": gaussian(4), "prior_multipliers": {"E": 1}} | options,
    )


def on_shell(rng, members):
    x = rng.standard_normal((members, 4))
    return x / np.sqrt(half_square(x))[:, None]


@pytest.mark.parametrize(
    "options", [{"conserve": "E"}, {"prior": on_shell, "prior_multipliers": None}]
)
def test_an_integral_is_kept_exact_while_another_is_corrected(options):
    system, exact = two_oscillators(**options), 1 / 3 - 1 / np.expm1(3)
    start, thermostat = np.ones((300, 4)) / 2**0.5, lb.Thermostat({"A": 3}, epsilon=1.5)
    run = lb.simulate(system, start, duration=26, thermostat=thermostat, seed=1)
    np.testing.assert_allclose(run["E"], 1, rtol=1e-11)
    assert_mean(late(run, "A"), exact)
    samples = lb.metropolis(system, {"A": 3}, samples=1024, seed=1)
    # Metropolis samples the whole density, whatever runs conserve.
    assert_mean(samples["A"], 1 / 4 if "conserve" in options else exact)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_fields_that_keep_integrals_have_no_divergence_and_span_the_level_set(count):
    integrals = {f"I{k}": lambda x, k=k: half_square(x[:, 2 * k : 2 * k + 2]) for k in range(4)}
    system = lb.System(
        lambda x: rotation(x.reshape(-1, 2)).reshape(-1, 8),
        integrals=integrals,
        gradients={f"I{k}": lambda x, k=k: x * (np.arange(8) // 2 == k) for k in range(4)},
        prior=gaussian(8)(np.random.default_rng(0), 1024),
        prior_multipliers=dict.fromkeys(integrals, 1),
        conserve=list(integrals)[:count],
    )
    x, unit, fields = np.tile(np.sin(np.arange(1.0, 9)), (8, 1)), np.eye(8), system.fields
    vectors = fields.vector(unit, x)
    assert np.linalg.matrix_rank(vectors, 1e-9) == 8 - count
    np.testing.assert_allclose((vectors * x).reshape(8, 4, 2).sum(axis=2)[:, :count], 0, atol=1e-12)
    np.testing.assert_allclose(fields.components(x, unit), vectors.T, atol=1e-12)
    changes = [(fields.vector(unit, x + 1e-4 * e) - vectors) @ e for e in unit]
    np.testing.assert_allclose(np.sum(changes, axis=0) / 1e-4, 0, atol=1e-3)


@pytest.mark.parametrize("flows", [None, {"swell": lambda x, t: x * np.exp(t)[:, None]}])
def test_a_walk_along_given_fields_counts_their_jacobian(flows):
    system = oscillator(fields={"swell": lambda x: x}, flows=flows)
    start, potential = system.sample(2000, seed=1), system.potential({"H": 1})
    noise = Noise(1, 0, len(start))
    end = walk(start, system.fields, system.prior, potential, source=None, sweeps=60, noise=noise)
    assert_mean(half_square(end), 0.5)


def test_a_friction_as_quick_as_the_step_does_not_heat_the_system(system):
    thermostat = lb.Thermostat({"H": 1}, epsilon=2, gamma=40)
    starts = system.sample(1000, seed=1)
    run = lb.simulate(system, starts, duration=40, dt=0.05, thermostat=thermostat, seed=2)
    assert_mean(run["H"].sel(time=slice(25, None)), 0.5)


def test_adapt_takes_the_systems_own_step():
    history = lb.adapt(oscillator(dt=0.03), {"H": 0.9}, updates=2, steps=10, seed=1)
    np.testing.assert_allclose(history.time, [0.3, 0.6])


def test_adapt_finds_the_temperature(system):
    history = lb.adapt(system, {"H": 0.5}, updates=60, members=400, steps=20, dt=0.05, seed=1)
    assert history["multiplier"][-1, 0] == pytest.approx(1, abs=4 * 2 / np.sqrt(400 * 20))


def test_observe_needs_no_system_and_takes_another_ones_integrals(system):
    large = lorenz96()
    start = large.sample(50, seed=1)
    run = lb.simulate(large, start, duration=0, keep=[1, 3, 4])
    assert lb.observe(run) == pytest.approx({"E": half_square(start).mean()})
    assert lb.observe(run, ["E^2"], system=large)["E^2"] == pytest.approx(
        np.mean(half_square(start) ** 2)
    )
    part = lb.observe(run, ["H"], system=system, components=[3, 4])
    assert part["H"] == pytest.approx(half_square(start[:, 3:5]).mean())
    with pytest.raises(lb.InputError, match="component 2 is not stored"):
        lb.observe(run, ["H"], system=system, components=[2, 3])
    with pytest.raises(lb.InputError, match="system="):
        lb.observe(run, components=[3, 4])


def test_statistics_take_a_run(system):
    run = lb.simulate(system, system.sample(4, seed=1), duration=3)
    correlation = lb.stats.autocorrelation(run)
    np.testing.assert_allclose(correlation, np.cos(correlation["lag"]), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"conserve": "E"}])
def test_resume_is_bit_for_bit(options, tmp_path):
    system, path = two_oscillators(**options), tmp_path / "run.nc"
    start = system.sample(5, seed=1)
    common = {"thermostat": lb.Thermostat({"A^2": 1}), "save_every": 0.25, "seed": 4}
    whole = lb.simulate(system, start, duration=2, **common)
    lb.simulate(system, start, duration=0.85, path=path, **common)
    with pytest.raises(lb.InputError, match="system="):
        lb.resume(path, duration=2)
    xr.testing.assert_equal(lb.resume(path, duration=2, system=two_oscillators(**options)), whole)
    xr.testing.assert_equal(lb.load(path), whole)
    alone = lb.simulate(system, start[0], duration=2, **common)
    xr.testing.assert_equal(alone, whole.isel(member=[0]))


def test_a_saved_model_needs_its_own_system(system, model, tmp_path):
    model.save(tmp_path / "model.nc")
    assert lb.load(tmp_path / "model.nc", system=system).multipliers == model.multipliers
    backward = oscillator(lambda x: -rotation(x), observables=system.vocabulary.functions)
    with pytest.raises(lb.InputError, match="another system"):
        lb.load(tmp_path / "model.nc", system=backward)


def test_adapt_resumes_bit_for_bit(system, tmp_path):
    common = {"members": 50, "steps": 10, "dt": 0.05, "seed": 1}
    whole = lb.adapt(system, {"H": 0.8}, updates=6, **common)
    lb.adapt(system, {"H": 0.8}, updates=3, path=tmp_path / "run.nc", **common)
    xr.testing.assert_equal(lb.resume(tmp_path / "run.nc", duration=3, system=system), whole)


def mean_energy(system, multiplier, seed):
    start, thermostat = system.sample(500, seed=seed), lb.Thermostat({"H": multiplier}, epsilon=1)
    run = lb.simulate(system, start, duration=10, thermostat=thermostat, seed=seed)
    return float(run["H"][:, -1].mean())


def test_a_sweep_takes_a_system_and_knows_it_again(system, tmp_path):
    stored = []
    options = {"out": tmp_path, "settings": {"system": system}, "executor": "serial"}
    for _ in range(2):
        result = lb.sweep(
            mean_energy,
            {"multiplier": [1, 3]},
            progress=lambda _, old: stored.append(old),
            **options,
        )
    assert stored == [False, False, True, True]
    np.testing.assert_allclose(result["value"], [1 / 2, 1 / 4], rtol=4 / np.sqrt(500))


def test_a_system_of_module_functions_goes_to_other_processes():
    samples = gaussian(2)(np.random.default_rng(0), 512)
    system = lb.System.hamiltonian(half_square, prior=samples)
    copy = pickle.loads(pickle.dumps(system))
    np.testing.assert_array_equal(copy.sample(3, seed=1), system.sample(3, seed=1))


@given(st.integers(0, 2100), st.integers(1, 40), st.integers(0, 2**63 - 1), st.integers(0, 2**40))
def test_a_slice_of_the_members_steps_and_walks_as_in_the_whole(system, first, size, seed, step):
    stepper = system.stepper(StepOptions(0.1, seed, lb.Thermostat({"H^2": 1})), 1)
    whole = stepper.start(system.draw_prior(2200, seed))
    np.testing.assert_array_equal(system.draw_prior(size, seed), whole["state"][:size])

    def moved(rows):
        carried = {name: values[rows] for name, values in whole.items()}
        where = {"first_member": rows.start}
        frames = stepper.advance(carried, step=step, frames=1, steps_per_frame=2, **where)
        potential = system.potential({"H": 1})
        return system.walk(frames["state"][:, 0], potential, sweeps=1, seed=seed, **where)

    part = slice(first, first + size)
    np.testing.assert_array_equal(moved(part), moved(slice(0, 2200))[part])


def test_kicks_are_normal_and_independent():
    kicks = np.hstack([Noise(seed, 0, 20_000).kicks(k, 3) for seed in (1, 2) for k in (0, 1)])
    assert stats.kstest(kicks.ravel(), "norm").pvalue > 1e-4
    both = np.hstack([kicks[1:], kicks[:-1]])
    assert np.abs(np.cov(both.T) - np.eye(24)).max() < 4.5 * np.sqrt(2 / len(both))


@given(st.floats(-1, 1), st.sampled_from("CF"))
def test_a_runge_kutta_step_of_a_linear_field_is_its_taylor_polynomial(dt, order):
    rng = np.random.default_rng(1)
    matrix, states = rng.normal(size=(3, 3)), np.array(rng.normal(size=(5, 3)), order=order)
    reused = np.empty((5, 3), order=order)

    def field(x):
        return np.matmul(x, matrix, out=reused)

    terms = [np.linalg.matrix_power(dt * matrix, k) / math.factorial(k) for k in range(5)]
    np.testing.assert_allclose(runge_kutta(field, states, dt), states @ sum(terms), atol=1e-13)
    with pytest.raises(lb.InputError, match="a rate for each component"):
        runge_kutta(lambda x: x[:, :2], states, dt)


@given(st.dictionaries(st.sampled_from(["H", "Jx", "H^3", "H*Jx^2", "sin(H)"]), st.floats(-2, 2)))
def test_slopes_are_those_of_the_potentials_value(multipliers):
    potential = Potential(ObservableSet(["H", "Jx"]), multipliers)
    values = {"H": np.array([0.3, -2]), "Jx": np.array([1.5, 0.1])}
    slopes = Slopes(potential, ignored=())
    found = slopes({name: values[name] for name in slopes.needs}, -0.5)
    for name, row in zip(values, potential.slopes(values), strict=True):
        complex_step = values | {name: values[name] + 1e-20j}
        exact = sum(m * o.function(complex_step) for m, o in potential.terms) + 0j * row
        np.testing.assert_allclose(row, exact.imag / 1e-20, atol=1e-8)
        np.testing.assert_allclose(found.get(name, 0) + 0 * row, -0.5 * row, atol=1e-12)
