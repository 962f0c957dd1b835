"""Five kinds of model are corrected at the defaults, and judged by time loops of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import leastbias as lb

pytestmark = [
    pytest.mark.validation,
    pytest.mark.parametrize("seed", [431, 432, 433]),
]


def assert_met(values, target):
    """Judge values (time, member), to 3 errors or 0.03 standard deviations."""
    values = np.asarray(values, float)
    miss, error = values.mean() - target, values.mean(axis=0).std(ddof=1) / np.sqrt(values.shape[1])
    print(f"miss {miss / values.std():+.4f} ± {error / values.std():.4f} standard deviations")
    assert abs(miss) <= max(3 * error, 0.03 * values.std())


def fitted(system, observed, seed):
    model = lb.correct(system, observed, seed=seed)
    print(model)
    return model


def runge_kutta(field, x, t, dt):
    a = field(x, t)
    b = field(x + dt / 2 * a, t + dt / 2)
    c = field(x + dt / 2 * b, t + dt / 2)
    return x + dt / 6 * (a + 2 * b + 2 * c + field(x + dt * c, t + dt))


def test_a_seasonal_epidemic_stays_positive_and_keeps_its_sum(seed):
    target = 0.07

    def tendency(x, t):
        s, i, r = x.T
        infections = 0.4 * (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * s * i
        return np.column_stack([0.05 * r - infections, infections - 0.2 * i, 0.2 * i - 0.05 * r])

    system = lb.DrivenSystem(
        tendency, observables={"I": lambda x: x[:, 1]}, start=[0.99, 0.01, 0], dt=1, positive=True
    )
    model = fitted(system, {"I": target}, seed)
    path = [np.random.default_rng(seed).dirichlet([8, 1, 1], 4)]
    for day in range(6 * 365):
        push = model.forcing(path[-1], t=day)
        path.append(runge_kutta(lambda x, t, push=push: tendency(x, t) + push, path[-1], day, 1))
    assert np.min(path) > 0 and np.abs(np.sum(path, axis=2) - 1).max() < 1e-12
    assert_met(np.array(path)[-2 * 365 :, :, 1], target)
    run = model.simulate(duration=3650, members=4, seed=seed)
    assert run.state.min() > 0 and abs(run.state.sum("component") - 1).max() < 1e-12


def test_a_double_well_gets_the_tilted_density(seed):
    def step(x, dt, rng):
        return x + dt * (x - x**3) + np.sqrt(0.5 * dt) * rng.normal(size=x.shape)

    grid = np.linspace(-3, 3, 6001)

    def density(tilt):
        weights = np.exp(-4 * (grid**4 / 4 - grid**2 / 2 - tilt * grid))
        return weights / integrate.trapezoid(weights, grid)

    tilt = optimize.brentq(lambda tilt: integrate.trapezoid(grid * density(tilt), grid) - 0.4, 0, 1)
    system = lb.DrivenSystem(step=step, observables={"X": lambda x: x[:, 0]}, start=[1.0], dt=0.02)
    model, rng = fitted(system, {"X": 0.4}, seed), np.random.default_rng(seed)
    x, frames = np.ones((2000, 1)), []
    for k in range(20_000):
        x = step(x, 0.02, rng) + 0.02 * model.forcing(x)
        frames += [x[:, 0]] * (k >= 5000 and k % 50 == 0)
    assert_met(frames, 0.4)
    cumulative = integrate.cumulative_trapezoid(density(tilt), grid, initial=0)
    gap = np.abs(
        np.searchsorted(np.sort(np.ravel(frames)), grid) / np.size(frames) - cumulative
    ).max()
    print(f"largest gap between the distribution functions {gap:.4f}")
    assert gap < 0.015  # what a miss of 0.03 standard deviations moves from one well to the other


def test_a_coupled_map_lattice(seed):
    def lattice(x, steepness=1.9):
        local = 1 - steepness * x * x
        return 0.9 * local + 0.05 * (np.roll(local, 1, 1) + np.roll(local, -1, 1))

    def moments(step):
        x, frames = np.random.default_rng(seed).uniform(-0.5, 0.5, (512, 16)), []
        for _ in range(1500):
            x = step(x)
            frames.append([x.mean(axis=1), (x * x).mean(axis=1)])
        return np.array(frames[500:]).swapaxes(0, 1)

    targets = moments(lambda x: lattice(x, 1.85)).mean(axis=(1, 2))
    observables = {"X": lambda x: x.mean(axis=1), "X2": lambda x: (x * x).mean(axis=1)}
    system = lb.DrivenSystem(
        step=lattice,
        observables=observables,
        start=lambda rng, n: rng.uniform(-0.5, 0.5, (n, 16)),
        dt=1,
    )
    model = fitted(system, dict(zip(observables, targets, strict=True)), seed)
    for values, target in zip(
        moments(lambda x: lattice(x) + model.forcing(x)), targets, strict=True
    ):
        assert_met(values, target)


def scanned(model, step, states, steps, look):
    """Run `step(x, key)` under the model's push and its noise, and look at each frame."""
    dt = model.time_step
    kept = float(np.exp(-model.thermostat().gamma * dt))

    def one(carry, key):
        (x, xi), (own, kick) = carry, jax.random.split(key)
        x = jax.vmap(step)(x, jax.random.split(own, len(x))) + dt * model.forcing(x, xi=xi)
        xi = kept * xi + (1 - kept**2) ** 0.5 * jax.random.normal(kick, x.shape, x.dtype)
        return (x, xi), jax.vmap(look)(x)

    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(one, (states, jnp.zeros_like(states)), keys)[1]


