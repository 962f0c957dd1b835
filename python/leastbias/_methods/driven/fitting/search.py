"""The ensemble search: feeds the optimiser with runs of a forced ensemble.

The response of the means to θ is not a covariance, so it has to be measured: some members run at
θ, and the others in pairs on either side of it. The optimiser's point is θ in a basis in which
its length is the forcing's size over the flow's.
"""

from collections.abc import Callable

import numpy as np

from leastbias._methods.driven.fitting.confirmation import FRESH_MEMBERS
from leastbias._methods.driven.fitting.ensemble import SURVIVING, ForcedEnsemble
from leastbias._methods.driven.fitting.means import Means
from leastbias._methods.driven.fitting.tally import Round
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.forcing.online.law.constraints import INSTANT
from leastbias._methods.optimiser.goal import Measurement
from leastbias._methods.optimiser.root_search import NEAR, Response, RootSearch
from leastbias._support import correlation_times
from leastbias._support.checks import Array

SPAN, _LONGEST_SPAN = 24.0, 400.0  # of a round, in times of the flow
MEMORIES_IN_SPAN = 12  # so that the third of a span that is left to settle is ample
_MOST_SPANS = 16  # in one round
_FOLLOWING_ROUNDS = 5
_TIGHT_RANGE, _WIDE_RANGE = 3.0, 4.0  # standard deviations


class NoForceError(Exception):
    """Some patterns vanish where the model goes, or once they are made to keep its laws."""

    def __init__(self, names: list[str], *, by_laws: bool) -> None:
        self.names, self.by_laws = names, by_laws


class TrappedError(Exception):
    """Members have begun to settle on separate orbits, which a little noise would prevent."""


class _OutOfTimeError(Exception):
    """Carries the best measurement so far."""


