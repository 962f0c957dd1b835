"""Words for what is likely to lie behind a fault, and for its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from leastbias._methods.forcing.online.law.patterns import stems_of
from leastbias._methods.forcing.online.review.frozen import ENOUGH_VALUES
from leastbias._methods.forcing.online.timetable import Timetable
from leastbias._methods.forcing.verdict import in_other_units
from leastbias._observables.means import Observations
from leastbias._support.checks import Array

_FEWEST_YEARS = 10  # four to watch and to reach the means, four to average and two to confirm
_NAMED = 5
KEPT_ALONE = (
    "stays there with next to no push. So the push has changed something that the model alone "
    "keeps, such as a weighted sum; give the cells' sizes as weights=, or give project="
)
LEAPFROG = "under leapfrog, give update the older time level"


def listed(observed: Observations, chosen: np.ndarray) -> str:
    """Name some means, which are `chosen` by a mask or by their numbers."""
    names = np.array(list(observed))[chosen].tolist()
    spoken = list(map(observed.spoken, names[:_NAMED]))
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ("; " if ", " in "".join(spoken) else ", ").join(spoken) + more


def too_short(observed: Observations, values: Array, slow: np.ndarray, duration: float) -> str:
    """`values` are the numbers of independent ones in the frozen stretch."""
    longer = max(2, math.ceil(2 * ENOUGH_VALUES / max(values[slow].min(), 0.1)))
    return (
        f"The duration is too short for {listed(observed, slow)}: the frozen stretch holds too few "
        f"independent values to judge the fit. It needs about {longer} times as long, "
        f"{longer * duration:.3g} or more."
    )


def too_few_years(timetable: Timetable) -> str | None:
    if timetable.duration >= (_FEWEST_YEARS - 0.5) * timetable.period:
        return None
    return (
        f"The duration is too short for the seasons: a fit and its check need {_FEWEST_YEARS} "
        f"periods, {_FEWEST_YEARS * timetable.period:.3g} or more."
    )


def other_units(observed: Observations, uncorrected: Array) -> Iterator[str]:
    targets = np.array(list(observed.values()))
    for stem, own in stems_of(observed):
        if hint := in_other_units(targets[own], uncorrected[own]):
            yield f"Check the units of {stem}: {hint}."


def no_pattern(observed: Observations, chosen: np.ndarray) -> str:
    return (
        f"No pattern acts on {listed(observed, chosen)} directly. If the model keeps it, as a "
        "constant or a conserved sum, leave it out. Smooth an observable that only jumps, or give "
        "other forcings=; a pattern that acts only through the model's dynamics needs the "
        "ensemble search of leastbias.correct."
    )


def no_response(observed: Observations, chosen: np.ndarray, *, is_online: bool = True) -> str:
    loop = f"check that the loop adds the push ({LEAPFROG}), or " if is_online else ""
    return (
        f"{listed(observed, chosen)} did not respond by more than the noise; {loop}give other "
        "forcings=."
    )


def too_stiff(observed: Observations, chosen: np.ndarray) -> str:
    return (
        f"The push on {listed(observed, chosen)} is as strong as a step of dt bears, and more "
        "would only overshoot. Check the observed value; if it is right, take shorter steps, or "
        "give what may be left as sigma."
    )


def of_misses(
    observed: Observations,
    missed: np.ndarray,
    has_effect: np.ndarray,
    backward: np.ndarray,
    unmoved: np.ndarray,
    *,
    is_at_limit: bool,
    has_feedback: bool,
    is_online: bool = True,
) -> Iterator[str]:
    """Only a user's own loop can be at fault."""
    if (chosen := missed & ~has_effect).any():
        yield no_pattern(observed, chosen)
    missed = missed & has_effect
    if (chosen := missed & backward).any():
        advice = "check the sign of any gradients= or forcings="
        if is_online:
            advice = f"{LEAPFROG}. Otherwise {advice}, and that with which the loop adds the push"
        if len(observed) > 1:
            advice = f"the means may contradict each other. If not, {advice}"
        yield f"{listed(observed, chosen)} moved the wrong way; {advice}."
    elif (chosen := missed & unmoved).any():
        yield no_response(observed, chosen, is_online=is_online)
    if is_at_limit:
        limit = ", or raise limit=" if is_online else ""
        so = ". If it is added rightly," if is_online and unmoved[missed].all() else ", so"
        yield (
            f"The push reached its limit{so} the means are out of reach; check their values, "
            f"or give their errors as sigma{limit}."
        )
    elif (missed & ~backward & ~unmoved).any():
        yield (
            "The means may contradict each other, or drift once the forcing is frozen; try a "
            f"longer duration{or_feedback(has_feedback)}."
        )


def or_feedback(has_feedback: bool) -> str:
    return "" if has_feedback else ", or feedback=True"
