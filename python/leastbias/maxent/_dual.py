"""Newton's method on the dual function, with an active set for bounds."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leastbias._support import newton
from leastbias._support.checks import Array
from leastbias.maxent._samples import Samples
from leastbias.maxent._targets import Targets

TOLERANCE = 1e-9  # of each mean, in standard deviations
_PATIENCE = 30  # iterations after which the targets come under suspicion
_THINNING = 17  # a prime, so as not to fall in step with an ensemble's layout
_THINNED_LEAST = 1500
_FLAT = 1e-13  # eigenvalues of a correlation matrix below this share of the largest are rounding


@dataclass
class DualPoint:
    """The dual function at standardised `multipliers`."""

    multipliers: Array
    log_total: float
    means: Array
    value: float
    noise: float
    gradient: Array  # at a kink, the subgradient nearest to zero
    pull: Array  # the errors' part of the gradient
    hessian: Array  # empty unless asked for

    @cached_property
    def spread(self) -> Array:
        return np.sqrt(np.maximum(self.hessian.diagonal(), 0))


def _evaluate(
    samples: Samples, targets: Targets, multipliers: Array, curved: bool = True
) -> DualPoint:
    log_total, means, covariance = samples.moments(multipliers, covariance=curved)
    bounds = targets.in_force(multipliers, means)
    penalty, pull, curvature = targets.errors(multipliers)
    value = log_total + float(multipliers @ bounds) + penalty
    noise = 1e-14 * (10 + abs(log_total) + np.abs(multipliers) @ (1 + np.abs(bounds)))
    hessian = np.empty(0) if covariance is None else covariance + np.diag(curvature)
    return DualPoint(
        multipliers, log_total, means, value, noise, bounds - means + pull, pull, hessian
    )


def correlation_modes(hessian: Array, floor: float | Array) -> tuple[Array, Array, np.ndarray]:
    """Return eigenvalues, modes V with VᵀHV diagonal, and which of them are flat to rounding."""
    scale = 1 / np.sqrt(np.maximum(hessian.diagonal(), 0) + floor)
    eigenvalues, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    return eigenvalues, vectors * scale[:, None], eigenvalues <= _FLAT * max(eigenvalues[-1], 1)


def _model_step(hessian: Array, gradient: Array, damping: Array, negligible: Array) -> Array:
    """Minimise the quadratic model, leaving alone what duplicate columns leave undetermined."""
    eigenvalues, modes, flat = correlation_modes(hessian, damping)
    force = gradient @ modes
    if flat.any():
        force[flat & (np.abs(force) <= negligible @ np.abs(modes))] = 0
        eigenvalues = np.maximum(eigenvalues, 0)
    return -modes @ (force / (eigenvalues + damping @ (modes * modes)))


def _step(point: DualPoint, side: Array, bounded: np.ndarray, negligible: Array) -> Array:
    """Return a Newton step along which no multiplier of a bound leaves its `side` of zero."""
    # Where the weight has collapsed onto a few samples, this alone keeps the step finite.
    unit = 1 + np.abs(point.means) + point.spread
    radius = 1e4 * (1 + np.abs(point.multipliers * unit).max())
    damping = unit**2 * (np.abs(point.gradient / unit).max() / radius)
    if not bounded.any():
        return _model_step(point.hessian, point.gradient, damping, negligible)
    step = np.zeros_like(side)
    free = ~bounded | (side != 0)
    while free.any():
        gradient = (point.gradient + point.hessian @ step)[free]
        more = np.zeros_like(step)
        hessian = point.hessian[free][:, free]
        more[free] = _model_step(hessian, gradient, damping[free], negligible[free])
        shares = _shares_to_zero(point.multipliers + step, more, side * bounded)
        if shares.min() >= 1:
            return step + more
        step += shares.min() * more
        stopped = shares == shares.min()
        step[stopped] = -point.multipliers[stopped]
        free &= ~stopped
    return step


def _shares_to_zero(multipliers: Array, step: Array, side: Array) -> Array:
    """Return the multiple of `step` that takes each multiplier to zero from its side, or ∞."""
    return np.divide(-multipliers, step, out=np.full(len(step), np.inf), where=side * step < 0)


class _Dual(newton.Problem[DualPoint]):
    def __init__(
        self,
        samples: Samples,
        targets: Targets,
        tolerance: float,
        on_suspicion: Callable[[Array], None] | None,
    ) -> None:
        self._samples, self._targets, self._tolerance = samples, targets, tolerance
        self._on_suspicion = on_suspicion
        # With exact targets the minimum is minus the relative entropy, which is at least this.
        self._floor = samples.least_log_prior() - 1e-6

    def is_solved(self, point: DualPoint, iteration: int) -> bool:
        if (np.abs(point.gradient) <= self._wanted(point)).all():
            return True
        if point.value < self._floor or iteration == _PATIENCE:
            self.suspect(point)
        return False

    def is_hopeless(self, point: DualPoint) -> bool:
        return bool(np.abs(point.multipliers).max() > 1e30)

    def is_rounding(self, point: DualPoint, reached: DualPoint | None) -> bool:
        def miss(one: DualPoint) -> float:
            return (np.abs(one.gradient) / self._wanted(point)).max()

        stalled = reached is None or miss(reached) > 0.9 * miss(point)
        return stalled and _only_rounding_is_left(self._samples, point, self._negligible(point))

    def line_from(self, point: DualPoint) -> newton.Line[DualPoint]:
        targets = self._targets
        bounded = targets.lower < targets.upper
        side = np.sign(np.where(point.multipliers == 0, -point.gradient, point.multipliers))
        step = _step(point, side, bounded, self._negligible(point))
        shares = _shares_to_zero(point.multipliers, step, side * bounded)
        bounds, tried = targets.in_force(side, point.means), itertools.count()

        def at(length: float) -> tuple[DualPoint, float, float]:
            multipliers = np.where(shares <= length, 0.0, point.multipliers + length * step)
            # The first trial is usually taken, so it alone pays for the curvature.
            trial = _evaluate(self._samples, targets, multipliers, curved=not next(tried))
            return trial, trial.value, float((bounds - trial.means + trial.pull) @ step)

        limit = min(shares.min(), targets.room(point.multipliers, step))
        return newton.Line(at, point.value, float(point.gradient @ step), point.noise, limit)

    def completed(self, point: DualPoint) -> DualPoint:
        return (
            point
            if point.hessian.size
            else _evaluate(self._samples, self._targets, point.multipliers)
        )

    def suspect(self, point: DualPoint) -> None:
        call, self._on_suspicion = self._on_suspicion, None
        if call:
            call(point.multipliers)

    def _wanted(self, point: DualPoint) -> Array:
        return self._tolerance * np.minimum(point.spread, 1) + 1e-14 * (1 + np.abs(point.means))

    def _negligible(self, point: DualPoint) -> Array:
        """Return what rounding, of the input or of the sums, may keep us from removing."""
        negligible = (
            10 * self._wanted(point) + self._targets.resolution + 1e-13 * np.abs(point.pull)
        )
        return negligible + 1e-15 * point.spread**2 * np.abs(point.multipliers)


def _only_rounding_is_left(samples: Samples, point: DualPoint, negligible: Array) -> bool:
    weights = np.exp(samples.exponents(point.multipliers) - point.log_total)
    negligible = negligible + 1e-13 * np.array([np.abs(row) @ weights for row in samples.values])
    # Duplicate columns share their misses, so each may carry the rounding of the others.
    _, modes, flat = correlation_modes(point.hessian, 1.0)
    shares = np.abs(modes[:, flat]) / np.abs(modes[:, flat]).max(axis=0)
    return bool((np.abs(point.gradient) <= negligible + shares @ (negligible @ shares)).all())


def _first_point(samples: Samples, targets: Targets, start: Array | None) -> DualPoint:
    if start is None and len(samples) >= _THINNING * max(_THINNED_LEAST, 50 * len(targets.lower)):
        thinned = samples.rows(slice(None, None, _THINNING))
        rough = minimise(thinned, targets, tolerance=1e-3, most=_PATIENCE // 2)
        start = rough.point.multipliers if rough.converged else None
    if start is not None:
        point = _evaluate(samples, targets, targets.admit(start))
        if point.value <= 1:  # the dual is 0 at λ = 0, so a start far above that is no help
            return point
    return _evaluate(samples, targets, np.zeros(len(targets.lower)))


def minimise(
    samples: Samples,
    targets: Targets,
    start: Array | None = None,
    *,
    tolerance: float = TOLERANCE,
    most: int = 500,
    on_suspicion: Callable[[Array], None] | None = None,
) -> newton.Solution[DualPoint]:
    """Minimise the dual. `on_suspicion` is called, once, if the targets look out of reach."""
    dual = _Dual(samples, targets, tolerance, on_suspicion)
    solution = newton.solve(dual, _first_point(samples, targets, start), most)
    if not solution.converged:
        dual.suspect(solution.point)
    return solution