class ForcingSearch:
    def __init__(self, ensemble: ForcedEnsemble, means: Means, forcing: Forcing, seed: int) -> None:
        """`forcing` has the noise, and the multipliers to start from, of the patterns to use."""
        self._ensemble, self.means, self._forcing = ensemble, means.under(forcing), forcing
        self.longest_untrapped = np.inf  # span, beyond which the search gives up
        self._rate, patterns = ensemble.system.rate, list(forcing.multipliers)
        self.is_steep = len(ensemble.system.low_powers(patterns)) < len(patterns)
        self.span, self.has_gone_negative, self.has_blown_up = SPAN / self._rate, False, False
        ensemble.resize(8 * max(32, min(10 * len(patterns), 80), 2 * len(patterns)))
        # Noise gives a spread, and so patterns, even to a flow that has come to rest.
        settled = ensemble.run(forcing, means.names, settle=self.span / 3, span=1 / self._rate)
        for _ in range(4):
            self._follow_range(settled)
        self._basis = self._orthonormal_basis()
        start = np.linalg.lstsq(self._basis, forcing.for_members(1)[0], rcond=None)[0]
        self.optimiser = RootSearch(self, means.goal, start, np.random.default_rng(seed))

    @property
    def forcing(self) -> Forcing:
        return self.forcing_at(self.optimiser.point)

    def forcing_at(self, point: Array) -> Forcing:
        values = (self._basis @ point).tolist()
        return self._forcing.changed(dict(zip(self._forcing.multipliers, values, strict=True)))

    def solve(
        self, time: float, precision: float, report: Callable[[Measurement, float | None], None]
    ) -> Measurement:
        """Return the means that were met, or the best so far once only a fresh run has time."""

        def watch(best: Measurement, left: float | None) -> None:
            report(best, left)
            fresh_run = FRESH_MEMBERS * (self._ensemble.time_to_restart + 3 * self.span)
            if self._ensemble.time_left < fresh_run + self._ensemble.members * self.span:
                raise _OutOfTimeError(best)

        try:
            return self.optimiser.solve(time, precision, watch)
        except _OutOfTimeError as error:
            self.optimiser.point = error.args[0].point
            return error.args[0]

    def follow(self, epsilon: float, gamma: float) -> None:
        """Change the noise, and take a few steps toward the multipliers that then meet the
        means."""
        self._forcing = self._forcing.changed(epsilon=epsilon, gamma=gamma)
        self.optimiser.follow(_FOLLOWING_ROUNDS)

    def pairs(self, *, polishing: bool) -> int:
        return self._ensemble.members // 8 if polishing else 3 * self._ensemble.members // 8

    def run(self, point: Array, offsets: Array, time: float) -> Response | None:
        members, pairs = self._ensemble.members, len(offsets)
        settle = self.span / 3
        time = min(time, self._ensemble.time_left / 2)
        span = float(np.clip(time / members, self.span, _MOST_SPANS * self.span))
        if self._ensemble.system._is_steady_under(self._forcing):  # only the end of a run matters
            settle, span = self.span, self.span / 6
        found = self._ensemble.run(
            self.forcing_at(point),
            self.means.names,
            settle=settle,
            span=span,
            probes=np.vstack([offsets, -offsets]) @ self._basis.T,
            is_steep=self.is_steep,
            jointly=True,
        )
        self.has_gone_negative |= bool(found.negative[self._ensemble.system.keeps_sign].any())
        self.has_blown_up |= not found.sound.all()
        plain = 2 * pairs + np.flatnonzero(found.sound[2 * pairs :])
        if len(plain) < SURVIVING * (members - 2 * pairs):
            return None
        scatter = np.atleast_2d(np.cov(found.means[plain].T))
        measured = Measurement(
            point,
            found.means[plain].mean(axis=0),
            scatter / len(plain),
            self.means.covariance(found),
            len(plain) * span,
        )
        self._follow_memory(measured, found.means[plain], found.trends[plain], span)
        if self.span > self.longest_untrapped:
            raise TrappedError
        if pairs == self.pairs(polishing=False):
            self._follow_range(found)
        both = found.sound[:pairs] & found.sound[pairs : 2 * pairs]
        changes = (found.means[:pairs] - found.means[pairs : 2 * pairs]) / 2
        one_signed = np.min(found.means[plain] * self.means.goal.targets, axis=0) > 0
        return Response(
            measured, offsets[both], changes[both], span * self._rate, scatter / members, one_signed
        )

    def _follow_memory(
        self, measured: Measurement, means: Array, trends: Array, span: float
    ) -> None:
        """Lengthen the rounds for means that are slow to forget, or that are still on their way."""
        memory = np.quantile(
            correlation_times.of_means(means, measured.spreads**2, span, ddof=1), 0.9
        )
        wanted = np.sqrt(self.span * MEMORIES_IN_SPAN * memory)
        misses = np.abs(self.means.goal.misses(measured.means))
        noise = 4 * trends.std(axis=0) / np.sqrt(len(trends)) + NEAR * measured.spreads
        if (np.abs(trends.mean(axis=0)) > noise + 0.3 * misses).any():
            wanted = 2 * self.span
        self.span = float(
            np.clip(max(wanted, 0.7 * self.span), SPAN / self._rate, _LONGEST_SPAN / self._rate)
        )

    def _orthonormal_basis(self) -> Array:
        """Return multipliers (pattern, direction) whose forcings are as large as the flow."""
        found = self._ensemble.measure(self._products)
        names = np.array(list(self._forcing.multipliers))
        sizes = np.sqrt(found["products"].diagonal())
        rounding = max(1e-9, 100 * self._ensemble.system.layout.rounding)
        useful = np.isfinite(sizes) & (sizes > rounding * found["lawless"])
        # A mean that is right already may do without a pattern, as a conserved total does.
        needed = np.ones(len(names), bool)
        if names.tolist() == self.means.names and useful.any():
            needed = np.abs(self.means.goal.shifts) > NEAR * self.means.least_spreads
        if (missing := needed & ~useful).any():
            raise NoForceError(
                names[missing].tolist(), by_laws=bool(found["lawless"][missing][0] > 0)
            )
        squares, modes = np.linalg.eigh(
            (found["products"] / np.outer(sizes, sizes).clip(1e-300))[useful][:, useful]
        )
        distinct = squares > 1e-8 * squares[-1]
        basis = np.zeros((len(names), distinct.sum()))
        basis[useful] = (
            self._rate * modes[:, distinct] / np.sqrt(squares[distinct]) / sizes[useful, None]
        )
        return basis

    def _products(self, rows: Array) -> dict[str, Array]:
        """Return the patterns' mean products, in spreads, and their sizes if there were no laws."""
        spread, pushes = self._forcing.scales.spread, self._ensemble.system.dynamics.pushes
        forced = spread > 0

        def patterns(forcing: Forcing) -> Array:
            units = np.eye(len(forcing.multipliers))
            # With a sign to keep, a pattern and its opposite differ, so take both.
            both = (
                pushes(forcing, rows, np.tile(unit, (len(rows), 1)), dt=INSTANT)
                - pushes(forcing, rows, np.tile(-unit, (len(rows), 1)), dt=INSTANT)
                for unit in units
            )
            return np.array([(push[:, forced] / spread[forced] / 2).ravel() for push in both])

        lawful = patterns(self._forcing)
        lawless = patterns(self._forcing.changed(laws=())) if self._forcing.laws else lawful
        return {
            "products": lawful @ lawful.T / lawful.shape[1],
            "lawless": np.sqrt(np.mean(lawless**2, axis=1)),
        }

    def _follow_range(self, found: Round) -> None:
        """Move the range beyond which the patterns stop growing to where the states now are."""
        forcing, (mean, median) = self._forcing, found.centres
        if self.is_steep:  # a high power could hold members far out
            # A flow at rest has no spread to give the range a width.
            reach = _TIGHT_RANGE * np.maximum(
                found.spread, self._ensemble.system.uncorrected.is_at_rest * forcing.scales.spread
            )
            low = (np.array(forcing.low) + mean - reach) / 2
            high = (np.array(forcing.high) + mean + reach) / 2
        else:
            reach = _WIDE_RANGE * forcing.scales.spread
            low = np.minimum(forcing.low, median - reach)
            high = np.maximum(forcing.high, median + reach)
        self._forcing = forcing.changed(low=low, high=high)
