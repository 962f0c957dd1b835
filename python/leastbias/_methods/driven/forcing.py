"""What a `DrivenSystem` is corrected by."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from leastbias._methods.forcing.online.conserved import orthonormal
from leastbias._methods.forcing.online.law import constraints
from leastbias._methods.forcing.online.law.push import applied
from leastbias._methods.thermostats import Correction
from leastbias._observables.definitions import numbers_by_name
from leastbias._support import checks
from leastbias._support.arrays import as_type, namespace
from leastbias._support.checks import Array


class Scales(NamedTuple):
    """The arrays that shape a push. Compiled code takes them as arguments, so that they may
    vary."""

    spread: Array  # (column,), and 0 for a column that is left alone
    bounds: Array | None  # (2, column): the lowest and highest states at which patterns are taken
    laws: Array  # (law, column), orthonormal, for a push that is counted in spreads
    plain: Array | None = None  # the spreads before they were stretched for the cells' sizes

    @classmethod
    def of(cls, spread: ArrayLike, low: ArrayLike, high: ArrayLike, laws: ArrayLike) -> "Scales":
        spread = np.asarray(spread, float)
        basis = orthonormal(np.reshape(laws, (-1, len(spread))) * spread)
        ends = [np.where(spread > 0, end, far) for end, far in ((low, -np.inf), (high, np.inf))]
        return cls(spread, np.array(ends), basis)

    @property
    def of_law(self) -> constraints.Scales:
        laws = constraints.Laws(self.laws, None) if len(self.laws) else None
        return constraints.Scales(
            (self.spread,), laws, None if self.plain is None else (self.plain,)
        )

    def evened(self, noise: Array) -> Array:
        """Return noise with which a small cell is shaken no harder than a large one."""
        if self.plain is None:
            return noise
        return noise * (self.plain / (self.spread + (self.spread == 0)))

    def clipped(self, rows: Array) -> Array:
        """Outside the states that the model visits, a high power could throw it to infinity."""
        if self.bounds is None:
            return rows
        xp = namespace(rows)
        return xp.minimum(xp.maximum(rows, self.bounds[0]), self.bounds[1])


class Feedback(NamedTuple):
    """A weak pull toward the observed means, which a frozen forcing may keep."""

    gains: Array  # (pattern, observable), or else the diagonal
    targets: Array

    def added_to(self, multipliers: Array, values: Array) -> Array:
        """Return θ (member, pattern), where the observables have these values."""
        return multipliers + as_type(applied(self.gains, values - self.targets), multipliers.dtype)


class Forcing(Correction):
    """A push −Σ θₖ gₖ along patterns g, and smooth noise ε·spread·ξ.

    Attributes:
        multipliers: θ, by the name of its pattern.
        epsilon, gamma: the strength of the noise, and the rate at which ξ forgets.
        spread: a standard deviation for each component, or 0 for one that is left alone.
        low, high: the range that the state visits, beyond which the patterns stop growing.
        laws: the vectors a for which the push leaves a·x alone.
        stretches: for cells of the relative sizes w, the 1/√w by which the push weighs the spreads.
        splitting: how a push is added to a user's step: "after" it, or half before and half after,
            which is "symmetric".
        feedback: None, or the `targets` by name with the `gains` by which their misses add to θ.
        seasons: None, or the parts of the year that labelled means gave to seasonal patterns.
    """

    def __init__(
        self,
        multipliers: Mapping[str, float],
        *,
        spread: ArrayLike,
        low: ArrayLike,
        high: ArrayLike,
        epsilon: float,
        gamma: float,
        laws: ArrayLike = (),
        stretches: ArrayLike = (),
        splitting: str = "symmetric",
        feedback: Mapping[str, Any] | None = None,
        seasons: Mapping[str, Any] | None = None,
    ) -> None:
        self.multipliers = numbers_by_name("multipliers", multipliers)
        self.epsilon = checks.positive("epsilon", epsilon, or_zero=True)
        self.gamma = checks.positive("gamma", gamma, or_zero=True)
        self.spread, self.low, self.high = (np.ravel(v).tolist() for v in (spread, low, high))
        self.laws = np.asarray(laws, float).tolist()
        self.stretches = np.asarray(stretches, float).tolist()
        self.splitting = checks.choice("splitting", splitting, ("symmetric", "after"))
        self.feedback, self.seasons = feedback, seasons

    @property
    def options(self) -> dict[str, Any]:
        """All but the multipliers, as this class takes them and a file stores them."""
        names = ("epsilon", "gamma", "spread", "low", "high")
        optional = {"laws": self.laws, "splitting": self.splitting, "feedback": self.feedback}
        optional |= {"seasons": self.seasons, "stretches": self.stretches}
        return {name: getattr(self, name) for name in names} | {
            name: value for name, value in optional.items() if value not in ([], "symmetric", None)
        }

    def settings(self) -> dict[str, Any]:
        return {"type": "Drive", "multipliers": self.multipliers, **self.options}

    def changed(self, multipliers: Mapping[str, float] | None = None, **options: Any) -> "Forcing":
        return Forcing(
            self.multipliers if multipliers is None else multipliers, **self.options | options
        )

    def for_members(self, members: int) -> Array:
        """Return θ as (member, pattern)."""
        return np.tile(np.array(list(self.multipliers.values()), float), (members, 1))

    @cached_property
    def scales(self) -> Scales:
        spread = np.multiply(self.spread, self.stretches or 1)
        scales = Scales.of(spread, self.low, self.high, self.laws)
        return scales._replace(plain=np.array(self.spread)) if self.stretches else scales

    @cached_property
    def pull(self) -> tuple[tuple[str, ...], Feedback | None]:
        """The feedback's observables, and its arrays."""
        if not self.feedback:
            return (), None
        targets = self.feedback["targets"]
        arrays = np.array(self.feedback["gains"], float), np.array(list(targets.values()), float)
        return tuple(targets), Feedback(*arrays)

    def __repr__(self) -> str:
        return f"Forcing({self.multipliers!r}, epsilon={self.epsilon!r}, gamma={self.gamma!r})"
