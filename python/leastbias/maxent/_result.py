"""The result of a fit, and its standard errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from leastbias._support.checks import Array
from leastbias._support.newton import Solution
from leastbias._support.tables import Printed
from leastbias.errors import InputError
from leastbias.maxent import _inputs
from leastbias.maxent._dual import DualPoint, correlation_modes
from leastbias.maxent._pool import Pool
from leastbias.maxent._samples import Samples, Units, blocks
from leastbias.maxent._targets import Targets


@dataclass(frozen=True)
class Presentation:
    """How the user gave the samples, and so how results go back."""

    names: list[Any]
    keyed: bool
    model: Any  # one column, for its shape and dimensions
    kept: np.ndarray | None  # the rows of non-zero prior weight, if not all
    batches: int | None
    pool: Pool | None
    families: np.ndarray | None = None  # of the chains that take turns in the rows


class Fit(Printed):
    """The least-biased weights that `maxent.fit` found.

    What has one value an observable is a dict if the targets had names, else a (K,) array.

    Attributes:
        multipliers: λ, for weights proportional to the prior's times exp(−λ·C).
        weights: (N,) weights that sum to 1.
        means: the reweighted means.
        effective_samples: 1 / Σ weight².
        relative_entropy: of the weights from the prior's, in nats.
        iterations: Newton steps on the whole set of samples.
        strength: the factor that was put on every σ².
        validation: the held-out χ² at each strength; empty without cross-validation.
    """

    def __init__(
        self,
        samples: Samples,
        targets: Targets,
        solution: Solution[DualPoint],
        units: Units,
        layout: Presentation,
        strength: float,
        validation: dict[float, float],
    ) -> None:
        point = solution.point
        self._samples, self._targets, self._point = samples, targets, point
        self._units, self._layout = units, layout
        weights = np.empty(len(samples))
        for block in blocks(len(samples), len(layout.names)):
            np.exp(
                samples.exponents(point.multipliers, block) - point.log_total, out=weights[block]
            )
        weights /= weights.sum()
        self._weights = weights

        self.multipliers = self._named(point.multipliers / units.scale)
        self.weights = self._all_rows(weights, 0.0)
        self.means = self._named(units.restore(point.means))
        self.effective_samples = float(1 / (weights @ weights))
        self.relative_entropy = max(0.0, float(-point.multipliers @ point.means - point.log_total))
        self.iterations = solution.iterations
        self.strength = strength
        self.validation = validation

    def _summary(self) -> tuple[dict[str, Any], str]:
        units = self._units
        columns = {
            "observable": self._layout.names,
            "prior mean": units.restore(self._prior_means),
            "fitted mean": units.restore(self._point.means),
            "multiplier": self._point.multipliers / units.scale,
        }
        return columns, (
            f"Fit with {self.effective_samples:,.1f} effective samples of {len(self.weights):,}, "
            f"and a relative entropy of {self.relative_entropy:.4g}."
        )

    @cached_property
    def log_weights(self) -> Array:
        """(N,) logarithms of the weights, which hold where those underflow."""
        exponents = self._samples.exponents(self._point.multipliers)
        return self._all_rows(exponents - self._point.log_total, -np.inf)

    @property
    def prior_means(self) -> Any:
        """The means before reweighting."""
        return self._named(self._units.restore(self._prior_means))

    @property
    def chi_squared_before(self) -> float | None:
        """Σ (miss / σ)² of the prior, over the targets with a sigma; None if there are none."""
        return self._chi_squared(self._prior_means)

    @property
    def chi_squared_after(self) -> float | None:
        """The same for the reweighted means."""
        return self._chi_squared(self._point.means)

    @cached_property
    def multiplier_errors(self) -> Any:
        """Standard errors of the multipliers, from the finite number of samples."""
        errors = [self._error(self._deviation(row)) for row in self._inverse_hessian]
        return self._named(np.array(errors) / self._units.scale)

    def average(self, values: Any) -> tuple[float, float]:
        """Return the reweighted mean of any quantity.

        Args:
            values: its value for each sample, as (N,).

        Returns:
            The mean, and a standard error that allows for the multipliers having been fitted to the
            same samples.

        Raises:
            InputError: the values do not match the samples.
        """
        column = _inputs.flat_like("values", values, self._layout.model).astype(np.float64)
        for row in np.flatnonzero(~np.isfinite(column) & (self.weights > 0)):
            raise InputError(f"values must be finite, but entry {row} is {column[row]}")
        column[self.weights == 0] = 0
        column = column if self._layout.kept is None else column[self._layout.kept]
        mean = float(self._weights @ column)
        column -= mean
        weighted = self._weights * column
        covariance = self._samples.values @ weighted - self._point.means * weighted.sum()
        return mean, self._error(column - self._deviation(self._inverse_hessian @ covariance))

    def _deviation(self, direction: Array) -> Array:
        return direction @ self._samples.values - direction @ self._point.means

    def _error(self, influence: Array) -> float:
        """Return the standard error of an estimate that each sample moves by weight × influence."""
        terms = self._weights * influence
        if self._layout.pool:
            terms = self._layout.pool.contributions(terms)
        if batches := self._layout.batches:
            terms = np.add.reduceat(terms, np.arange(batches) * len(terms) // batches)
        if (families := self._layout.families) is not None:
            chains = terms.reshape(-1, len(families)).sum(axis=0)
            terms = np.asarray(np.bincount(families, chains), float)
        if len(terms) < 2:
            return np.inf
        return float(np.sqrt(terms @ terms * len(terms) / (len(terms) - 1)))

    def _of_chains(self, families: np.ndarray) -> "Fit":
        """Take the errors from how the chains differ, which counts their failure to mix.

        Chains that set out from one state have the same number in `families`, and count as one.
        """
        self._layout = replace(self._layout, families=families)
        return self

    @cached_property
    def _inverse_hessian(self) -> Array:
        """(K, K), with zeros for the bounds that do not bind."""
        point, targets = self._point, self._targets
        active = (point.multipliers != 0) | (targets.lower == targets.upper)
        eigenvalues, modes, flat = correlation_modes(
            point.hessian * np.outer(active, active), 1e-200
        )
        modes = modes[:, ~flat] * (active & (point.hessian.diagonal() > 0))[:, None]
        return (modes / eigenvalues[~flat]) @ modes.T

    @cached_property
    def _prior_means(self) -> Array:
        return self._samples.moments(np.zeros_like(self._point.means), covariance=False)[1]

    def _chi_squared(self, means: Array) -> float | None:
        return self._targets.chi_squared(means) if self._targets.variance.any() else None

    def _named(self, values: Array) -> Any:
        if self._layout.keyed:
            return dict(zip(self._layout.names, values.tolist(), strict=True))
        return values

    def _all_rows(self, values: Array, missing: float) -> Array:
        if self._layout.kept is None:
            return values
        result = np.full(np.size(self._layout.model), missing)
        result[self._layout.kept] = values
        return result
