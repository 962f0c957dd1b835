"""Forced, damped models that the tests of DrivenSystem share."""

import functools
import runpy
from types import SimpleNamespace

import numpy as np

import leastbias as lb
from support import ROOT


def example(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


@functools.cache
def lorenz96_truth(speed=10):
    return example("lorenz96").truth(speed, members=128, duration=60, seed=7)


def shares(states):
    counts = np.histogram(states, np.arange(-30, 40, 0.5))[0]
    return counts / counts.sum()


def divergence(truth, states):
    p, q = shares(truth), np.maximum(shares(states), 1 / np.size(states))
    return np.sum(p[p > 0] * np.log(p[p > 0] / q[p > 0]))


def first(x):
    return x[:, 0]


def linear(a=2.0, b=3.0, unit=1.0, **options):
    """dx/dt = b − ax, in a unit of length."""
    usual = {
        "observables": {"X": first, "X2": lambda x: x[:, 0] ** 2},
        "start": lambda rng, members: unit * rng.standard_normal((members, 1)),
        "dt": 0.2 / a,
    }
    return lb.DrivenSystem(lambda x: unit * b - a * x, **usual | options)


def ring(forces, damping=1.0, backend="jax"):
    """Lorenz 96 on 20 sites, in units that differ eightfold, with each site's two moments."""
    units = np.geomspace(1, 8, 20)

    def tendency(state):
        roll, x = state.__array_namespace__().roll, state / units
        return units * ((roll(x, -1, 1) - roll(x, 2, 1)) * roll(x, 1, 1) - damping * x + forces)

    return lb.DrivenSystem(
        tendency,
        observables={"mean": lambda x: x, "square": lambda x: x * x},
        start=lambda rng, members: units * rng.normal(2, 3, (members, 20)),
        dt=0.02,
        backend=backend,
    )


def true_ring():
    sites = 2 * np.pi * np.arange(20) / 20
    return ring(9 + 2 * np.sin(sites), 1.2 + 0.3 * np.cos(2 * sites))


def spiral(backend="numpy"):
    """Two complex amplitudes under a stepper, with a vector of observables."""
    return lb.DrivenSystem(
        step=lambda z, dt: z + dt * ((1 + 2j) * z - z * abs(z) ** 2 + 0.3 * z[:, ::-1]),
        observables={"power": lambda z: z.real**2 + z.imag**2},
        start=lambda rng, members: rng.normal(size=(members, 2, 2)) @ [1, 1j],
        dt=0.05,
        backend=backend,
    )


def lorenz63(units=1.0, **options):
    def tendency(state):
        x, y, z = (state / units).T
        return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]) * units

    usual = {
        "observables": {"Z": lambda x: (x / units)[:, 2]},
        "gradients": {"Z": lambda x: 0 * x + np.array([0, 0, 1]) / units},
        "start": lambda rng, members: rng.normal([0, 0, 25], 5, (members, 3)) * units,
        "dt": 0.02,
    }
    return lb.DrivenSystem(tendency, **usual | options)


def sirs(**options):
    """Susceptible, infected and recovered shares, which rest at 0.5, 0.1 and 0.4."""

    def tendency(x):
        s, i, r = x.T
        return np.column_stack([0.05 * r - 0.4 * s * i, 0.4 * s * i - 0.2 * i, 0.2 * i - 0.05 * r])

    usual = {
        "observables": {"I": lambda x: x[:, 1]},
        "start": lambda rng, n: rng.dirichlet([8, 1, 1], n),
        "dt": 1.0,
    }
    return lb.DrivenSystem(tendency, **usual | options)
