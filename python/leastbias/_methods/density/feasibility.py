"""Means that no density can have, told from the numbers alone."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from leastbias._methods.density.system import DensitySystem
from leastbias._observables.definitions import ObservableSet
from leastbias.errors import InfeasibleError


def observed_products(
    vocabulary: ObservableSet, names: Sequence[str]
) -> Iterator[tuple[str, str, str]]:
    """Yield each (a, b, ab) of which all three are among the names."""
    powers = {name: p for name in names if (p := vocabulary[name].powers)}
    for a, b in itertools.combinations_with_replacement(powers, 2):
        product = vocabulary.product(np.add(powers[a], powers[b]).tolist())
        if product in powers:
            yield a, b, product


def require_possible(system: DensitySystem, means: Mapping[str, float]) -> None:
    """Raise if the means leave their ranges, or imply an impossible variance or correlation."""
    for name, mean in means.items():
        low, high = _range(system, name)
        if not low < mean < high and low < high:
            raise InfeasibleError(
                f"no density has ⟨{name}⟩ = {mean:g}: for this system it lies strictly between "
                f"{low:g} and {high:g}. Check the value and the system"
            )
    if reason := system.contradiction(means):
        raise InfeasibleError(f"no density has these means: {reason}")
    covariance = {
        (a, b): means[product] - means[a] * means[b]
        for a, b, product in observed_products(system.vocabulary, list(means))
    }
    for (a, b), value in covariance.items():
        if a == b and value <= 0:
            square = system.vocabulary.canonical(f"({a})^2")
            raise InfeasibleError(
                f"no density has ⟨{square}⟩ = {means[square]:g} with ⟨{a}⟩ = {means[a]:g}: the "
                f"mean of the square must exceed the square of the mean, {means[a] ** 2:g}"
            )
    for (a, b), value in covariance.items():
        limit = np.sqrt(covariance.get((a, a), np.inf) * covariance.get((b, b), np.inf))
        if a != b and abs(value) >= limit:
            raise InfeasibleError(
                f"no density has these means: they imply a correlation of {value / limit:.3g} "
                f"between {a} and {b}. Check ⟨{a}*{b}⟩, and that no two values are swapped"
            )


def _range(system: DensitySystem, name: str) -> tuple[float, float]:
    """Return bounds on a product of powers, from those on its factors."""
    powers = system.vocabulary[name].powers
    if powers is None:
        return -np.inf, np.inf
    ends = [1.0]
    for integral, power in zip(system.vocabulary.integrals, powers, strict=True):
        if power:
            low, high = system.ranges().get(integral, (-np.inf, np.inf))
            corners = [low**power, high**power, min(max(0.0, low), high) ** power]
            ends = [a * b if a and b else 0.0 for a in ends for b in corners]
            ends = [min(ends), max(ends)]
    return min(ends), max(ends)
