"""What the observations add to the dual function."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from leastbias._support.checks import Array


@dataclass(frozen=True)
class Targets:
    """Standardised bounds on K means, with the variance of each one's error (0: none).

    Their term of the dual is Σ λ·(upper if λ > 0 else lower) + log ⟨exp(−λ·error)⟩.
    """

    lower: Array
    upper: Array
    variance: Array
    resolution: Array
    laplace: bool

    def columns(self, index: Any) -> Self:
        fields = ("lower", "upper", "variance", "resolution")
        return replace(self, **{name: getattr(self, name)[index] for name in fields})

    def only(self, mask: np.ndarray) -> Self:
        """Return these targets with all but those in `mask` left free."""
        lower, upper = np.where(mask, self.lower, -np.inf), np.where(mask, self.upper, np.inf)
        return replace(self, lower=lower, upper=upper)

    def loosened(self, strength: float) -> Self:
        return replace(self, variance=self.variance * strength)

    def nearest(self, means: Array) -> Array:
        return np.minimum(np.maximum(means, self.lower), self.upper)

    def in_force(self, multipliers: Array, means: Array) -> Array:
        """Return the bound that each multiplier presses on; at zero, the nearest allowed mean."""
        otherwise = np.where(multipliers < 0, self.lower, self.nearest(means))
        return np.where(multipliers > 0, self.upper, otherwise)

    def errors(self, multipliers: Array) -> tuple[float, Array, Array]:
        """Return log ⟨exp(−λ·error)⟩ with its (K,) first and second derivatives."""
        pull = self.variance * multipliers
        half = pull * multipliers / 2
        if not self.laplace:
            return half.sum(), pull, self.variance
        return (
            -np.log1p(-half).sum(),
            pull / (1 - half),
            self.variance * (1 + half) / (1 - half) ** 2,
        )

    def room(self, multipliers: Array, step: Array) -> float:
        """Return how many steps keep clear of the poles of Laplace errors, at σ|λ| = √2."""
        if not self.laplace:
            return np.inf
        sigma = np.sqrt(self.variance)
        rate = (sigma * np.abs(step) / (np.sqrt(2) - sigma * np.sign(step) * multipliers)).max()
        return float(0.99 / rate) if rate > 0 else np.inf

    def admit(self, multipliers: Array) -> Array:
        """Return `multipliers` with zeros in place of those at which the dual is infinite."""
        barred = np.isinf(np.where(multipliers > 0, self.upper, self.lower))
        if self.laplace:
            barred |= self.variance * multipliers**2 >= 2
        return np.where(barred, 0.0, multipliers)

    def chi_squared(self, means: Array) -> float:
        """Return Σ (miss / σ)² over the targets that have an error."""
        soft = self.variance > 0
        return float(((means - self.nearest(means))[soft] ** 2 / self.variance[soft]).sum())
