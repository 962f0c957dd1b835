"""Brute-force NumPy versions of the kernels, written from the equations and sharing no code."""

import itertools

import numpy as np
from numpy.polynomial import Legendre
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

GOLDEN = (1 + 5**0.5) / 2
AXES = np.array(
    [np.roll([0, sign, GOLDEN], shift) for shift in range(3) for sign in (1, -1)]
) / np.hypot(1, GOLDEN)


class Twin:
    def __init__(self, circulations, core_radius=0.0, screening=()):
        self.g = np.array(circulations, float)
        self.core = core_radius**2
        self.extra = Legendre([0, *screening])
        self.extra_slope = self.extra.deriv()

    def slope(self, d2):
        return 1 / (2 * np.pi * (d2 + self.core)) + self.extra_slope(1 - d2 / 2)

    def energy(self, x):
        i, j = np.triu_indices(len(self.g), 1)
        d2 = ((x[..., i, :] - x[..., j, :]) ** 2).sum(-1)
        green = -np.log(d2 + self.core) / (4 * np.pi) + self.extra(1 - d2 / 2)
        return green @ (self.g[i] * self.g[j])

    def velocity(self, x):
        d2 = ((x[:, None] - x[None]) ** 2).sum(-1) + np.eye(len(x))
        return np.einsum("j,ij,ijk->ik", self.g, self.slope(d2), np.cross(x[None], x[:, None]))

    def solve(self, x, duration, field=None):
        field = field or self.velocity
        result = solve_ivp(
            lambda _, y: field(y.reshape(-1, 3)).ravel(),
            (0, duration),
            x.ravel(),
            "DOP853",
            rtol=1e-13,
            atol=1e-13,
        )
        return result.y[:, -1].reshape(-1, 3)

    def sweep(self, x, t, reverse):
        """Rodrigues's formula for each pair in lexicographic order, with the tracers last."""
        x = x.copy()
        pairs = list(itertools.combinations(np.argsort(self.g == 0, kind="stable"), 2))
        for i, j in pairs[::-1] if reverse else pairs:
            if self.g[i]:
                turn = (
                    t
                    * self.slope(((x[i] - x[j]) ** 2).sum())
                    * (self.g[i] * x[i] + self.g[j] * x[j])
                )
                x[[i, j]] = Rotation.from_rotvec(turn).apply(x[[i, j]])
        return x

    def step(self, x, dt):
        return self.sweep(self.sweep(x, dt / 2, False), dt / 2, True)

    def fields(self, name):
        if name == "strain":
            return [lambda x, n=n: (x @ n)[:, None] * np.cross(n, x) for n in AXES]
        moves = (self.g != 0)[:, None]
        return [lambda x: moves * np.cross(x, np.cross(x, self.g @ x)) / (4 * np.pi)]

    def drive(self, field, potential, x, h=1e-5):
        """∇·g − g·∇A by central differences on the spheres."""

        def shifted(direction):
            y = x + h * direction
            return y / np.linalg.norm(y, axis=1, keepdims=True)

        def a(y):
            return potential(self.energy(y), self.g @ y)

        divergence = 0.0
        for i in range(len(x)):
            for tangent in np.linalg.svd(x[i][None])[2][1:]:
                e = np.zeros_like(x)
                e[i] = tangent
                divergence += tangent @ (field(shifted(e)) - field(shifted(-e)))[i] / (2 * h)
        return divergence - (a(shifted(field(x))) - a(shifted(-field(x)))) / (2 * h)

    def thermostat_step(self, x, xi, dt, name, potential, epsilon):
        """One step at γ = 0, where there is no noise."""
        fields = self.fields(name)

        def flows(x, xi, order):
            for k in order:
                x = self.solve(x, epsilon * xi[k] * dt / 2, fields[k])
            return x

        order = range(len(fields))
        x = flows(self.sweep(x, dt / 2, False), xi, order)
        xi = xi + epsilon * dt * np.array([self.drive(f, potential, x) for f in fields])
        return self.sweep(flows(x, xi, order[::-1]), dt / 2, True), xi


def moments(circulations, x):
    """H, J2, H^2, J2^2 and H*J2 of states (..., vortex, 3), along a new last axis."""
    h = Twin(circulations).energy(x)
    j2 = ((np.asarray(circulations, float) @ x) ** 2).sum(-1)
    return np.stack([h, j2, h * h, j2 * j2, h * j2], axis=-1)


def deviations(values, expected, expected_error=0.0):
    """Means of values (member, time, observable) minus `expected`, in standard errors."""
    by_member = values.mean(axis=1)
    error = by_member.std(axis=0, ddof=1) / np.sqrt(len(by_member))
    return (by_member.mean(axis=0) - expected) / np.hypot(error, expected_error)
