"""∂A/∂I, planned once so that a step evaluates no integral or gradient that it does not need."""

from collections.abc import Sequence

import numpy as np

from leastbias._checks import Array
from leastbias.observables import Integrals, Potential


class Slopes:
    """`felt` lists the integrals with a slope, and `needs` those on which the slopes depend."""

    def __init__(self, potential: Potential, *, ignored: Sequence[str]) -> None:
        names = potential.vocabulary.integrals
        products = [(m, term.powers) for m, term in potential.terms if term.powers]
        self._general = potential if len(products) < len(potential.terms) else None
        # For each integral, the coefficient and the factors of each term of its slope.
        self._terms: dict[str, list[tuple[float, list[str]]]] = {}
        for multiplier, powers in products:
            for name, power in zip(names, powers, strict=True):
                if power and name not in ignored:
                    factors = np.repeat(names, powers).tolist()
                    factors.remove(name)
                    self._terms.setdefault(name, []).append((multiplier * power, factors))
        used = {k for terms in self._terms.values() for _, factors in terms for k in factors}
        self.needs = [k for k in names if self._general or k in used]
        self.felt = [k for k in names if k in self._terms or (self._general and k not in ignored)]

    def __call__(self, values: Integrals, scale: float) -> dict[str, Array | float]:
        """Return the slopes that are felt, times `scale`."""
        if self._general:
            rows = zip(self.needs, self._general.slopes(values), strict=True)
            return {name: scale * row for name, row in rows if name in self.felt}
        slopes: dict[str, Array | float] = {}
        for name, terms in self._terms.items():
            for coefficient, factors in terms:
                term: Array | float = scale * coefficient
                for factor in factors:
                    term = term * values[factor]
                slopes[name] = slopes[name] + term if name in slopes else term
        return slopes
