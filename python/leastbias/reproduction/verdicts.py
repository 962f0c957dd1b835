"""Whether a measurement bears out a claim."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass

# In standard errors. A claim has many checks and any one can sink it, so refuting takes more.
TO_CONFIRM, TO_REFUTE, TO_DISAGREE = 2, 3, 4


class Verdict(enum.StrEnum):
    HOLDS = "holds"
    FAILS = "does not hold"
    NOISY = "too noisy at this scale"


@dataclass(frozen=True)
class Check:
    """One measured number, and what a claim asks of it."""

    label: str
    value: float
    error: float
    wanted: str
    verdict: Verdict


@dataclass(frozen=True)
class Claim:
    """A statement in words, its checks, and any remark on how we differ from the paper.

    A `disputed` claim is one of the paper's that we do not expect to hold.
    """

    statement: str
    checks: Sequence[Check]
    remark: str = ""
    source: str = "paper"
    disputed: bool = False

    @property
    def verdict(self) -> Verdict:
        found = {check.verdict for check in self.checks}
        if Verdict.FAILS in found:
            return Verdict.FAILS
        return Verdict.HOLDS if found == {Verdict.HOLDS} else Verdict.NOISY


def surprises(claims: Sequence[Claim]) -> list[str]:
    """Return what a sound build would not give: a refuted claim, or a check with no number."""
    found = []
    for claim in claims:
        if claim.disputed:
            continue
        if claim.verdict == Verdict.FAILS:
            found.append(f"“{claim.statement}” does not hold")
        elif not claim.checks or all(math.isnan(check.value) for check in claim.checks):
            found.append(f"“{claim.statement}” could not be measured")
    return found


def between(
    label: str,
    value: float,
    error: float,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    excess: float = 0.0,
) -> Check:
    """Check that the true value is in a range. Noise may have raised `value` by up to `excess`."""
    value, error = float(value), float(error)
    least = value - excess
    if low <= least - TO_CONFIRM * error and value + TO_CONFIRM * error <= high:
        verdict = Verdict.HOLDS
    elif value + TO_REFUTE * error < low or least - TO_REFUTE * error > high:
        verdict = Verdict.FAILS
    else:  # so is a value that is missing
        verdict = Verdict.NOISY
    if math.isinf(low) or math.isinf(high):
        wanted = f"below {high:g}" if math.isinf(low) else f"above {low:g}"
    else:
        wanted = f"{low:g} to {high:g}"
    return Check(label, value, error, wanted, verdict)


def agrees(label: str, difference: float, error: float, *, resolution: float) -> Check:
    """Check that a difference is zero, which says nothing if its error is above `resolution`."""
    difference, error = float(difference), float(error)
    if abs(difference) > TO_DISAGREE * error:
        verdict = Verdict.FAILS
    elif math.isfinite(difference) and error <= resolution:
        verdict = Verdict.HOLDS
    else:
        verdict = Verdict.NOISY
    wanted = f"0 within {TO_DISAGREE} errors of at most {resolution:g}"
    return Check(label, difference, error, wanted, verdict)
