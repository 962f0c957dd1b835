"""G, the rate at which each multiplier lowers each observable, and its inverse."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.driven.online.pushes import MOST_COUPLED, Numbers, Pushes
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError

_RENEWAL = 0.125  # the weight of a new measurement, which one state alone makes noisy
_RIDGE = 0.01  # combinations of patterns that do less than this are not chased
_POWER_ITERATIONS = 8
_ROUNDING = 1e-5  # of single precision, with a margin


@dataclass
class Coupling:
    matrix: Array  # (observable, pattern), or else the diagonal
    sizes: Array  # of each pattern's push; for a diagonal, the vector on which G acts most strongly
    inverse: Array  # (pattern, observable), or else the diagonal

    @classmethod
    def measured(
        cls,
        pushes: Pushes,
        rows: Array,
        numbers: Numbers,
        rng: np.random.Generator,
        earlier: "Coupling | None" = None,
    ) -> "Coupling":
        """Measure at some rows, and blend that into any earlier measurement."""

        def blended(new: Array, name: str) -> Array:
            return (
                new if earlier is None else getattr(earlier, name) * (1 - _RENEWAL) + _RENEWAL * new
            )

        if len(pushes.patterns) <= MOST_COUPLED or pushes.has_own_patterns:
            rates, sizes = pushes.responses(rows, np.eye(len(pushes.patterns)), numbers)
            matrix, sizes = blended(rates.T, "matrix"), blended(sizes, "sizes")
            return cls(matrix, sizes, _inverse(matrix, sizes))
        diagonal = blended(pushes.diagonal(rows, numbers, rng), "matrix")
        unit = _reciprocal(np.sqrt(diagonal))
        # Observables that overlap would together be pushed too hard, by G's largest eigenvalue.
        vector = rng.standard_normal(len(unit)) if earlier is None else earlier.sizes
        rows = rows if pushes.layout.is_timed else rows[-1:]  # one date shows one season's patterns
        for _ in range(_POWER_ITERATIONS if earlier is None else 1):
            vector = vector / (np.linalg.norm(vector) or 1)
            vector = unit * pushes.responses(rows, (unit * vector)[None], numbers)[0][0]
        return cls(diagonal, vector, unit**2 / max(1, float(np.linalg.norm(vector)) / 2))

    def solve(self, rates: Array) -> Array:
        """Return the θ that lowers the observables at some rates."""
        return self.inverse @ rates if self.inverse.ndim == 2 else self.inverse * rates

    def rates(self, multipliers: Array) -> Array:
        return self.matrix @ multipliers if self.matrix.ndim == 2 else self.matrix * multipliers

    def guard(self, gains: Array) -> Array | None:
        """Return what to add to G⁻¹ × gains, if in some state that would amplify a miss.

        Each state has its own G, of which only the mean is known. A gain damps under all of them if
        its symmetric part is positive, which overlapping patterns with unequal gains can spoil.
        """
        matrix = self.matrix
        if matrix.ndim == 1 or len(matrix) != len(matrix.T) or (matrix.diagonal() < 0).any():
            return None
        lengths = np.sqrt(matrix.diagonal())
        per_length = _reciprocal(lengths)
        overlaps = per_length[:, None] * matrix * per_length
        if not np.allclose(overlaps, overlaps.T, atol=_RIDGE):  # the patterns are not gradients
            return None
        values, vectors = np.linalg.eigh(overlaps)
        roots = np.sqrt(np.maximum(values, _RIDGE))
        basis = lengths[:, None] * vectors * roots  # in which G is 1, and a gain is a rate
        gain = basis.T @ (self.inverse * gains) @ basis
        rates, modes = np.linalg.eigh(gain + gain.T)
        if rates[0] >= -_ROUNDING * rates[-1]:
            return None
        # The rates are doubled, so a mode is then damped as fast as it would have grown.
        dual = per_length[:, None] * vectors / roots @ modes
        return dual * np.maximum(-rates, 0) @ dual.T

    def has_effect(self) -> np.ndarray:
        """Return a mask of the observables on which some pattern acts directly."""
        return np.asarray(self.inverse.any(axis=0)) if self.inverse.ndim == 2 else self.inverse != 0


def _reciprocal(sizes: Array) -> Array:
    """What has no size gets no weight."""
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)


def _inverse(matrix: Array, sizes: Array) -> Array:
    """Return the θ of least push for each rate, in a way that no unit affects."""
    if not np.isfinite(matrix).all():
        raise ConvergenceError("the observables' gradients overflow, so the model is blowing up")
    per_size = _reciprocal(sizes)
    per_length = _reciprocal(np.linalg.norm(matrix * per_size, axis=1))
    left, values, right = np.linalg.svd(
        per_length[:, None] * matrix * per_size, full_matrices=False
    )
    return per_size[:, None] * (right.T * (values / (values**2 + _RIDGE**2))) @ left.T * per_length
