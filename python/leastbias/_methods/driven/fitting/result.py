"""Makes the `Model` from a fitted forcing and the runs without and with it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.driven.fitting import side_effects
from leastbias._methods.driven.fitting.confirmation import FreshRun
from leastbias._methods.driven.fitting.ensemble import ForcedEnsemble
from leastbias._methods.driven.fitting.means import Means
from leastbias._methods.driven.forcing import Forcing
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.forcing.drift import Drift
from leastbias._methods.forcing.online.review import causes
from leastbias._methods.forcing.online.review.frozen import TOLERANCE
from leastbias._methods.models.model import Model, Survey
from leastbias._methods.models.verdict import MISS, Caveat
from leastbias._methods.optimiser.goal import SLACK_USED
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.tables import Printed

_SOME_NEGATIVE = 1e-3  # of a component's values


class Fitted(NamedTuple):
    forcing: Forcing
    means: Means
    expected: Array  # the means that the forcing should give
    errors: Array
    span: float  # in which a member forgets its start


class Result(NamedTuple):
    model: Model
    doubts: list[str]


@dataclass(frozen=True, repr=False)
class ForcingFit(Printed):
    """What `correct` leaves in `model.fit` for a `DrivenSystem`.

    Attributes:
        means, errors: those of a fresh run that the fit did not see, with their standard errors.
        uncorrected: the means without the forcing.
        forcing_size, noise_size: mean lengths over that of the model's own dx/dt, with each
            component counted in its own standard deviations.
        rounds: of the ensemble search, or 0 if the controller alone met the means.
        model_time: all the time that the model was run for, with its spin-up, summed over members.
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
        table = {name: column.values() for name, column in columns.items() if column}
        text = f"{self.sizes} The fit took {self.model_time:.3g} units of time"
        if self.rounds:
            text += f", with {self.rounds} rounds of the ensemble search"
        return {"observable": list(self.means)} | table, f"{text}."


def result_of(
    ensemble: ForcedEnsemble,
    observed: Observations,
    fitted: Fitted,
    before: FreshRun,
    after: FreshRun,
    doubts: list[str],
    seed: int,
    rounds: int,
) -> Result:
    system, forcing, means, pool = ensemble.system, fitted.forcing, fitted.means, after.found.pool

    def named(values: Array) -> dict[str, float]:
        return dict(zip(observed, values.tolist(), strict=True))

    forcing_size, noise_size = side_effects.sizes(system, forcing, pool)
    errors, uncorrected = named(after.found.errors), named(before.means)
    fit = ForcingFit(
        observed,
        named(after.means),
        errors,
        forcing_size,
        noise_size,
        rounds,
        system.spin_up_time + ensemble.model_time + side_effects.time_for_sizes(system),
        uncorrected,
    )
    effects = {
        "means": {"uncorrected": uncorrected, "corrected": fit.means},
        "errors": {"uncorrected": named(before.found.errors), "corrected": errors},
        "sizes": {"forcing": forcing_size, "noise": noise_size},
        "field_means": side_effects.of_fields(system, forcing, before.found.pool, pool),
        "fields": {
            name: [
                [float(run.found.fields[0, k]) for run in (before, after)],
                [
                    float(t) if np.isfinite(t := run.found.fields[1, k]) else None
                    for run in (before, after)
                ],
            ]
            for k, name in enumerate(side_effects.fields_of(system))
        },
    }
    spreads, goal = means.spreads(after.found), means.goal
    tolerated = TOLERANCE * goal.tightness(spreads) * spreads
    harms = list(_harms(system, fitted, before, after))
    survey = Survey(
        forcing.multipliers,
        named(np.where(spreads > 1.01 * means.least_spreads, spreads, 0)),
        named(np.hypot(fitted.errors, tolerated / MISS)),
        pool.reshape(-1, *system.state_shape),
        math.ceil(fitted.span / system.default_dt),
        named(
            fitted.expected.clip(
                goal.targets - goal.slack / SLACK_USED, goal.targets + goal.slack / SLACK_USED
            )
        ),
        f"{fit.sizes} {side_effects.in_words(effects)}",
        effects,
        Caveat(" ".join(f"{harm[0].upper()}{harm[1:]}." for harm in harms), True)
        if harms
        else None,
    )
    model = Model(
        system,
        observed,
        forcing.multipliers,
        seed,
        {},
        fit,
        forcing.options,
        system.default_dt,
        None,
        survey,
    )
    return Result(model, [*doubts, *harms])


def _harms(
    system: DrivenSystem, fitted: Fitted, before: FreshRun, after: FreshRun
) -> Iterator[str]:
    forcing = fitted.forcing
    if after.found.drift.size:
        found = Drift(*after.found.drift)
        yield found.described(system.layout.column_name(int(found.series)), "that run")
    moved = side_effects.displaced(system, forcing, before.found, after.found, fitted.span)
    if course := next(moved, None):
        yield f"{course}, and {causes.KEPT_ALONE}"
    kept = system.keeps_sign & (before.found.negative == 0) & (before.found.centres[0] > 0)
    if (negative := after.found.negative * kept).max() > _SOME_NEGATIVE:
        yield (
            f"the correction takes {system.layout.column_name(int(negative.argmax()))} below zero "
            f"{negative.max():.1%} of the time, which the model alone never does; give "
            "positive=True if it must stay positive"
        )
    if what := next(side_effects.broken_laws(system, forcing, after.found.pool), None):
        yield (
            f"the correction changes {what}, which the model alone keeps; give as project= a "
            "function that takes the part that does so out of a push"
        )
