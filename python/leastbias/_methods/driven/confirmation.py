"""Runs from the system's start that a fit has not seen, and what they say of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from leastbias._methods.driven.ensemble import ForcedEnsemble, Round
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.search import Means
from leastbias._methods.driven.side_effects import FieldWatcher, broken_laws
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.models.misses import describe_misses
from leastbias._methods.optimiser.root_search import NEAR
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.tables import Printed

FRESH_MEMBERS = 256
TOLERANCE = 0.03  # standard deviations, by which a mean may miss without a word
_FAR = 0.1  # and beyond which, and that, the fit is refused
_NOISE = 4.0  # standard errors
_MOST_LEFT = 1 / 3  # of the largest shift, that a fresh run must be able to rule out
_APART = 0.5  # the share of an observable's variance that members keep for a whole run
_SOME_NEGATIVE = 1e-3  # of a component's values


@dataclass(frozen=True, repr=False)
class ForcingFit(Printed):
    """What `correct` leaves in `model.fit` for a `DrivenSystem`.

    Attributes:
        means, errors: those of a fresh run that the fit did not see, with their standard errors.
        uncorrected: the means without the forcing.
        forcing_size, noise_size: mean lengths over that of the model's own dx/dt, with each
            component counted in its own standard deviations.
        rounds: of the search.
        model_time: all the time that the fit and its fresh runs simulated, summed over members.
    """

    observed: Observations
    means: dict[str, float]
    errors: dict[str, float]
    forcing_size: float
    noise_size: float
    rounds: int
    model_time: float
    uncorrected: dict[str, float] = field(default_factory=dict)

    @property
    def sizes(self) -> str:
        forcing, noise = self.forcing_size, self.noise_size
        return f"The forcing is {forcing:.1%} of the flow, and the noise {noise:.1%}."

    def _summary(self) -> tuple[Mapping[str, Any], str]:
        columns = {
            "observed": self.observed,
            "uncorrected": self.uncorrected,
            "fresh run": self.means,
            "standard error": self.errors,
        }
        return {"observable": list(self.means)} | {
            k: v.values() for k, v in columns.items() if v
        }, (
            f"{self.sizes} The fit took {self.rounds} rounds and {self.model_time:.3g} units of "
            "time."
        )


@dataclass(frozen=True)
class FreshRun:
    found: Round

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
        watcher = FieldWatcher(ensemble.system, ensemble.interval)
        return cls(
            ensemble.run(
                forcing, names, settle=settle, span=span, is_steep=is_steep, watcher=watcher
            )
        )

    @property
    def means(self) -> Array:
        return self.found.means[self.found.sound].mean(axis=0)

    def misses(self, means: Means, fit_errors: Array) -> Array:
        """Return each miss beyond its noise, over what is tolerated."""
        errors, spreads = self.found.errors, means.spreads(self.found)
        # A noisier fit must not pass more easily.
        noise = _NOISE * np.hypot(errors, np.minimum(fit_errors, errors))
        beyond = (np.abs(means.goal.misses(self.means)) - noise - 1e-9 * np.abs(self.means)).clip(0)
        return beyond / (TOLERANCE * means.goal.tightness(spreads) * spreads)

    def is_far(self, means: Means, fit_errors: Array) -> bool:
        return bool(self.misses(means, fit_errors).max() > 1 + _FAR / TOLERANCE)

    def memory(self, means: Means, span: float) -> float:
        """Return the longest correlation time, from how the members' means over the span
        scatter."""
        scatter = self.found.means[self.found.sound].var(axis=0) / means.spreads(self.found) ** 2
        return span * float(np.quantile(scatter, 0.9)) / 2

    def apart(self, means: Means) -> list[str]:
        """Return the observables in which members stay apart, from one half of the run to the
        other."""
        own, trends = (values[self.found.sound] for values in (self.found.means, self.found.trends))
        lasting = own.var(axis=0) - trends.var(axis=0) / 4
        return [
            k
            for k, share in zip(means.names, lasting / means.spreads(self.found) ** 2, strict=True)
            if share > _APART
        ]


def doubts(
    system: DrivenSystem,
    forcing: Forcing,
    pool: Array,
    means: Means,
    fit_errors: Array,
    before: FreshRun,
    after: FreshRun,
) -> Iterator[str]:
    """Yield a warning for each way in which a fit stands, but should not be trusted as it is."""
    sound = after.found.sound
    if (misses := after.misses(means, fit_errors)).max() > 1:
        detail = describe_misses(means.names, after.means, means.goal.targets, misses)
        yield f"a fresh run of the fitted model misses, with {detail}; give the fit more samples"
    elif doubt := _unconfirmed(means, before, after):
        yield doubt
    if not sound.all():
        yield (
            f"{(~sound).sum()} of {len(sound)} members blew up in the fresh run, and so may some "
            f"in yours; try a smaller {'epsilon or ' * bool(forcing.epsilon)}dt"
        )
    if apart := after.apart(means):
        yield (
            f"the members stay apart in {', '.join(apart[:5])}, as they do in a model with several "
            "regimes or conserved totals. The means hold for the mixture that start gives, and not "
            "for a single run"
        )
    kept = system.keeps_sign & (before.found.negative == 0) & (before.found.centres[0] > 0)
    if (negative := after.found.negative * kept).max() > _SOME_NEGATIVE:
        yield (
            f"the correction takes {system.layout.column_name(int(negative.argmax()))} below zero "
            f"{negative.max():.1%} of the time, which the model alone never does; give "
            "positive=True if it must stay positive"
        )
    for what in list(broken_laws(system, forcing, pool))[:1]:
        yield (
            f"the correction changes {what}, which the model alone keeps; give as project= a "
            "function that takes the part that does so out of a push"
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
        f"a fresh run cannot confirm the fit: ⟨{means.names[k]}⟩ went from "
        f"{before.means[k]:.4g} to "
        f"{after.means[k]:.4g} ± {error:.2g}, for {means.goal.targets[k]:g}; give the fit more "
        f"samples"
    )