def test_exponaxs_kuramoto_sivashinsky_keeps_its_spatial_mean(seed):
    import exponax  # here, since only `make validate` installs it

    stepper = exponax.stepper.KuramotoSivashinskyConservative(1, 60.0, 96, 0.5)
    draw = exponax.ic.RandomTruncatedFourierSeries(1, cutoff=5)
    start = draw(96, key=jax.random.key(seed)) + 0.25
    system = lb.DrivenSystem(
        step=stepper,
        observables={"U2": lambda u: (u * u).mean()},
        start=start,
        dt=0.5,
        batched=False,
        backend="jax",
    )
    # A lower energy is out of reach: any damping locks this equation into steady cells.
    model = fitted(system, {"U2": 1.9}, seed)
    states = (
        jax.vmap(lambda key: draw(96, key=key))(jax.random.split(jax.random.key(0), 128)) + 0.25
    )
    means, squares = scanned(
        model,
        lambda u, key: stepper(u),
        states,
        4000,
        lambda u: (u.mean(), (u * u).mean()),
    )
    assert np.abs(means - 0.25).max() < 2e-4  # float32's rounding, over all those steps
    assert_met(squares[1000:], 1.9)


def test_an_incompressible_flow_keeps_its_divergence_at_rounding(seed):
    size = 8
    waves = np.array(
        np.meshgrid(np.fft.fftfreq(size, 1 / size), np.arange(size // 2 + 1), indexing="ij")
    )
    squares = (waves**2).sum(axis=0)
    resolved = (np.abs(waves) < size / 3).all(axis=0) & (squares > 0)

    def solenoidal(u, factors=1.0):
        modes = jnp.fft.rfft2(u) * resolved * factors
        return jnp.fft.irfft2(modes - waves * (waves * modes).sum(axis=0) / np.maximum(squares, 1))

    def step(u, dt, key):  # randomly stirred Navier–Stokes flow, with drag
        modes = jnp.fft.rfft2(u)
        vorticity = jnp.fft.irfft2(1j * (waves[0] * modes[1] - waves[1] * modes[0]))
        change = dt * vorticity * jnp.array([u[1], -u[0]]) + dt**0.5 * jax.random.normal(
            key, u.shape
        )
        return solenoidal(u + change, jnp.exp(-dt * (0.5 + 0.2 * squares)))

    def energy(u):
        return (u[0] ** 2).mean()

    def divergence(u):
        return jnp.abs((waves * jnp.fft.rfft2(u)).sum(axis=0)).max() / size**2

    start = np.zeros((2, size, size))
    system = lb.DrivenSystem(
        step=step,
        observables={"E": energy},
        start=start,
        shape=start.shape,
        dt=0.15,
        project=solenoidal,
        batched=False,
        backend="jax",
    )
    target = 0.8 * float(
        lb.simulate(system, system.sample(32, seed=1), duration=40, seed=1).E.mean()
    )
    model = fitted(system, {"E": target}, seed)
    with jax.enable_x64():
        energies, divergences = scanned(
            model,
            lambda u, key: step(u, 0.15, key),
            np.zeros((64, *start.shape)),
            3000,
            lambda u: (energy(u), divergence(u)),
        )
    assert np.max(np.asarray(divergences)) < 1e-12
    assert_met(np.asarray(energies)[200:], target)
