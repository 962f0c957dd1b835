"""The space of states, with the first integrals on it."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._methods.functions.user_function import UserFunction, differences
from leastbias._support.arrays import Cache, namespace, repeat_while
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError

_NEWTON_STEPS = 12


class Space:
    """`draws` (sample, component) of the prior set the scales. A period of 0 means none."""

    def __init__(
        self,
        integrals: Mapping[str, UserFunction],
        gradients: Mapping[str, UserFunction],
        draws: Array,
        periods: Array,
        spheres: int = 0,
    ) -> None:
        self.spheres, self._cache = spheres, Cache()
        self.integrals, self.gradients, self.periods = integrals, gradients, periods
        self.size = draws.shape[1]
        self.centre, spread = draws.mean(axis=0), draws.std(axis=0)
        self.fixed = spread <= 1e-12 * np.abs(self.centre)
        self.spread = np.where(self.fixed, spread.max(), spread)
        self._has_angles = bool(periods.any())
        values = self.values(draws)
        # How much each integral changes across the prior, or would if it were not constant there.
        across = np.random.default_rng(0).standard_normal(draws.shape) * self.spread
        self.scales: dict[str, float] = {}
        self.constant: list[str] = []
        for name, function in integrals.items():
            slope = float(np.median(np.abs(calculus.derivative(function, draws, across))))
            self.scales[name] = max(slope, float(values[name].std())) or 1.0
            if values[name].std() < 1e-7 * slope:
                self.constant.append(name)

    def values(self, states: Array, names: Iterable[str] | None = None) -> dict[str, Array]:
        """Return some integrals, or all, of states (member, component)."""
        return {k: self.integrals[k](states) for k in (self.integrals if names is None else names)}

    def gradient(self, name: str, states: Array) -> Array:
        if name in self.gradients:
            return self.gradients[name](states)
        return differences(self.integrals[name], self.spread, states, self._cache)

    def wrap(self, states: Array) -> Array:
        """Return the states with their angles in [0, period), and back on their spheres."""
        if self._has_angles:
            angles = self.periods > 0
            turned = states % np.where(angles, self.periods, 1)
            return namespace(states).where(angles, turned, states)
        return normalised(states) if self.spheres else states

    def levels(self, states: Array, names: Sequence[str]) -> Array:
        """Return some integrals as an array (member, name)."""
        return namespace(states).stack([self.integrals[name](states) for name in names], axis=1)

    def project(self, states: Array, names: Sequence[str], levels: Array) -> Array:
        """Return the nearby states at which some integrals have the `levels` (member, name)."""
        xp = namespace(states)
        tolerance = 1e-13 * (xp.abs(levels) + np.array([self.scales[name] for name in names]))
        normals = xp.stack([self.gradient(name, states) for name in names], axis=1)
        directions = normals * np.where(self.fixed, 0, self.spread**2)
        gram = calculus.dot(normals[:, :, None], directions[:, None])
        with np.errstate(divide="ignore"):
            inverse = xp.nan_to_num(1 / gram) if len(names) == 1 else _inverse(gram)

        def missed(states: Array) -> Array:
            # A member stops on its own, so that its path does not depend on the others.
            miss = self.levels(states, names) - levels
            return xp.where((xp.abs(miss) <= tolerance).all(axis=1, keepdims=True), 0.0, miss)

        def newton(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            pull = calculus.dot(inverse, carry[1][:, None])
            moved = carry[0] - xp.einsum("mc,mci->mi", pull, directions)
            return moved, missed(moved), carry[2] + 1

        return repeat_while(
            lambda carry: carry[1].any() & (carry[2] < _NEWTON_STEPS),
            newton,
            (states, missed(states), 0),
        )[0]

    def require_levels(self, states: Array, names: Sequence[str], levels: Array) -> None:
        miss = np.abs(self.levels(states, names) - levels) / [self.scales[k] for k in names]
        if not (miss < 1e-8).all():
            name = names[np.argwhere(~(miss < 1e-8))[0, 1]]
            raise ConvergenceError(f"could not keep {name} exact; try a smaller dt or epsilon")


def _inverse(gram: Array) -> Array:
    """Invert (member, c, c), with a ridge for the places where two gradients are parallel."""
    ridged = gram + np.eye(gram.shape[1]) * (1e-12 * gram + 1e-150)
    return namespace(gram).linalg.inv(ridged)


def normalised(states: Array) -> Array:
    """Return states whose components, three at a time, have unit length."""
    vectors = states.reshape(len(states), -1, 3)
    lengths = namespace(states).sqrt(calculus.dot(vectors, vectors))
    return (vectors / lengths[..., None]).reshape(states.shape)
