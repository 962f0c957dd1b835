"""The screening, from the mean drift that the missing vortices give the kept ones.

Each frame is run forward, and the next one backward, to the time between them. The gap that is left
is the work of the missing vortices, and is regressed on the velocity of each Legendre term. Meeting
in the middle keeps the fit blind to friction, which is the thermostat's part.
"""

import numpy as np

from leastbias._support.checks import Array
from leastbias._systems.vortices.system import PointVortices
from leastbias._workflows.learn._paths import Paths, time_step
from leastbias.errors import ConvergenceError

_MOST_PAIRS = 2_000_000
_MAX_ITERATIONS = 30
_SETTLED = 1e-3  # the last change of velocity, in units of max|Γ|


def screened(system: PointVortices, screening: Array) -> PointVortices:
    """Return the system with this screening in place of its own."""
    return PointVortices(
        system.circulations,
        core_radius=system.core_radius,
        screening=screening,
        observables=system.vocabulary.functions,
    )


def fit_screening(
    system: PointVortices, paths: Paths, degree: int, threads: int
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
    for _ in range(_MAX_ITERATIONS):
        # With every circulation reversed, time runs backward.
        backward = PointVortices(-system.circulations, core_radius=system.core_radius)
        early = _advance(screened(system, screening), before, paths.interval / 2, threads)
        late = _advance(screened(backward, screening), after, paths.interval / 2, threads)
        middle = early + late
        middle /= np.linalg.norm(middle, axis=-1, keepdims=True)
        terms = term_velocities(system.circulations, middle, degree).reshape(degree, -1)
        gap = (late - early).ravel() / paths.interval
        change = np.linalg.lstsq(terms @ terms.T, terms @ gap)[0]
        screening = screening + change
        if np.sqrt(np.mean((change @ terms) ** 2)) < _SETTLED * system.rate:
            pulls = np.zeros((members, degree))
            by_frame = (terms * (gap - change @ terms)).reshape(degree, len(member), -1).sum(axis=2)
            np.add.at(pulls, member, by_frame.T)
            return screening, np.linalg.norm(np.linalg.lstsq(terms @ terms.T, pulls.T)[0], axis=1)
    raise ConvergenceError(
        f"the screening did not settle, with frames {paths.interval:g} apart; save the reference "
        "more often, or lower degree"
    )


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
    dt = time_step(system, span)
    stepper = system.stepper(system.step_options(dt, 0, None), threads)
    frames = stepper.advance(
        stepper.start(states), step=0, first_member=0, frames=1, steps_per_frame=round(span / dt)
    )
    return frames["state"][:, 0]
