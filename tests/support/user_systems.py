"""Small systems that the tests of System share."""

import importlib

import numpy as np
from scipy import integrate

import leastbias as lb


def half_square(x):
    return np.einsum("ij,ij->i", x, x) / 2


def rotation(x):
    return np.column_stack([x[:, 1], -x[:, 0]])


def gaussian(components):
    return lambda rng, members: rng.standard_normal((members, components))


def oscillator(flow=rotation, known=1, **options):
    usual = {
        "integrals": {"H": half_square},
        "gradients": {"H": lambda x: x},
        "prior": gaussian(2),
        "prior_multipliers": known and {"H": known},
        "dt": 0.05,
    }
    return lb.System(flow, **usual | options)


def compiled_oscillator():
    integrals = {"H": lambda x: (x * x).sum(axis=1) / 2}
    return oscillator(lambda x: x[:, ::-1] * np.array([1, -1]), integrals=integrals, backend="jax")


def lorenz96(sites=6):
    return lb.System(
        lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1),
        integrals={"E": half_square},
        prior=gaussian(sites),
    )


def mean_and_error(values):
    """Return the mean of (member, ...), and its standard error from the spread of the members."""
    means = np.asarray(values).reshape(len(values), -1).mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(len(means))


def assert_mean(values, exact, exact_error=0.0):
    mean, error = mean_and_error(values)
    assert abs(mean - exact) < 4 * np.hypot(error, exact_error), f"{mean} ± {error}, not {exact}"


def bond_energy(r):
    return r * r / 2 + r * r * r * r / 4


def fput(masses, backend="numpy", **options):
    """A chain that is fixed at one end, so that its bonds are independent."""
    xp = np if backend == "numpy" else importlib.import_module("jax.numpy")
    grid = np.linspace(-5, 5, 20_001)
    shares = integrate.cumulative_trapezoid(np.exp(-bond_energy(grid)), initial=0)

    def bonds(x):
        return xp.diff(x[:, :masses], axis=1, prepend=0.0)

    def energy(x):
        return (bond_energy(bonds(x)) + x[:, masses:] ** 2 / 2).sum(axis=1)

    def gradient(x):
        r = bonds(x)
        return np.hstack([-np.diff(r + r * r * r, axis=1, append=0), x[:, masses:]])

    def prior(rng, members):
        lengths = np.interp(rng.random((members, masses)), shares / shares[-1], grid)
        return np.hstack([lengths.cumsum(axis=1), rng.standard_normal((members, masses))])

    usual = {"gradient": gradient if xp is np else None, "prior": prior}
    return lb.System.hamiltonian(
        energy, prior_multipliers={"H": 1}, backend=backend, **usual | options
    )


def bond_mean(function, beta):
    def integral(f):
        return integrate.quad(lambda r: f(r) * np.exp(-beta * bond_energy(r)), -9, 9)[0]

    return integral(function) / integral(np.ones_like)


def fput_energy(masses, beta):
    return masses * (bond_mean(bond_energy, beta) + 0.5 / beta)
