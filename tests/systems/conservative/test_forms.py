"""States and priors in the forms that people hold them, and refusals that name their cause."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special

import leastbias as lb
from support.user_systems import (
    assert_mean,
    bond_energy,
    bond_mean,
    fput,
    fput_energy,
    gaussian,
    half_square,
    oscillator,
)


def assert_bonds(states, masses, beta):
    lengths = np.diff(states[:, :masses], axis=1, prepend=0)
    for power in 2, 4:
        assert_mean(lengths**power, bond_mean(lambda r, power=power: r**power, beta))


def test_a_chain_is_corrected_and_its_saved_model_draws_alike(tmp_path):
    system = fput(12)
    model = lb.correct(system, {"H": fput_energy(12, 0.5)}, samples=8192, seed=1)
    assert model.multipliers["H"] == pytest.approx(-0.5, abs=4 * 0.5 / np.sqrt(10 * 8192 / 2))
    draws = model.sample(1500, seed=2)
    assert_bonds(draws, 12, 0.5)
    model.save(tmp_path / "model.nc")
    np.testing.assert_array_equal(
        lb.load(tmp_path / "model.nc", system=system).sample(7, seed=2), draws[:7]
    )


@pytest.mark.parametrize(
    ("masses", "backend"),
    [
        (12, "numpy"),
        *(pytest.param(*c, marks=pytest.mark.validation) for c in [(32, "numpy"), (128, "jax")]),
    ],
)
def test_adapt_finds_a_chains_temperature_at_its_defaults(masses, backend):
    history = lb.adapt(fput(masses, backend), {"H": fput_energy(masses, 0.7)}, updates=39, seed=1)
    assert np.isfinite(history.ensemble_mean).all()
    assert -0.45 < history.multiplier[-1, 0] < -0.15


def test_trajectories_reach_a_density_far_narrower_than_the_prior():
    samples = lb.metropolis(oscillator(), {"H": 1e4}, samples=1024, seed=1)
    assert_mean(samples.H, 1 / (1 + 1e4))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_prior_from_multipliers_and_one_state(unit):
    def energy(x):  # a free molecule, which can drift as a whole
        q, p = x[:, :4] / unit, x[:, 4:]
        return bond_energy(np.diff(q, axis=1) - 3).sum(axis=1) + half_square(p)

    start = np.append(unit * 3 * np.arange(4), np.zeros(4))
    system = lb.System.hamiltonian(energy, prior_multipliers={"H": 2}, start=start)
    draws = system.sample(1000, seed=1)
    assert_mean((np.diff(draws[:, :4], axis=1) / unit - 3) ** 2, bond_mean(np.square, 2))
    assert_mean(draws[:, 4:] ** 2, 0.5)


def test_multipliers_with_no_density_are_refused():
    with pytest.raises(lb.InputError, match="do not settle"):
        lb.System.hamiltonian(half_square, prior_multipliers={"H": -1}, start=[0.0, 0.0])


@pytest.mark.parametrize("backend", ["numpy", "jax"])
@pytest.mark.parametrize("batched", [True, False])
def test_a_complex_matrix_is_a_state(batched, backend, tmp_path):
    system = lb.System.hamiltonian(
        lambda z: (z.real**2 + z.imag**2).sum(axis=(-1, -2)) / 2,
        prior=lambda rng, n: rng.standard_normal((n, 2, 3, 2)) @ [1, 1j],
        prior_multipliers={"H": 1},
        batched=batched,
        backend=backend,
        check=False,
    )
    start = system.sample(2, seed=1)
    run = lb.simulate(system, start, duration=1, keep=[1], path=tmp_path / "run.nc")
    assert run.state.dims == ("member", "time", "component", "component_1", "part")
    np.testing.assert_allclose(
        system.unpack(run.state)[:, -1], np.exp(-1j) * start[:, 1:], atol=1e-8
    )
    xr.testing.assert_equal(
        lb.simulate(system, start[0], duration=1, keep=[1]), run.isel(member=[0])
    )
    with pytest.raises(lb.InputError, match=r"shape \(2, 3\)"):
        lb.simulate(system, start[:, 0, :2], duration=1)


def test_samples_keep_their_shape_if_the_functions_need_it():
    samples = np.random.default_rng(0).standard_normal((600, 2, 3))
    assert lb.System.hamiltonian(lambda x: (x * x).sum(axis=(1, 2)), prior=samples).state_shape == (
        2,
        3,
    )
    assert lb.System.hamiltonian(half_square, prior=samples.swapaxes(1, 2)).state_shape == (2,)


def spins(count, **options):
    def energy(x):
        return -x.reshape(len(x), -1, 3)[..., 2].sum(axis=1)

    def prior(rng, members):
        x = rng.standard_normal((members, count, 3))
        return (x / np.linalg.norm(x, axis=-1, keepdims=True)).reshape(members, -1)

    return lb.System(
        lambda x: np.cross(x.reshape(-1, 3), [0, 0, 1]).reshape(x.shape),
        integrals={"H": energy} | options.pop("integrals", {}),
        **{"prior": prior} | options,
    )


def test_unit_vectors_are_corrected_on_their_spheres():
    system = spins(2, spheres=2)
    model = lb.correct(system, {"H": -2 * (1 / np.tanh(3) - 1 / 3)}, samples=10_000, seed=1)
    assert model.multipliers["H"] == pytest.approx(3, abs=4 / np.sqrt(0.2 * 10_000))
    run = model.simulate(np.tile([0, 0, -1], (128, 2)), duration=30, dt=0.05, epsilon=1, seed=2)
    assert model.check(run.sel(time=slice(15, None))).verdict
    np.testing.assert_allclose(
        np.linalg.norm(run.state.values.reshape(-1, 3), axis=1), 1, atol=1e-14
    )
    with pytest.raises(lb.InputError, match="unit vectors"):
        lb.simulate(system, np.ones(6), duration=1)


def test_listed_lengths_are_recognised_as_spheres():
    lengths = {f"L{k}": lambda x, k=k: half_square(x[:, 3 * k : 3 * k + 3]) for k in range(5)}
    with pytest.warns(UserWarning, match="spheres=5"):
        assert spins(5, integrals=lengths).prior_multipliers == {}


def centred(rng, members):
    x = rng.standard_normal((members, 2, 3))
    return (x - x.mean(axis=2, keepdims=True)).reshape(members, 6)


def in_disc(rng, members):
    x = rng.standard_normal((members, 2))
    return x * np.sqrt(rng.random(members) / half_square(x) / 2)[:, None]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: spins(3), "give spheres=3"),
        (lambda: oscillator(prior=in_disc, known=None), "wall"),
        (lambda: lb.System.hamiltonian(half_square, prior=centred), "centre of mass"),
        (
            lambda: oscillator(
                prior=lambda r, n: r.standard_t(3, (n, 1)) * gaussian(2)(r, n), known=None
            ),
            "another form",
        ),
    ],
)
def test_a_refusal_names_its_own_cause(make, cause):
    with pytest.raises(lb.InputError, match=cause) as refusal:
        make()
    assert "not a function of the integrals" not in str(refusal.value)


def test_an_unchecked_flow_is_not_held_against_the_prior():
    system = oscillator(lambda x: x[:, ::-1] * [1, -1] - 0.3 * x, known=None, check=False)
    assert system.prior_multipliers == pytest.approx({"H": 1}, abs=0.04)


def double_well(backend="numpy", occupied=None, **options):
    def right(x):
        return (1 + x.__array_namespace__().tanh(4 * x[:, 0])) / 2

    return lb.System.hamiltonian(
        lambda x: (x[:, 0] ** 2 - 1) ** 2 + x[:, 1] ** 2 / 2,
        prior_multipliers={"H": 1},
        start=[1.0, 0.0],
        observables={"right": occupied or right},
        backend=backend,
        **{"dt": 0.04} | options,
    )


def verlet(x, dt):
    p = x[:, 1] - 2 * dt * x[:, 0] * (x[:, 0] ** 2 - 1)
    q = x[:, 0] + dt * p
    return np.column_stack([q, p - 2 * dt * q * (q * q - 1)])


@pytest.mark.parametrize("options", [{"backend": "jax"}, {"step": verlet}])
@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(s, marks=pytest.mark.validation) for s in (11, 12, 13))]
)
def test_a_wells_occupancy_gives_the_exact_density(options, seed):
    def mean(function, multiplier=-1.5):
        def weight(q):
            return np.exp(-((q * q - 1) ** 2) - multiplier * special.expit(8 * q))

        return (
            integrate.quad(lambda q: function(q) * weight(q), -4, 4)[0]
            / integrate.quad(weight, -4, 4)[0]
        )

    occupancy = mean(lambda q: special.expit(8 * q))
    model = lb.correct(double_well(**options), {"right": occupancy}, samples=20_000, seed=seed)
    assert model.multipliers["right"] == pytest.approx(-1.5, abs=4 / np.sqrt(0.14 * 20_000 / 2))
    # Every member starts in the well that should be nearly empty.
    run = model.simulate(np.tile([-1.0, 0], (400, 1)), duration=60, seed=seed)
    q, p = np.moveaxis(run.state.values[:, 60:], -1, 0)
    for power in 1, 2:
        assert_mean(q**power, mean(lambda q, power=power: q**power, model.multipliers["right"]))
    assert_mean(p**2, 1)


def test_an_observable_that_only_jumps_is_refused():
    with pytest.raises(lb.InputError, match="smooth it"):
        double_well(occupied=lambda x: 1.0 * (x[:, 0] > 0))


@pytest.mark.parametrize("batched", [True, False])
def test_a_complex_flow_that_loses_digits_is_refused(batched):
    with pytest.raises(lb.InputError, match="float64 numbers, not float32"):
        lb.System(
            lambda z: (1j * z).astype("complex64"),
            integrals={"H": lambda z: (abs(z) ** 2).sum(axis=-1)},
            prior=lambda rng, n: rng.normal(size=(n, 2, 2)) @ [1, 1j],
            batched=batched,
        )


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_the_flow_of_one_shaped_member_gets_its_own_time(backend):
    def paths(**options):
        system = lb.System(
            lambda x: x[..., ::-1] * np.array([1, -1]),
            integrals={"H": lambda x: (x * x).sum(axis=(-1, -2)) / 2},
            prior=lambda rng, n: rng.normal(size=(n, 1, 2)),
            prior_multipliers={"H": 1},
            fields={"along": lambda x: 0 * x + 1},
            **options,
        )
        thermostat = lb.Thermostat({"H": 1})
        start = np.arange(6.0).reshape(3, 1, 2)
        return lb.simulate(
            system, start, thermostat=thermostat, duration=0.2, dt=0.02, seed=1
        ).state

    exact = paths(flows={"along": lambda x, t: x + t}, batched=False, backend=backend)
    np.testing.assert_allclose(exact, paths(), atol=1e-6)
