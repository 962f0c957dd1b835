"""Runs from the system's start that a fit has not seen, and what they say of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._methods.driven.fitting.ensemble import SURVIVING, ForcedEnsemble
from leastbias._methods.driven.fitting.means import Means
from leastbias._methods.driven.fitting.side_effects import FieldWatcher
from leastbias._methods.driven.fitting.tally import Round
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.forcing.online.review.frozen import TOLERANCE
from leastbias._methods.forcing.verdict import critical
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.optimiser.root_search import NEAR
from leastbias._support import correlation_times
from leastbias._support.checks import Array
from leastbias.errors import InfeasibleError

FRESH_MEMBERS = 256
_FAR = 0.1  # standard deviations beyond the tolerance, at which the fit is refused
_NOISE = 4.0  # standard errors
_CHANCE = 0.01  # that some one of many means exceeds its noise
_MOST_LEFT = 1 / 3  # of the largest shift, that a fresh run must be able to rule out
_APART = 0.5  # the share of an observable's variance that members keep for a whole run


@dataclass(frozen=True)
class FreshRun:
    found: Round
    is_batched: bool = False  # whether a few members stand for many, by pieces of their paths

    @classmethod
    def of(
        cls,
        ensemble: ForcedEnsemble,
        forcing: Forcing,
        names: list[str],
        *,
        settle: float,
        span: float,
        is_steep: bool = False,
    ) -> "FreshRun":
        ensemble.restart(FRESH_MEMBERS)
        return cls.onward(ensemble, forcing, names, settle=settle, span=span, is_steep=is_steep)

    @classmethod
    def onward(
        cls, ensemble: ForcedEnsemble, forcing: Forcing, names: list[str], **options: Any
    ) -> "FreshRun":
        """Run from where the members are, with the options of `ForcedEnsemble.run`."""
        watcher = FieldWatcher(ensemble.system, ensemble.interval)
        return cls(
            ensemble.run(forcing, names, watcher=watcher, **options), options.get("batches", 1) > 1
        )

    @property
    def means(self) -> Array:
        return self.found.means[self.found.sound].mean(axis=0)

    @property
    def _critical(self) -> float:
        return max(_NOISE, float(critical(len(self.means), self.found.sound.sum() - 1, _CHANCE)))

    def misses(self, means: Means, fit_errors: Array) -> Array:
        """Return each miss beyond its noise, over what is tolerated."""
        errors, spreads = self.found.errors, means.spreads(self.found)
        # A noisier fit must not pass more easily.
        noise = self._critical * np.hypot(errors, np.minimum(fit_errors, errors))
        beyond = (np.abs(means.goal.misses(self.means)) - noise - 1e-9 * np.abs(self.means)).clip(0)
        return beyond / (TOLERANCE * means.goal.tightness(spreads) * spreads)

    def is_far(self, means: Means, fit_errors: Array) -> bool:
        return bool(self.misses(means, fit_errors).max() > 1 + _FAR / TOLERANCE)

    def memories(self, means: Means, span: float) -> Array:
        """Return the correlation times, from how the members' means over the span scatter."""
        own = self.found.means[self.found.sound]
        return correlation_times.of_means(own, means.spreads(self.found) ** 2, span)

    def memory(self, means: Means, span: float) -> float:
        """Return about the longest of those."""
        return float(np.quantile(self.memories(means, span), 0.9))

    def apart(self, means: Means) -> list[str]:
        """Return the observables in which members stay apart, from one half of the run to the
        other."""
        own, trends = (values[self.found.sound] for values in (self.found.means, self.found.trends))
        lasting = own.var(axis=0) - trends.var(axis=0) / 4
        return [
            k
            for k, share in zip(means.spoken, lasting / means.spreads(self.found) ** 2, strict=True)
            if share > _APART
        ]


def require_sound(uncorrected: FreshRun) -> None:
    if uncorrected.found.sound.mean() < SURVIVING:
        raise InfeasibleError(
            "the model blows up by itself, or an observable is not finite; try a smaller dt"
        )


def statistical_doubts(
    forcing: Forcing, means: Means, fit_errors: Array, before: FreshRun, after: FreshRun
) -> Iterator[str]:
    """Yield a warning for each way in which a fit stands, but should not be trusted as it is."""
    sound = after.found.sound
    if (misses := after.misses(means, fit_errors)).max() > 1:
        detail = describe_misses(means.spoken, after.means, means.goal.targets, misses)
        yield f"a fresh run of the fitted model misses, with {detail}; give the fit more samples"
    elif doubt := _unconfirmed(means, before, after):
        yield doubt
    if not sound.all():
        remedy = "epsilon or dt" if forcing.epsilon else "dt"
        yield (
            f"{(~sound).sum()} of {len(sound)} members blew up in the fresh run, and so may some "
            f"in yours; try a smaller {remedy}"
        )
    if not after.is_batched and (apart := after.apart(means)):
        yield (
            f"the members stay apart in {', '.join(apart[:5])}, as they do in a model with several "
            "regimes or conserved totals. The means hold for the mixture that start gives, and not "
            "for a single run"
        )


def _unconfirmed(means: Means, before: FreshRun, after: FreshRun) -> str | None:
    """A shift may be so small beside the noise that a fit which went part of the way would pass."""
    shifts, misses = np.abs(means.goal.shifts), np.abs(means.goal.misses(after.means))
    k = int(np.argmax(shifts / means.spreads(after.found)))
    error = after.found.errors[k]
    is_real = shifts[k] > 3 * before.found.errors[k] + NEAR / 4 * means.spreads(before.found)[k]
    if not is_real or misses[k] + 2 * error < _MOST_LEFT * shifts[k]:
        return None
    return (
        f"a fresh run cannot confirm the fit: ⟨{means.spoken[k]}⟩ went from "
        f"{before.means[k]:.4g} to "
        f"{after.means[k]:.4g} ± {error:.2g}, for {means.goal.targets[k]:g}; give the fit more "
        f"samples"
    )
