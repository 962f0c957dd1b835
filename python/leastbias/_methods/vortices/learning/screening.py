"""The screening, from the mean drift that the missing vortices give the kept ones.

Each frame is run forward, and the next one backward, to the time between them. The gap that is left
is the work of the missing vortices, and is regressed on the velocity of each Legendre term. Meeting
in the middle keeps the fit blind to friction, which is the thermostat's part.

The fit is repeated with the screening found so far. The steps do not shrink to zero: where a tight
pair ends up depends chaotically on the screening, so each round draws its gap afresh.
"""

from typing import NamedTuple

import numpy as np

from leastbias._methods.learning.reference import ReferencePaths
from leastbias._methods.vortices.learning.kept_paths import trial_step
from leastbias._methods.vortices.system import PointVortices
from leastbias._support.checks import Array
from leastbias.errors import ConvergenceError

_MOST_PAIRS = 2_000_000
_MAX_ITERATIONS = 30
_NEGLIGIBLE = 1e-3  # a change of velocity, in units of max|Γ|, that no statistic would show
# How much of the median frame's gap a round may fail to foresee. Tight pairs spoil only a few
# frames, and leave this near 0.01. Frames too far apart are all chaotic, and give 0.2 to 0.6.
_MOST_UNFORESEEN = 0.1


def screened(system: PointVortices, screening: Array) -> PointVortices:
    """Return the system with this screening in place of its own."""
    return PointVortices(
        system.circulations,
        core_radius=system.core_radius,
        screening=screening,
        observables=system.vocabulary.functions,
    )


def fit_screening(
    system: PointVortices, paths: ReferencePaths, degree: int, threads: int
) -> tuple[Array, Array]:
    """Return a₁ to a_degree, and their standard errors from the spread between members."""
    screening = np.zeros(degree)
    if not degree:
        return screening, screening
    members, frames = paths.positions.shape[:2]
    count = members * (frames - 1)
    most = max(1_000, _MOST_PAIRS // len(system) ** 2)
    member, frame = np.divmod(np.arange(0, count, -(-count // most)), frames - 1)
    before, after = paths.positions[member, frame], paths.positions[member, frame + 1]
    # With every circulation reversed, time runs backward.
    backward = PointVortices(-system.circulations, core_radius=system.core_radius)
    last = None
    for _ in range(_MAX_ITERATIONS):
        early = _advance(screened(system, screening), before, paths.interval / 2, threads)
        late = _advance(screened(backward, screening), after, paths.interval / 2, threads)
        middle = early + late
        middle /= np.linalg.norm(middle, axis=-1, keepdims=True)
        terms = term_velocities(system.circulations, middle, degree)
        fit = _regress(terms.reshape(degree, len(member), -1), (late - early) / paths.interval)
        screening = screening + fit.change
        if fit.size < _NEGLIGIBLE * system.rate or (last and _only_noise(fit, last)):
            by_member = np.zeros((members, degree))
            np.add.at(by_member, member, fit.pulls)
            return screening, np.linalg.norm(by_member, axis=0)
        last = fit
    raise ConvergenceError(
        f"the screening did not settle, with frames {paths.interval:g} apart; save the reference "
        "more often, or lower degree"
    )


class _Round(NamedTuple):
    """One regression of the gaps on the terms."""

    change: Array  # (degree,)
    pulls: Array  # (frame, degree): each frame's part in the error of the change
    size: float  # the root mean square of the velocity that the change adds
    error: float  # the standard error of that velocity
    gaps: Array  # (frame, component)
    residuals: Array  # what the next round's gaps would be, if they were linear in the screening


def _regress(terms: Array, gaps: Array) -> _Round:
    """Fit terms (degree, frame, component) to gaps (frame, vortex, 3)."""
    gaps, rows = gaps.reshape(len(gaps), -1), terms.reshape(len(terms), -1)
    products = rows @ rows.T
    change = np.asarray(np.linalg.lstsq(products, rows @ gaps.ravel())[0], float)
    velocity = np.tensordot(change, terms, 1)
    residuals = gaps - velocity
    pulls = np.linalg.lstsq(products, (terms * residuals).sum(axis=2))[0].T
    error = np.sqrt(abs(np.sum(pulls @ products * pulls)) / gaps.size)
    return _Round(change, pulls, np.sqrt(np.mean(velocity**2)), error, gaps, residuals)


def _only_noise(fit: _Round, last: _Round) -> bool:
    """Return whether the steps have stopped shrinking, within an error, through a few frames."""
    unforeseen, whole = (
        np.median(np.linalg.norm(x, axis=1)) for x in (fit.gaps - last.residuals, fit.gaps)
    )
    return last.size <= fit.size <= fit.error and unforeseen <= _MOST_UNFORESEEN * whole


def term_velocities(circulations: Array, positions: Array, degree: int) -> Array:
    """Return Σⱼ Γⱼ Pₗ′(xᵢ·xⱼ) xⱼ × xᵢ for l from 1, as (l, state, vortex, 3)."""
    cosines = positions @ positions.swapaxes(1, 2)
    sources = circulations[:, None] * positions
    velocities = np.empty((degree, *positions.shape))
    earlier, slope = np.zeros_like(cosines), np.ones_like(cosines)
    for n in range(1, degree + 1):
        velocities[n - 1] = np.cross(slope @ sources, positions)
        earlier, slope = slope, ((2 * n + 1) * cosines * slope - (n + 1) * earlier) / n
    return velocities


def _advance(system: PointVortices, states: Array, span: float, threads: int) -> Array:
    dt = trial_step(system, span)
    stepper = system.stepper(system.step_options(dt, 0, None), threads)
    frames = stepper.advance(
        stepper.start(states), step=0, first_member=0, frames=1, steps_per_frame=round(span / dt)
    )
    return frames["state"][:, 0]
