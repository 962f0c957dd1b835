"""Hamiltonian Monte Carlo, along fields whose flows are exact."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.conservative.fields import Fields, Shifts
from leastbias._methods.conservative.prior.draws import PriorDraws
from leastbias._methods.conservative.samplers.random_walk import walk
from leastbias._methods.functions import calculus
from leastbias._methods.functions.backends import Arrays, Backend
from leastbias._methods.functions.noise import Noise
from leastbias._observables.potential import Potential, Slopes
from leastbias._support.arrays import is_traced, repeat
from leastbias._support.checks import Array

_LENGTH = 1.7  # of a trajectory, in spreads: about a quarter turn, which forgets the start
_MOST_LEAPS = 32
_ACCEPTANCE = 0.8
_TUNING_CHAINS, _TUNING_ROUNDS = 128, 12
_SHORT_SHARE = 0.15  # of trajectories take far shorter steps, for the density's stiff corners
_MOST_CORRELATED = 1024  # components; beyond that a matrix would cost more than it saves


@dataclass(frozen=True)
class Tuning:
    """The density's shape along the fields, and the step that suits it."""

    step: float
    widths: Array  # (field,)
    correlation: Array | None = None  # (field, field), where it is far from the identity
    whitening: Array | None = None  # its inverse square root
    offers_prior: bool = True  # exact draws of the prior are often accepted

    @property
    def leaps(self) -> int:
        return min(math.ceil(_LENGTH / self.step), _MOST_LEAPS)


class Hmc:
    def __init__(
        self, fields: Fields, prior: Potential, source: PriorDraws | None, backend: Backend
    ) -> None:
        """`source` gives exact draws of the prior, if there are any."""
        self._fields, self._prior, self._source, self._backend = fields, prior, source, backend

    def shaped(self, draws: Array) -> Tuning:
        """Return a first tuning for a density, from many of its draws."""
        count = self._fields.count
        tuning = Tuning(min(1.0, 1.2 * count**-0.25), self._widths(draws, np.ones(count)))
        if not isinstance(self._fields, Shifts) or count > min(_MOST_CORRELATED, len(draws) / 3):
            return tuning
        spread = draws.std(axis=0)
        units = (draws - draws.mean(axis=0)) / np.where(self._fields.space.fixed, np.inf, spread)
        # einsum, since the last bits of a BLAS product can depend on its threads.
        correlation = np.einsum("ni,nj->ij", units, units) / len(units)
        np.fill_diagonal(correlation, 1 + 1e-9)
        sizes, modes = np.linalg.eigh(correlation)
        noise = math.sqrt(count / len(draws))
        if sizes[-1] / sizes[0] < 4 * ((1 + noise) / (1 - noise)) ** 2:
            return tuning
        whitening = np.einsum("ik,jk->ij", modes / np.sqrt(sizes), modes)
        return replace(tuning, correlation=correlation, whitening=whitening)

    def tuned(self, tuning: Tuning, potential: Potential, states: Array, threads: int) -> Tuning:
        """Return a tuning for prior × exp(−potential), from states that are near to it."""
        states = states[np.arange(_TUNING_CHAINS) % len(states)]
        for trial in range(_TUNING_ROUNDS):
            tuning = replace(tuning, widths=self._widths(states, tuning.widths), offers_prior=False)
            noise = Noise(trial, 0, len(states))
            moved = self.walk(states, potential, tuning, 1, noise, threads)
            strides = np.abs(moved - states) / self._fields.space.spread
            accepted, states = float((strides > 1e-12).any(axis=1).mean()), moved
            factor = 0.4 if accepted < 0.3 else math.exp(1.2 * (accepted - _ACCEPTANCE))
            tuning = replace(tuning, step=min(1.0, tuning.step * factor))
            if trial and (abs(accepted - _ACCEPTANCE) < 0.1 or tuning.step == 1):
                break
        if self._source is None:
            return tuning
        draws, space = self._source.draw(Noise(0, 0, len(states)), 0), self._fields.space
        gains = potential.value(space.values(states)) - potential.value(space.values(draws))
        return replace(tuning, offers_prior=bool(np.nanmean(np.exp(gains.clip(max=0))) > 0.003))

    def walk(
        self,
        states: Array,
        potential: Potential,
        tuning: Tuning,
        sweeps: int,
        noise: Noise,
        threads: int,
    ) -> Array:
        """Return the states after some trajectories each."""
        slopes = Slopes(potential.plus(self._prior.multipliers), ignored=())
        shared = (
            slopes.multipliers,
            tuning.leaps,
            tuning.widths,
            tuning.correlation,
            tuning.whitening,
        )

        def trajectory(states: Array, normal: Array, chance: Array) -> tuple[Array, Array]:
            short = 16.0 ** (-chance / _SHORT_SHARE)
            steps = tuning.step * np.where(chance < _SHORT_SHARE, short, 0.6 + 0.5 * chance)
            rows, leapfrog = (states, normal, steps[:, None]), partial(self._leapfrog, slopes)
            ends, gains = self._backend.apply(
                leapfrog, (self._fields, slopes.key), rows, shared, threads
            )
            return ends, gains

        return walk(
            states,
            self._fields,
            self._prior,
            potential,
            source=self._source if tuning.offers_prior else None,
            sweeps=sweeps,
            noise=noise,
            trajectory=trajectory,
        )

    def _leapfrog(
        self, slopes: Slopes, states: Array, normal: Array, steps: Array, shared: Any
    ) -> Arrays:
        """Return the ends of the trajectories, and the kinetic energy that each has lost."""
        multipliers, leaps, widths, correlation, whitening = shared
        fields, lengths = self._fields, steps * widths

        def kick(x: Array) -> Array:
            pulls = slopes(fields.space.values(x, slopes.needs), -1.0, multipliers)
            return lengths * fields.force(x, pulls, 1.0)

        def kinetic(momenta: Array) -> Array:
            return calculus.dot(momenta, _times(correlation, momenta)) / 2

        def leap(carry: Arrays) -> Arrays:
            x = fields.move(carry[0], lengths * _times(correlation, carry[1]), 1.0)
            push = kick(x)
            return x, carry[1] + push, push

        momenta, push = _times(whitening, normal), kick(states)
        start: Arrays = states, momenta + push / 2, push
        ends, last, push = repeat(leaps, leap, start)
        return ends, kinetic(momenta) - kinetic(last - push / 2)

    def _widths(self, states: Array, otherwise: Array) -> Array:
        space = self._fields.space
        if not isinstance(self._fields, Shifts):
            return otherwise
        widths = states.std(axis=0) / space.spread
        # An angle that is wrapped at its most likely value would seem far too wide.
        return np.where((widths > 1e-9) & (space.periods == 0), widths, otherwise)


def _times(matrix: Array | None, rows: Array) -> Array:
    """Multiply each row by a symmetric matrix."""
    if matrix is None:
        return rows
    # One small product for each member rounds alike whatever their number; one large does not.
    return rows @ matrix if is_traced(rows) else (matrix @ rows[:, :, None])[:, :, 0]
