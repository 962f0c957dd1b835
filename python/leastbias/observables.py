"""Observables: named functions of a system's first integrals."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from leastbias import _checks, expressions, spelling
from leastbias._checks import Array
from leastbias.errors import InputError

MAX_OBSERVABLES = 256

Integrals: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Observable:
    name: str
    function: Callable[[Integrals], Any]
    powers: tuple[int, ...] | None = None  # of each integral, if it is a plain product


class Vocabulary:
    """The observables that a system understands: formulae in its integrals, and users' functions.

    A function's parameters name the integrals that it takes, as in `lambda H, J2: ...`.
    """

    def __init__(
        self,
        integrals: Sequence[str],
        functions: Mapping[str, Callable[..., Any]] | None = None,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self.integrals = tuple(integrals)
        self.functions = dict(functions or {})
        self._aliases = dict(aliases or {})
        self._known = {name: self._wrap(name, f) for name, f in self.functions.items()}

    def __getitem__(self, text: str) -> Observable:
        if not isinstance(text, str):
            raise InputError(f"an observable is named by a string such as 'H^2', not by {text!r}")
        if text not in self._known:
            self._known[text] = self._parse(text)
        return self._known[text]

    def __reduce__(self) -> tuple[Any, ...]:  # the parsed closures cannot go to other processes
        return Vocabulary, (self.integrals, self.functions, self._aliases)

    def canonical(self, text: str) -> str:
        """Return the one spelling of an observable's name."""
        return self[text].name

    def names(self, texts: Iterable[str]) -> list[str]:
        """Return the canonical names, which must all differ."""
        typed: dict[str, str] = {}
        for text in [texts] if isinstance(texts, str) else texts:
            name = self.canonical(text)
            if name in typed:
                raise InputError(f"{typed[name]!r} and {text!r} are the same observable; keep one")
            typed[name] = text
            if len(typed) > MAX_OBSERVABLES:
                raise InputError(f"at most {MAX_OBSERVABLES} observables can be used at once")
        return list(typed)

    def numbers(self, what: str, values: Any) -> dict[str, float]:
        """Return a mapping from observables to finite numbers, under canonical names."""
        values = numbers_by_name(what, values)
        return dict(zip(self.names(values), values.values(), strict=True))

    def evaluate(self, names: Sequence[str], integrals: Integrals) -> Array:
        """Return the observables as an array (..., observable), which must be finite."""
        shape = np.shape(integrals[self.integrals[0]])
        table = np.empty((len(names), *shape))
        for index, name in enumerate(names):
            with np.errstate(all="ignore"):
                table[index] = self[name].function(integrals)
            bad = np.argwhere(~np.isfinite(table[index]))
            if len(bad):
                place = ", ".join(
                    f"{k} = {integrals[k][tuple(bad[0])]:.4g}" for k in self.integrals
                )
                raise InputError(f"the observable {name!r} is not finite where {place}")
        return np.moveaxis(table, 0, -1)

    def product(self, powers: Sequence[int]) -> str:
        """Return the name of the product with these powers of the integrals."""
        pairs = zip(self.integrals, powers, strict=True)
        return "*".join(name if p == 1 else f"{name}^{p}" for name, p in pairs if p)

    def _wrap(self, name: str, function: Callable[..., Any]) -> Observable:
        if not isinstance(name, str) or not callable(function) or name in self.integrals:
            raise InputError(f"observables maps new names to functions, which {name!r} does not")
        parameters = inspect.signature(function).parameters.values()
        takes = [p.name for p in parameters if p.name in self.integrals or p.default is p.empty]
        if not takes or not set(takes) <= set(self.integrals):
            raise InputError(
                f"the parameters of the observable {name!r} must be named after first integrals "
                f"({', '.join(self.integrals)}), but they are ({', '.join(takes)})"
            )
        return Observable(name, lambda values: function(**{key: values[key] for key in takes}))

    def _integral(self, text: str) -> str:
        matches = [name for name in self.integrals if name.casefold() == text.casefold()]
        if text not in matches and len(matches) != 1:
            raise InputError(f"{text!r} is not one of {', '.join(self.integrals)}.")
        return text if text in matches else matches[0]

    def _parse(self, text: str) -> Observable:
        tidied = spelling.tidy(text)
        for alias, meaning in self._aliases.items():
            tidied = tidied.replace(alias, meaning)
        try:
            tree = expressions.parse(tidied, self._integral)
        except InputError as error:
            pairs = [
                f"{a}*{b}" for k, a in enumerate(self.integrals) for b in self.integrals[k + 1 :]
            ]
            options = [
                *self.integrals,
                *self.functions,
                *(f"{a}^2" for a in self.integrals),
                *pairs,
            ]
            hint = _checks.suggestion(tidied[:40], options)
            raise InputError(f"unknown observable {text[:60]!r}: {error}{hint}") from None
        factors = expressions.factors(tree)
        if factors is None:
            name, powers = expressions.spell(tree), None
        else:
            powers = tuple(sum(p for key, p in factors if key == k) for k in self.integrals)
            if max(powers) > expressions.MAX_POWER:
                raise InputError(f"{text!r} has a power above the limit, {expressions.MAX_POWER}")
            name = self.product(powers)
        return Observable(name, lambda values: expressions.evaluate(tree, values), powers)


