"""Finds a point at which some noisy means meet their targets, and of those the nearest to zero.

Each round measures the means at the present point, and their changes between pairs of probes on
either side of it. A Levenberg–Marquardt step follows. Once the means are near, the rounds lengthen
and are averaged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from leastbias._methods.optimiser.goal import NOISE, Goal, Measurement, pooled
from leastbias._methods.optimiser.linear_model import Ellipsoid, bounded_step, regression
from leastbias._support.checks import Array

NEAR = 0.04  # a miss, in standard deviations, from which the response is taken to be linear
_MOST_ROUNDS = 70
_PATIENCE = 6  # rounds without progress
_PROGRESS = 0.85  # of the best miss so far, below which a round counts as progress
_RESPONSE = 0.25  # that a probe aims for, in standard deviations
# A probe spreads over all parameters, so it must grow with their number to stand out in each. The
# square root would do that, but then leaves the linear range; this power is the measured best.
_WIDENING = 0.35
_CHANGE = (0.5, 1.6)  # of a probe's length in one round
_FIRST_PROBE, _FIRST_RADIUS = (
    0.03,
    3.0,
)  # a point of length 1 is a large one; the radius is in probes
_SAME_POINT = 0.1  # probes, within which a round measures the last point again
_FADING = 0.85  # of a round's weight in the slopes, with each later round
_POLISHING_ROUNDS = 5  # among which the time is shared
_GROWTH = 3  # of a round, over those before it: a periodic mean needs far less than all that time
BURSTING = 2.0  # a spread, over a mean of one sign
_PRECISION = 0.01  # of a mean that comes in bursts
_MOST_FOR_BURSTS = 5  # times as long as other means take
_SHARP = 1e-4  # an error, in standard deviations, that no more time could usefully lessen


@dataclass(frozen=True)
class Response:
    """What a round found."""

    found: Measurement
    offsets: Array  # (pair, parameter), of the pairs that stayed finite
    changes: Array  # (pair, mean), from the point to its offset
    weight: float  # of each pair
    noise: Array  # the covariance of the changes, over the number of pairs
    one_signed: np.ndarray  # the means that had their target's sign in every member


class Experiment(Protocol):
    def pairs(self, *, polishing: bool) -> int: ...

    def run(self, point: Array, offsets: Array, time: float) -> Response | None:
        """Measure for about `time`, if that is above a round's usual. None means a blow-up."""


class StalledError(Exception):
    """The search got no further than `nearest`, or blew up at its start if that is None."""

    def __init__(self, nearest: Measurement | None, misses: Array) -> None:
        self.nearest, self.misses = nearest, misses


