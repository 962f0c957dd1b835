"""Finds the least forcing under which a model's long-run means are the observed ones.

The response of the means to the forcing is not a covariance, so each round measures it: some
members run at the present strengths θ, and the others in pairs at θ ± z. A Levenberg–Marquardt step
follows. Strengths are counted in a basis in which their length is the forcing's size over the
flow's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from leastbias._methods.driven.ensemble import Ensemble
from leastbias._methods.driven.response import Goal, Point, Slopes, pooled
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.thermostats import Drive
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed
from leastbias.errors import InfeasibleError, InputError

_MOST_ROUNDS, _FOLLOWING_ROUNDS = 70, 5
_SPAN, _LONGEST_SPAN = 24.0, 400.0  # of a round, in times of the flow
_NEAR = 0.04  # a miss, in standard deviations, from which the response is taken to be linear
_RESPONSE = 0.25  # that a probe aims for, in standard deviations
_FIRST_PROBE, _FIRST_RADIUS = 0.03, 3.0
_PATIENCE = 6  # rounds without progress
_LOUDER, _MOST_LOUDER = 2.2, 2  # by how much, and how often, the noise is raised after that
_TIGHT_RANGE, _WIDE_RANGE = 3.0, 4.0  # standard deviations
_PRECISION = 0.01  # of a mean that comes in bursts
_MOST_FOR_BURSTS = 5  # times as long as other means take
_WITHIN = 0.8  # of sigma, which leaves room for the fit's own error


class ForcingSearch:
    def __init__(
        self,
        system: DrivenSystem,
        observed: Observations,
        drive: Drive,
        *,
        states: Array | None = None,
        may_raise_noise: bool = False,
        seed: int,
        threads: int,
    ) -> None:
        """`drive` has the noise, and the strengths to start from, of the patterns to use."""
        self._system, self._names, self.drive = system, list(observed), drive
        sigma = np.array([observed.errors.get(name, 0.0) for name in observed])
        self._goal = Goal(np.array(list(observed.values())), _WITHIN * sigma)
        self._one_signed: Any = np.zeros(len(observed), bool)
        self._louder, self._jointly = _MOST_LOUDER * may_raise_noise, True
        self._rng = np.random.default_rng(child_seed(seed, "probes"))
        self._members = 8 * max(
            32, min(10 * len(drive.multipliers), 80), 2 * len(drive.multipliers)
        )
        if states is None:
            states = system.draw_start(self._members, child_seed(seed, "start"))
        states = states[np.arange(self._members) % len(states)]
        self.ensemble = Ensemble(system, self._names, states, seed, threads)
        self.span, self._slopes, self.rounds = _SPAN / system.rate, Slopes(), 0
        self.has_been_near = False
        # Noise gives a spread, and so patterns, even to a flow that has come to rest.
        self.ensemble.run(
            drive, self._tiled(self.strengths), settle=self.span / 3, span=1 / system.rate
        )
        for _ in range(4):
            self._follow_range(self.ensemble.carried["state"])
        self._basis = self._orthonormal_basis(self.ensemble.carried["state"])
        self._at: np.ndarray = np.linalg.lstsq(self._basis, self.strengths, rcond=None)[0]
        # The probes lie on the ellipsoid with these axes, and the trust radius counts in them.
        self._probes, self._radius = _FIRST_PROBE * np.eye(len(self._at)), _FIRST_RADIUS

    @property
    def strengths(self) -> Array:
        return np.array(list(self.drive.multipliers.values()))

    def solve(self, time: float, report: Callable[[float], None]) -> Point:
        """Return the means, once they have been near the targets for `time` in all members."""
        goal, best, record = self._goal, None, None
        close: list[Point] = []
        seen: list[Point] = []
        promised, idle, least_time = 0.0, 0, time
        while self.rounds < _MOST_ROUNDS:
            longer = np.clip(time / 5 / (self._members * self.span), 1, 16) if close else 1
            point = self._measure(longer, polishing=bool(close))
            report(1)
            if point is None and best is None:
                raise InfeasibleError("the model blows up under the noise alone; try a smaller dt")
            seen += [point] if point else []
            if point and self._is_met(point, 2 * _NEAR if close else _NEAR):
                close.append(point)
                self.has_been_near = True
                while sum(one.time for one in close[1:]) >= time > 0:
                    del close[0]
                best, idle, self._radius = pooled(close), 0, 1.0
                time = max(time, min(self._time_for_bursts(best), _MOST_FOR_BURSTS * least_time))
            else:
                close, (best, as_foreseen) = [], self._kept(best, point, promised)
                if (
                    record is None
                    or as_foreseen
                    or goal.cost(best, best) < 0.85 * goal.cost(record, best)
                ):
                    record, idle = best, 0
                elif (idle := idle + 1) == _PATIENCE:
                    if not self._change_tack(best):
                        break
                    best, record, idle = None, None, 0
                    continue
            foreseen = self._step(best)
            promised = goal.cost(best, best) - goal.cost(foreseen, best)
            self._move_to(foreseen.at)
            if close and best.time >= time and self._is_met(best, _NEAR / 4 if time else _NEAR):
                return foreseen
        # One yardstick for all, or a wild state would seem near by its own large spread.
        spreads = np.median([point.spreads for point in seen], axis=0)
        nearest = min(seen, key=lambda point: np.sum((goal.misses(point) / spreads) ** 2))
        misses = goal.misses(nearest) / spreads
        raise InfeasibleError(
            f"found no forcing that gives these means in {self.rounds} rounds; the nearest had "
            f"{describe_misses(self._names, nearest.means, goal.targets, misses)}. Check the "
            "values, give their errors as sigma, observe fewer, or give other forcings="
        )

    def follow(self, epsilon: float, gamma: float) -> None:
        """Change the noise, and take a few steps toward the strengths that then meet the means."""
        self._change(epsilon=epsilon, gamma=gamma)
        self._slopes = Slopes(self._slopes.rounds[-1:])
        for _ in range(_FOLLOWING_ROUNDS):
            if point := self._measure(1, polishing=False):
                self._radius = _FIRST_RADIUS
                self._move_to(self._step(point).at)
                if self._is_met(point, 3 * _NEAR):
                    return

    def _time_for_bursts(self, point: Point) -> float:
        """Return the time that it takes to know the energies of bursting modes, and their like."""
        sizes = np.abs(self._goal.targets)
        bursts = self._one_signed & (point.spreads > 2 * sizes) & (self._goal.slack == 0)
        return point.time * float(
            ((point.errors[bursts] / sizes[bursts] / _PRECISION) ** 2).max(initial=0)
        )

    def _is_met(self, point: Point, within: float) -> bool:
        return all(self._goal.is_met(point, within, jointly=one) for one in {False, self._jointly})

    def _change_tack(self, best: Point) -> bool:
        """Find a way on from a stall, if there is one."""
        self._radius = _FIRST_RADIUS
        self._move_to(best.at)
        if self._louder:
            self._louder -= 1
            self._change(epsilon=_LOUDER * np.array(self.drive.epsilon).item())
            return True
        # Each mean may be within reach, though some fine combination of them is not.
        was_joint, self._jointly = self._jointly, False
        return was_joint and self._is_met(best, _NEAR)

    def _measure(self, longer: float, *, polishing: bool) -> Point | None:
        """Run a round. Return None if the members that ran at the present strengths blew up."""
        self.rounds += 1
        pairs = self._members // 8 if polishing else 3 * self._members // 8
        directions = self._rng.standard_normal((pairs, len(self._at)))
        probes = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ self._probes.T
        points = self._tiled(self._at)
        points[: 2 * pairs] += np.vstack([probes, -probes])
        before, span = self.ensemble.carried, longer * self.span
        found = self.ensemble.run(
            self.drive, points @ self._basis.T, settle=self.span / 3, span=span
        )
        plain = 2 * pairs + np.flatnonzero(found.sound[2 * pairs :])
        if len(plain) < 0.9 * (self._members - 2 * pairs):
            self.ensemble.carried, self._probes = before, self._probes / 2
            return None
        means, scatter = (
            found.means[plain].mean(axis=0),
            np.atleast_2d(np.cov(found.means[plain].T)),
        )
        point = Point(
            self._at, means, scatter / len(plain), found.covariance(plain), len(plain) * span
        )
        self._one_signed = (found.means[plain] * self._goal.targets > 0).all(axis=0)
        both = found.sound[:pairs] & found.sound[pairs : 2 * pairs]
        changes = (found.means[:pairs] - found.means[pairs : 2 * pairs]) / 2
        self._slopes.add(self._at, probes[both], changes[both], span * self._system.rate)

        slowest = span * np.quantile(scatter.diagonal() / point.spreads**2, 0.9) / 2
        limits = np.array([_SPAN, _LONGEST_SPAN]) / self._system.rate
        self.span = float(np.clip(np.sqrt(self.span * 12 * slowest), *limits))
        if both.mean() < 0.9:
            self._probes = self._probes / 2
        else:
            self._reshape_probes(point, scatter / 2 / max(pairs, self._members / 2))
        if not polishing:
            self._follow_range(self.ensemble.carried["state"][plain])
        return point

    def _reshape_probes(self, point: Point, noise: Array) -> None:
        """Let each direction's probe stand out from the noise, and yet keep the response linear."""
        size, weights = len(self._at), self._goal.weights(point)
        response = weights @ self._slopes_at(point) @ self._probes
        squares, modes = np.linalg.eigh(response.T @ response)
        # Noise alone would look like a response, and shrink the probes without end.
        variance = size * np.trace(weights @ noise @ weights.T) / len(weights)
        squares -= variance * (len(weights) ** 0.5 + size**0.5) ** 2
        factors = (_RESPONSE * size**0.35 / np.sqrt(squares.clip(1e-300))).clip(0.5, 1.6)
        axes, lengths, _ = np.linalg.svd(self._probes @ modes * factors)
        longest = size**0.35 * max(1.5 * _FIRST_PROBE, 0.25 * np.linalg.norm(self._at))
        self._probes = axes * lengths.clip(max=longest)

    def _slopes_at(self, point: Point) -> Array:
        return self._slopes.near(point.at, 3 * self._probes)

    def _length(self, step: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self._probes, step)))

    def _kept(self, best: Point | None, point: Point | None, promised: float) -> tuple[Point, bool]:
        """Return the point to step from and whether the last step did well, and set the radius."""
        if best is None:
            assert point is not None
            return point, False
        if point is None:
            self._radius /= 2
            return best, False
        before, weights = self._goal.cost(best, best), self._goal.weights(best)
        gained, taken = before - self._goal.cost(point, best), self._length(point.at - best.at)
        variance = np.trace(weights @ (point.uncertainty + best.uncertainty) @ weights.T)
        noise = 2 * np.sqrt(max(variance, 0) / len(weights))
        if gained < -noise - 0.05 * before:
            self._radius = max(taken / 2.5, 0.25)
            return best, False
        if gained > 0.5 * promised:
            self._radius = max(self._radius, 2 * taken)
        elif gained < 0.1 * promised - noise:
            self._radius = max(taken / 1.5, 0.5)
        return point, bool(gained > max(0.7 * promised, 2 * noise))

    def _step(self, point: Point) -> Point:
        """Return the best point within the trust radius, with the means that it should have."""
        slopes, weights = self._slopes_at(point), self._goal.weights(point)
        size, slack = len(point.at), self._goal.slack
        design = np.hstack([weights @ slopes @ self._probes, -(weights * slack)[:, slack > 0]])
        unit, ends = np.eye(size, design.shape[1]), np.ones(design.shape[1])
        ends[:size] = np.inf
        # So light a pull toward zero only chooses among the forcings that meet the means.
        least = 1e-3 * _RESPONSE / np.linalg.norm(self._probes, 2)
        goal = np.r_[
            weights @ (self._goal.targets - point.means), -least * point.at, np.zeros(size)
        ]
        for damping in [0, *(1e-5 * 1.4 ** np.arange(80))]:
            matrix = np.vstack([design, least * self._probes @ unit, damping * unit])
            found = lsq_linear(matrix, goal, (-ends, ends), method="bvls", tol=1e-14).x[:size]
            if np.linalg.norm(found) <= self._radius:
                break
        step = self._probes @ found
        return replace(point, at=point.at + step, means=point.means + slopes @ step)

    def _orthonormal_basis(self, states: Array) -> Array:
        """Return strengths (pattern, direction) whose forcings are as large as the flow."""
        names, spread = list(self.drive.multipliers), np.array(self.drive.spread)
        patterns = np.array(
            [
                (
                    self._system.forcing(self.drive, states, self._tiled(unit)).reshape(
                        len(states), -1
                    )
                    / spread
                ).ravel()
                for unit in np.eye(len(names))
            ]
        )
        sizes = np.sqrt(np.mean(patterns**2, axis=1))
        for k in np.flatnonzero(~(sizes > 0) | ~np.isfinite(sizes))[:1]:
            raise InputError(
                f"{names[k]!r} gives no force where the model goes. If it only jumps, smooth it, "
                "as (1 + tanh(x / width)) / 2 smooths x > 0; or give other patterns as forcings="
            )
        patterns /= sizes[:, None]
        squares, modes = np.linalg.eigh(patterns @ patterns.T / patterns.shape[1])
        distinct = squares > 1e-8 * squares[-1]
        return self._system.rate * modes[:, distinct] / np.sqrt(squares[distinct]) / sizes[:, None]

    def _tiled(self, row: Array) -> Array:
        return np.tile(row, (self._members, 1))

    def _move_to(self, at: Array) -> None:
        self._at = at
        self._change(dict(zip(self.drive.multipliers, (self._basis @ at).tolist(), strict=True)))

    def _follow_range(self, states: Array) -> None:
        """Move the range beyond which the patterns stop growing to where the states now are."""
        rows = states.reshape(len(states), -1)
        if self.ensemble.is_steep:  # a high power could hold members far out
            centre, reach = rows.mean(axis=0), _TIGHT_RANGE * rows.std(axis=0)
            low = (np.array(self.drive.low) + centre - reach) / 2
            high = (np.array(self.drive.high) + centre + reach) / 2
        else:
            centre, reach = np.median(rows, axis=0), _WIDE_RANGE * np.array(self.drive.spread)
            low, high = (
                np.minimum(self.drive.low, centre - reach),
                np.maximum(self.drive.high, centre + reach),
            )
        self._change(low=low, high=high)

    def _change(self, multipliers: dict[str, float] | None = None, **options: Any) -> None:
        self.drive = self._system.thermostat(
            multipliers or self.drive.multipliers, **self.drive.options | options
        )
