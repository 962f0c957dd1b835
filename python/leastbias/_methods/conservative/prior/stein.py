"""The prior's density, as a function of the first integrals.

Take a random mixture v of the fields, and let ′ be the derivative along it. The density exp(−A)
is the prior just if ⟨ψ″ + ψ′(∇·v − A′)⟩ = 0 for every ψ, which is Stein's identity. That is linear
in the multipliers of A. Solving it with A's own terms as ψ is score matching; other ψ then test it.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.special import stdtrit

from leastbias._methods.conservative.fields import Fields
from leastbias._methods.conservative.prior.draws import BATCHES, FEWEST_SAMPLES, PriorDraws
from leastbias._methods.conservative.space import Space
from leastbias._methods.functions import calculus
from leastbias._methods.functions.calculus import Function
from leastbias._methods.functions.noise import Noise
from leastbias._observables.definitions import ObservableSet
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array
from leastbias._support.progress import progress_bar

_FALSE_ALARMS = 1e-6
_SHIFT = 1e-3
_MOST_COMPONENTS = 32
_MIXTURES = 8


def low_powers(
    vocabulary: ObservableSet, space: Space, unconserved: Sequence[str] = ()
) -> list[str]:
    """Return the integrals that vary over the prior, and their products two at a time."""
    names = [name for name in vocabulary.integrals if name not in (*space.constant, *unconserved)]
    pairs = itertools.combinations_with_replacement(names, 2)
    return names + [vocabulary.canonical(f"{a}*{b}") for a, b in pairs]


class Stein:
    """The means over each batch of the terms of Stein's identity, for the observables `names`."""

    def __init__(
        self,
        source: PriorDraws,
        fields: Fields,
        velocity: Function,
        vocabulary: ObservableSet,
        names: list[str],
    ) -> None:
        self._space, self._vocabulary, self._names = fields.space, vocabulary, names
        self._rng = np.random.default_rng(0)
        chosen = np.linspace(0, self._space.size - 1, _MOST_COMPONENTS).astype(int)
        self._components = np.unique(chosen)
        mixtures = self._rng.standard_normal((len(self._components), _MIXTURES))
        self._mixtures = mixtures / np.linalg.norm(mixtures, axis=0)
        pilot = source.draw(Noise(0, 0, FEWEST_SAMPLES), 0)
        amounts = self._rng.standard_normal((len(pilot), fields.count))
        with np.errstate(all="ignore"):
            self._speed = calculus.rms(fields.vector(amounts, pilot) / self._space.spread)
            self._pace = calculus.rms(velocity(pilot) / self._space.spread) or 1.0
            self._sizes = np.abs(self._observables(pilot)).mean(axis=0) + 1e-300
            terms = []
            with progress_bar("Checking the prior", BATCHES, None) as report:
                for batch in source.batches(self._space.size):
                    terms.append(self._terms(batch, fields, velocity))
                    report(1)
        # (batch, ψ), (batch, ψ, name) and (batch, ψ). The first ψ are the observables.
        self._free, self._coupled, self._carried = map(np.array, zip(*terms, strict=True))

    def fit(self) -> Iterator[dict[str, float]]:
        """Yield ever longer sets of multipliers, each with the term that helps most."""
        count = len(self._names)
        free, coupled = self._free.mean(axis=0)[:count], self._coupled.mean(axis=0)[:count]
        free, coupled = free * self._sizes, coupled * self._sizes[:, None]
        scale = np.sqrt(np.diag(coupled))
        usable = [k for k in range(count) if scale[k] > 0 and np.isfinite(free[k] + scale[k])]
        plain = [k for k in usable if self._names[k] in self._space.integrals]

        def solve(terms: list[int]) -> Array:
            matrix = coupled[np.ix_(terms, terms)] / np.outer(scale[terms], scale[terms])
            return np.linalg.lstsq(matrix, free[terms] / scale[terms], 1e-9)[0] / scale[terms]

        yield {}
        for pool in plain, usable:
            chosen: list[int] = []
            while rest := [k for k in pool if k not in chosen]:
                gains = [solve([*chosen, k]) @ free[[*chosen, k]] for k in rest]
                chosen.append(rest[int(np.argmax(gains))])
                yield {self._names[k]: float(v) for k, v in zip(chosen, solve(chosen), strict=True)}

    def flow_miss(self) -> float:
        """Return how far the flow changes the prior, as a multiple of what chance allows."""
        return _worst(self._carried)

    def miss(self, multipliers: dict[str, float], *, fitted: bool, with_flow: bool = True) -> float:
        """Return the worst miss of the identity, as a multiple of what chance allows."""
        terms = [self._names.index(name) for name in multipliers]
        coupled = self._coupled[:, :, terms]
        residuals = self._free - coupled @ np.array(list(multipliers.values()))
        if fitted and terms:  # take out what the error of the fit puts into each test
            mean = coupled.mean(axis=0)
            residuals = residuals - residuals[:, terms] @ np.linalg.pinv(mean[terms]).T @ mean.T
        residuals = np.hstack([residuals, self._carried * with_flow])
        if not np.isfinite(residuals[:, terms]).all():
            return np.inf
        return _worst(residuals)

    def _terms(self, states: Array, fields: Fields, velocity: Function) -> tuple[Array, ...]:
        amounts = self._rng.choice([-1.0, 1.0], (len(states), fields.count))
        amounts /= self._speed
        here, along = self._tests(states), partial(fields.vector, amounts)
        ahead = self._tests(calculus.runge_kutta(along, states, _SHIFT))
        behind = self._tests(calculus.runge_kutta(along, states, -_SHIFT))
        first, second = (ahead - behind) / (2 * _SHIFT), (ahead - 2 * here + behind) / _SHIFT**2
        if (divergences := fields.divergences(states)) is not None:
            second += first * calculus.dot(divergences, amounts)[:, None]
        coupled = first.T @ first[:, : len(self._names)] * self._sizes / len(states)
        carried = calculus.derivative(self._shapes, states, velocity(states) / self._pace)
        return second.mean(axis=0), coupled, carried.mean(axis=0)

    def _observables(self, states: Array) -> Array:
        values = self._space.values(states)
        observables = [self._vocabulary[name].function(values) for name in self._names]
        return np.reshape(observables, (-1, len(states))).T

    def _tests(self, states: Array) -> Array:
        return np.hstack([self._observables(states) / self._sizes, self._shapes(states)])

    def _shapes(self, states: Array) -> Array:
        """Return bounded functions (sample, ψ) of single components, and of mixtures of them."""
        space, chosen = self._space, self._components
        points, periods = states[:, chosen], space.periods[chosen]
        units = (points - space.centre[chosen]) / space.spread[chosen]
        if (angles := periods > 0).any():
            units[:, angles] = np.sin(2 * np.pi * points[:, angles] / periods[angles] + 1)
        units = np.hstack([units, units @ self._mixtures])
        bell = 1 / (1 + units * units / 4)
        return np.hstack([units * bell, bell, (1 - bell) ** 2])


def _worst(residuals: Array) -> float:
    # The floor is the error of the differences, for tests that hold at every single draw.
    errors = residuals.std(axis=0, ddof=1) / np.sqrt(BATCHES) + 1e-5
    worst = np.nanmax(np.abs(residuals.mean(axis=0)) / errors)
    return float(worst / -stdtrit(BATCHES - 1, _FALSE_ALARMS / residuals.shape[1]))


def escapes(space: Space, draws: Array, potential: Potential) -> bool:
    """Say whether exp(−A) falls too slowly to have an integral, along a ray through any draw."""
    open_ended = (space.periods == 0) & ~space.fixed
    if not open_ended.any():
        return False
    rays = (draws - space.centre) * open_ended
    with np.errstate(all="ignore"):
        near, far = (potential.value(space.values(draws + t * rays)) for t in (1e3, 1e6))
        return bool(((far - near <= open_ended.sum() * np.log(1e3)) | (far == -np.inf)).any())