class RootSearch:
    def __init__(
        self, experiment: Experiment, goal: Goal, start: Array, rng: np.random.Generator
    ) -> None:
        self._experiment, self._goal, self._rng, self.point = experiment, goal, rng, start
        self._probes, self._radius = Ellipsoid(_FIRST_PROBE * np.eye(len(start))), _FIRST_RADIUS
        self._responses: list[Response] = []
        self.rounds, self.has_been_near = 0, False

    def solve(
        self, time: float, precision: float, report: Callable[[Measurement, float | None], None]
    ) -> Measurement:
        """Return the means, once they have been near the targets for `time`.

        That is cut short once every error is within `precision` standard deviations.
        `report` hears the best measurement after each round, and any time that is still needed.

        Raises:
            StalledError: no such point was found.
        """
        goal, best, record = self._goal, None, None
        close: list[Measurement] = []
        seen: list[Measurement] = []
        promised, idle, least_time, jointly = 0.0, 0, time, True
        while self.rounds < _MOST_ROUNDS:
            found = self._measure(
                min(time / _POLISHING_ROUNDS, _GROWTH * sum(one.time for one in close)),
                polishing=bool(close),
            )
            if found is None and best is None and not seen:
                raise StalledError(None, goal.targets)
            seen += [found] if found else []
            if found and goal.is_met(found, 2 * NEAR if close else NEAR, jointly=jointly):
                close.append(found)
                self.has_been_near = True
                while sum(one.time for one in close[1:]) >= time > 0:
                    del close[0]
                if _is_sharp(found):
                    close = [found]
                best, idle, self._radius = pooled(close), 0, 1.0
                time = max(time, min(self._time_for_bursts(best), _MOST_FOR_BURSTS * least_time))
            else:
                close, (best, as_foreseen) = [], self._kept(best, found, promised)
                if (
                    record is None
                    or as_foreseen
                    or goal.cost(best, best) < _PROGRESS * goal.cost(record, best)
                ):
                    record, idle = best, 0
                elif (idle := idle + 1) == _PATIENCE:
                    # Each mean may be within reach, though some fine combination of them is not.
                    if goal.is_strict or not (jointly and goal.is_met(best, NEAR, jointly=False)):
                        break
                    self.point = best.point
                    self._radius = _FIRST_RADIUS
                    record = None
                    idle = 0
                    jointly = False
                    continue
            report(best, max(time - best.time, 0) if close else None)
            # Where the response is weak, a large step would be taken to mend a miss that is
            # nothing.
            is_needless = (
                bool(close)
                and not best.point.any()
                and (
                    np.abs(goal.misses(best.means)) <= NOISE * best.errors + NEAR / 4 * best.spreads
                ).all()
            )
            foreseen = best if is_needless else self._step(best)
            promised, self.point = goal.cost(best, best) - goal.cost(foreseen, best), foreseen.point
            is_precise = time == least_time and (best.errors < precision * best.spreads).all()
            is_enough = best.time >= time or is_precise or _is_sharp(best)
            is_met = goal.is_met(best, NEAR / 4 if time else NEAR, jointly=jointly)
            if close and is_enough and (is_met or is_needless):
                return foreseen
        # One yardstick for all, or a wild state would seem near by its own large spread.
        spreads = np.median([one.spreads for one in seen], axis=0)
        nearest = min(seen, key=lambda one: np.sum((goal.misses(one.means) / spreads) ** 2))
        raise StalledError(nearest, goal.misses(nearest.means) / spreads)

    def follow(self, rounds: int) -> None:
        """Take a few steps toward the targets, after the experiment itself has changed."""
        del self._responses[:-1]
        for _ in range(rounds):
            if found := self._measure(0, polishing=False):
                self._radius = _FIRST_RADIUS
                self.point = self._step(found).point
                if self._goal.is_met(found, 3 * NEAR, jointly=True):
                    return

    def _time_for_bursts(self, found: Measurement) -> float:
        """Return the time that it takes to know the energies of bursting modes, and their like."""
        sizes = np.abs(self._goal.targets)
        bursts = (
            self._responses[-1].one_signed
            & (found.spreads > BURSTING * sizes)
            & (self._goal.slack == 0)
        )
        return found.time * float(
            ((found.errors[bursts] / sizes[bursts] / _PRECISION) ** 2).max(initial=0)
        )

    def _measure(self, time: float, *, polishing: bool) -> Measurement | None:
        self.rounds += 1
        directions = self._rng.standard_normal(
            (self._experiment.pairs(polishing=polishing), len(self.point))
        )
        offsets = self._probes.offsets(
            directions / np.linalg.norm(directions, axis=1, keepdims=True)
        )
        response = self._experiment.run(self.point, offsets, time)
        if response:
            self._responses.append(response)
        if response and len(response.offsets) >= 0.9 * len(offsets):
            self._reshape_probes(response)
        else:
            self._probes = self._probes.scaled(0.5)
        return response.found if response else None

    def _reshape_probes(self, response: Response) -> None:
        """Let each direction's probe stand out from the noise, and yet keep the response linear."""
        size, weights = len(self.point), self._goal.weights(response.found)
        felt = weights @ self._slopes_at(self.point) @ self._probes.axes
        # Noise alone would look like a response, and shrink the probes without end. This is the
        # largest eigenvalue that it would give.
        variance = size * np.trace(weights @ response.noise @ weights.T) / len(weights)
        curvature = felt.T @ felt - variance * (len(weights) ** 0.5 + size**0.5) ** 2 * np.eye(size)
        longest = size**_WIDENING * max(
            1.5 * _FIRST_PROBE, 0.25 * float(np.linalg.norm(self.point))
        )
        self._probes = self._probes.reshaped(
            curvature, _RESPONSE * size**_WIDENING, _CHANGE, (0, longest)
        )

    def _slopes_at(self, point: Array) -> Array:
        """Return ∂means/∂point, from the recent rounds that lie within a few probes of it."""
        weights = []
        for age, one in enumerate(reversed(self._responses)):
            distance = self._probes.lengths(one.found.point - point) / 3
            weights.append(
                np.full(len(one.offsets), np.sqrt(one.weight * _FADING**age) / (1 + distance**2))
            )
        offsets, changes = (
            np.vstack([getattr(one, k) for one in reversed(self._responses)])
            for k in ("offsets", "changes")
        )
        return (regression(offsets, np.concatenate(weights)) @ changes).T

    def _kept(
        self, best: Measurement | None, found: Measurement | None, promised: float
    ) -> tuple[Measurement, bool]:
        """Return what to step from and whether the last step did well, and set the radius."""
        if best is None:
            assert found is not None
            return found, False
        if found is None:
            self._radius /= 2
            return best, False
        before, weights = self._goal.cost(best, best), self._goal.weights(best)
        gained = before - self._goal.cost(found, best)
        taken = float(self._probes.lengths(found.point - best.point))
        variance = np.trace(weights @ (found.uncertainty + best.uncertainty) @ weights.T)
        noise = 2 * np.sqrt(max(variance, 0) / len(weights))
        # The usual rules of a trust region, with room for the noise.
        if gained < -noise - 0.05 * before and taken > _SAME_POINT:
            self._radius = max(taken / 2.5, 0.25)
            return best, False
        if gained > 0.5 * promised:
            self._radius = max(self._radius, 2 * taken)
        elif gained < 0.1 * promised - noise:
            self._radius = max(taken / 1.5, 0.5)
        return found, bool(gained > max(0.7 * promised, 2 * noise, 1e-4 * before))

    def _step(self, found: Measurement) -> Measurement:
        """Return the best point within the trust radius, with the means that it should have."""
        slopes = self._slopes_at(found.point)
        weights = self._goal.weights(found)
        axes = self._probes.axes
        size, slack = len(found.point), self._goal.slack
        # Further unknowns, between −1 and 1, say how much of each slack is used.
        design = np.hstack([weights @ slopes @ axes, -(weights * slack)[:, slack > 0]])
        ends = np.r_[np.full(size, np.inf), np.ones(design.shape[1] - size)]
        # So light a pull toward zero only chooses among the points that meet the means.
        pull = 1e-3 * _RESPONSE / np.linalg.norm(axes, 2)
        step = (
            axes
            @ bounded_step(
                np.vstack([design, pull * axes @ np.eye(size, len(ends))]),
                np.r_[weights @ (found.means - self._goal.targets), pull * found.point],
                -ends,
                ends,
                self._radius,
            )[:size]
        )
        return replace(found, point=found.point + step, means=found.means + slopes @ step)


def _is_sharp(found: Measurement) -> bool:
    """Say whether the means have next to no noise, as in a steady state."""
    return bool((found.errors < _SHARP * found.spreads).all())