def numbers_by_name(what: str, values: Any) -> dict[str, float]:
    """Return a mapping (or a pandas Series) of finite numbers as a dict."""
    if not hasattr(values, "items"):
        raise InputError(
            f"{what} must map observables to numbers, as in {{'H': 0.1}}, not {values!r}"
        )
    return {name: _checks.number(f"{what}[{name!r}]", value) for name, value in values.items()}


class Potential:
    """A = Σ λC, for the density exp(−A)."""

    def __init__(self, vocabulary: Vocabulary, multipliers: Any) -> None:
        self.vocabulary = vocabulary
        self.multipliers = vocabulary.numbers("multipliers", multipliers)
        self.terms = [(value, vocabulary[k]) for k, value in self.multipliers.items() if value]

    def __reduce__(self) -> tuple[Any, ...]:
        return Potential, (self.vocabulary, self.multipliers)

    def scaled(self, factor: float) -> "Potential":
        return Potential(self.vocabulary, {k: factor * v for k, v in self.multipliers.items()})

    def plus(self, multipliers: Mapping[str, float]) -> "Potential":
        """Return this potential with further multipliers, under canonical names, added."""
        summed = {k: self.multipliers.get(k, 0.0) + v for k, v in multipliers.items()}
        return Potential(self.vocabulary, self.multipliers | summed)

    def value(self, integrals: Integrals) -> Array:
        """Return A, in the shape of the integrals."""
        total = np.zeros(np.shape(integrals[self.vocabulary.integrals[0]]))
        with np.errstate(all="ignore"):
            for multiplier, observable in self.terms:
                total += multiplier * observable.function(integrals)
        return total

    def slopes(self, integrals: Integrals) -> Array:
        """Return ∂A/∂I as an array (integral, ...): exact for products, else by differences."""
        names = self.vocabulary.integrals
        slopes = np.zeros((len(names), *np.shape(integrals[names[0]])))
        with np.errstate(all="ignore"):
            for multiplier, observable in self.terms:
                if observable.powers is None:
                    slopes += multiplier * _differences(observable, names, integrals)
                    continue
                present = [(k, p) for k, p in enumerate(observable.powers) if p]
                for k, power in present:
                    slope: Any = multiplier * power
                    for other, p in present:
                        if p > (other == k):
                            slope = slope * integrals[names[other]] ** (p - (other == k))
                    slopes[k] += slope
        return slopes


def _differences(observable: Observable, names: Sequence[str], integrals: Integrals) -> Array:
    """Central differences along every integral, in one call of the function.

    The step is relative, so that it never crosses zero, where sqrt and log end.
    """
    centre = np.stack([integrals[name] for name in names])
    step = np.where(centre == 0, 1e-9, 1e-5 * np.abs(centre))
    shifted = np.repeat(centre[:, None], 2 * len(names), axis=1)
    for k in range(len(names)):
        shifted[k, 2 * k] += step[k]
        shifted[k, 2 * k + 1] -= step[k]
    flat = observable.function(dict(zip(names, shifted.reshape(len(names), -1), strict=True)))
    values = np.broadcast_to(flat, shifted[0].size).reshape(shifted.shape[1:])
    return (values[0::2] - values[1::2]) / (2 * step)
