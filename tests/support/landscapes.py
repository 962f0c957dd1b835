"""Densities that are hard to sample, each with an observable whose law is known by quadrature."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

import leastbias as lb

GRID = np.linspace(-40, 40, 160_001)


def system_of(energy, force, start, observable):
    """Return the canonical system of a potential energy, whose derivative is `force`."""
    n = len(start)
    value, slope = observable

    def slopes(x):
        return np.hstack([slope(x[:, :n]), 0 * x[:, n:]])

    return lb.System.hamiltonian(
        lambda x: energy(x[:, :n]) + (x[:, n:] ** 2).sum(axis=1) / 2,
        gradient=lambda x: np.hstack([force(x[:, :n]), x[:, n:]]),
        prior_multipliers={"H": 1},
        start=np.concatenate([start, np.zeros(n)]),
        observables={"q": lambda x: value(x[:, :n])},
        gradients={"q": slopes},
    )


def along(direction):
    return lambda q: q @ direction, lambda q: direction + 0 * q


def multiplier(energies, values, target):
    return brentq(lambda m: softmax(-energies - m * values) @ values - target, -8, 8)


def wells(barrier, tilt, side, size=1, wells=1, turned=False):
    """The first `wells` of `size` coordinates have double wells, and the rest are harmonic."""
    turn = np.eye(size)
    if turned:
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    double = np.arange(size) < wells

    def well(y):
        return barrier * (y * y - 1) ** 2 + tilt * y

    def energy(q):
        y = q @ turn
        return np.where(double, well(y), y * y / 2).sum(axis=1)

    def force(q):
        y = q @ turn
        return np.where(double, 4 * barrier * y * (y * y - 1) + tilt, y) @ turn.T

    system = system_of(energy, force, turn @ (side * double), along(turn[:, 0]))
    return system, 0.5, multiplier(well(GRID), GRID, 0.5)


def unlike_wells(narrow, size, side):
    """Two Gaussians of equal weight, of which one is narrower in every direction."""
    centres, widths = np.outer([-4, 4], np.eye(size)[0]), np.array([1, narrow])

    def logs(q):
        return -((q[:, None] - centres) ** 2).sum(axis=2) / widths**2 / 2 - size * np.log(widths)

    def force(q):
        pulls = (q[:, None] - centres) / widths[:, None] ** 2
        return (softmax(logs(q), axis=1)[..., None] * pulls).sum(axis=1)

    first = along(np.eye(size)[0])
    system = system_of(lambda q: -np.logaddexp(*logs(q).T), force, centres[side], first)
    line = np.logaddexp(*(-((GRID[:, None] - [-4, 4]) ** 2) / widths**2 / 2 - np.log(widths)).T)
    return system, 2.0, multiplier(-line, GRID, 2.0)


def funnel(spread, size, target=-1.0):
    """Neal's: the first coordinate is Gaussian, and is the log of the others' variance."""

    def energy(q):
        v, squares = q[:, 0], (q[:, 1:] ** 2).sum(axis=1)
        return v**2 / spread**2 / 2 + (squares * np.exp(-v) + (size - 1) * v) / 2

    def force(q):
        v, squares = q[:, :1], (q[:, 1:] ** 2).sum(axis=1, keepdims=True)
        first = v / spread**2 + (size - 1 - squares * np.exp(-v)) / 2
        return np.hstack([first, q[:, 1:] * np.exp(-v)])

    system = system_of(energy, force, np.full(size, 0.5), along(np.eye(size)[0]))
    return system, target, -target / spread**2


def heavy_tail(freedom):
    """Student's t, with an observable that feels its tail."""

    def energy(q):
        return (freedom + 1) / 2 * np.log1p(q[:, 0] ** 2 / freedom)

    observable = lambda q: np.log1p(q[:, 0] ** 2), lambda q: 2 * q / (1 + q * q)
    system = system_of(energy, lambda q: (freedom + 1) * q / (freedom + q * q), [0.0], observable)
    q = np.sinh(GRID)[:, None]
    energies, values = energy(q) - np.log(np.cosh(GRID)), observable[0](q)
    target = 0.9 * softmax(-energies) @ values
    return system, target, multiplier(energies, values, target)


def valley(width):
    """Rosenbrock's: the second coordinate follows the square of the first, which is Gaussian."""

    def force(q):
        miss = (q[:, 1] - q[:, 0] ** 2) / width**2
        return np.column_stack([q[:, 0] - 2 * q[:, 0] * miss, miss])

    def energy(q):
        return q[:, 0] ** 2 / 2 + (q[:, 1] - q[:, 0] ** 2) ** 2 / width**2 / 2

    return system_of(energy, force, [0.0, 0.0], along(np.eye(2)[0])), 0.5, -0.5
