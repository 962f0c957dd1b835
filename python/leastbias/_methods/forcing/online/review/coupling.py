"""G, the rate at which each multiplier lowers each observable, and the gains that undo it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from leastbias._methods.forcing.online.stored import variable
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError

MOST_COUPLED = 256  # patterns, beyond which only the diagonal of G is kept
_RENEWAL = 0.125  # the weight of a new measurement, which one state alone makes noisy
_RIDGE = 0.01  # combinations of patterns that do less than this are not chased
_POWER_ITERATIONS = 8
_DIRECTIONS = 16  # random ones, from which the diagonal is estimated


class Probe(Protocol):
    """Tries pushes on some states, which it numbers."""

    states: int
    patterns: int
    is_diagonal: bool

    def responses(self, state: int, multipliers: Array) -> tuple[Array, Array]:
        """Return how fast each θ (probe, pattern) lowers the means, and its push's length."""

    def at_random(self, state: int, rng: np.random.Generator) -> Array:
        """Return how fast a push of ±1 spread in each component changes the means."""

    def across_step(self, impulse: Array) -> Array:
        """Return how much a step's push, of θ dt, changes the means at its start and its end."""


@dataclass(frozen=True)
class Coupling:
    matrix: Array = variable("G, or its diagonal in one column", "observable", "coupled")
    lengths: Array = variable("of each pattern's push; for a diagonal, G's first mode", "pattern")
    is_diagonal: bool = variable("whether only the diagonal is kept")

    @classmethod
    def measured(
        cls, probe: Probe, rng: np.random.Generator, earlier: "Coupling | None"
    ) -> "Coupling":
        """Measure it, and blend that into any earlier measurement."""

        def blended(new: Array, name: str) -> Array:
            if not np.isfinite(new).all():
                raise ConvergenceError(
                    "the observables' gradients overflow, so the model is blowing up"
                )
            return new if earlier is None else (1 - _RENEWAL) * vars(earlier)[name] + _RENEWAL * new

        states = range(probe.states)
        if not probe.is_diagonal:
            found = [probe.responses(x, np.eye(probe.patterns)) for x in states]
            rates, lengths = zip(*found, strict=True)
            lengths = np.sqrt(np.mean(np.square(lengths), axis=0))
            return cls(blended(np.mean(rates, 0).T, "matrix"), blended(lengths, "lengths"), False)
        chosen = rng.permutation(max(_DIRECTIONS, probe.states)) % probe.states
        squares = [probe.at_random(state, rng) ** 2 for state in chosen]
        diagonal = blended(np.mean(squares, axis=0)[:, None], "matrix")
        unit = _reciprocal(np.sqrt(diagonal[:, 0]))
        mode = rng.standard_normal(len(unit)) if earlier is None else earlier.lengths
        for _ in range(_POWER_ITERATIONS if earlier is None else 1):
            direction = (unit * mode / (np.linalg.norm(mode) or 1))[None]
            mode = unit * np.mean([probe.responses(x, direction)[0][0] for x in states], axis=0)
        return cls(diagonal, mode, True)

    def gain(self, rates: Array) -> Array:
        """Return the θ for each miss, by which the misses fall at these rates.

        It is G^−½ rates G^−½. Each state has its own G, of which only the mean is known, and
        G⁻¹ × rates could amplify a miss in some state where patterns overlap. This cannot.
        """
        if self.is_diagonal:
            # Observables that overlap would together be pushed too hard, by G's largest eigenvalue.
            overlap = max(1, float(np.linalg.norm(self.lengths)) / 2)
            return rates * _reciprocal(self.matrix[:, 0]) / overlap
        left, basis, right = self._roots
        return left @ (basis.T * rates @ basis) @ right

    def solve(self, rates: Array, misses: Array) -> Array:
        """Return that gain times some misses."""
        if self.is_diagonal:
            return self.gain(rates) * misses
        left, basis, right = self._roots
        return left @ (basis.T @ (rates * (basis @ (right @ misses))))

    def rates(self, multipliers: Array) -> Array:
        return multipliers * self.matrix[:, 0] if self.is_diagonal else multipliers @ self.matrix.T

    @property
    def diagonal(self) -> Array:
        return self.matrix[:, 0] if self.is_diagonal else self.matrix.diagonal()

    def length(self, multipliers: Array, *, are_gradients: bool) -> float:
        """Return about that of the push of some θ."""
        if are_gradients:
            return max(float(multipliers @ self.rates(multipliers)), 0.0) ** 0.5
        return float(np.linalg.norm(self.lengths * multipliers))

    def among(self, means: np.ndarray, *, are_gradients: bool) -> "Coupling":
        """Return the coupling of some means alone."""
        matrix = self.matrix * means[:, None]
        return replace(self, matrix=matrix * means if are_gradients > self.is_diagonal else matrix)

    def _reach(self) -> Array:
        """Return how fast a push of unit length can change each mean."""
        if self.is_diagonal:
            return np.sqrt(self.matrix[:, 0])
        return np.abs(self.matrix * _reciprocal(self.lengths)).max(axis=1)

    def felt(self, shifts: Array) -> Array:
        """Return some sizes of shifts, each raised to what those of the other means cause in it."""
        if not (reach := self._reach()).any():
            return shifts
        usual = np.sqrt(np.mean((shifts[reach > 0] / reach[reach > 0]) ** 2))
        return np.maximum(shifts, usual * reach)

    def has_effect(self) -> np.ndarray:
        """Return a mask of the means on which some pattern acts directly."""
        return np.asarray(self.matrix.any(axis=1))

    def shared_with(self, means: np.ndarray) -> np.ndarray:
        """Return a mask of the means that may share a pattern with some others."""
        return np.asarray(self.matrix[:, self.matrix[means].any(axis=0)].any(axis=1))

    @cached_property
    def _roots(self) -> tuple[Array, Array, Array]:
        """Return the factors of a gain, found in a way that no unit affects."""
        per_length = _reciprocal(self.lengths)
        per_rate = _reciprocal(np.abs(self.matrix * per_length).max(axis=1))
        basis, values, patterns = np.linalg.svd(per_rate[:, None] * self.matrix * per_length, False)
        roots = np.sqrt(values / (values**2 + _RIDGE**2))
        return per_length[:, None] * patterns.T * roots, basis, roots[:, None] * basis.T * per_rate


def _reciprocal(sizes: Array) -> Array:
    """What has no size gets no weight."""
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
