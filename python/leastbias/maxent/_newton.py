"""Newton's method on the dual function, with an active set for bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leastbias._support.checks import Array
from leastbias._support.line_search import line_search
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


@dataclass
class Solution:
    point: DualPoint
    iterations: int
    converged: bool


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


def _advance(
    samples: Samples, targets: Targets, point: DualPoint, negligible: Array
) -> DualPoint | None:
    """Take one iteration. Return None if the dual cannot be lowered."""
    bounded = targets.lower < targets.upper
    side = np.sign(np.where(point.multipliers == 0, -point.gradient, point.multipliers))
    step = _step(point, side, bounded, negligible)
    shares = _shares_to_zero(point.multipliers, step, side * bounded)
    bounds = targets.in_force(side, point.means)
    trials: dict[float, DualPoint] = {}

    def along(length: float) -> tuple[float, float]:
        multipliers = np.where(shares <= length, 0.0, point.multipliers + length * step)
        trial = trials[length] = _evaluate(samples, targets, multipliers, curved=not trials)
        return trial.value, float((bounds - trial.means + trial.pull) @ step)

    limit = min(shares.min(), targets.room(point.multipliers, step))
    length = line_search(
        along, point.value, float(point.gradient @ step), noise=point.noise, limit=limit
    )
    if length == 0:
        return None
    reached = trials[length]
    return reached if reached.hessian.size else _evaluate(samples, targets, reached.multipliers)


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
) -> Solution:
    """Minimise the dual. `on_suspicion` is called, once, if the targets look out of reach."""
    point = _first_point(samples, targets, start)
    # With exact targets the minimum is minus the relative entropy, which is at least this.
    floor = samples.least_log_prior() - 1e-6
    for iteration in range(most + 1):
        spread = point.spread
        wanted = tolerance * np.minimum(spread, 1) + 1e-14 * (1 + np.abs(point.means))
        miss = (np.abs(point.gradient) / wanted).max()
        if miss <= 1:
            return Solution(point, iteration, True)
        if on_suspicion and (point.value < floor or iteration == _PATIENCE):
            on_suspicion(point.multipliers)
            on_suspicion = None
        # What rounding, of the input or of the sums, may keep us from removing.
        negligible = 10 * wanted + targets.resolution + 1e-13 * np.abs(point.pull)
        negligible += 1e-15 * spread**2 * np.abs(point.multipliers)
        reached = _advance(samples, targets, point, negligible) if iteration < most else None
        stalled = reached is None or (np.abs(reached.gradient) / wanted).max() > 0.9 * miss
        if stalled and _only_rounding_is_left(samples, point, negligible):
            return Solution(point, iteration, True)
        if reached is None or np.abs(reached.multipliers).max() > 1e30:
            break
        point = reached
    if on_suspicion:
        on_suspicion(point.multipliers)
    return Solution(point, iteration, False)
