"""What the model adds during a segment, and the sums that it keeps: pure functions of its arrays.

    push = −M ∇Cᵀ (θ + P δ)

The misses δ count in units that keep their squares within any precision.
"""

from typing import Any, NamedTuple

from leastbias._methods.forcing.online.law.constraints import Pusher, Scales
from leastbias._methods.forcing.online.law.dither import Dither
from leastbias._methods.forcing.online.law.patterns import for_members
from leastbias._methods.functions.libraries import Fields, library_of, total
from leastbias._methods.functions.tree_form import State
from leastbias._support.arrays import as_type

PEAK = 3.0  # times the limit, at which a single step's push is cut off


class Law(NamedTuple):
    """A gain is (pattern, mean), or else its diagonal."""

    multipliers: Any  # θ
    restraint: Any  # the gain on the members' mean departure from `usual`, from sample to sample
    feedback: Any  # the gain on each member's own misses, at every step; or None
    targets: Any
    units: Any
    usual: Any  # (wave, mean): the misses that are expected, and their seasonal cycle
    scales: Scales | None  # None during the warm-up, unless the law is to keep its structure
    weight: Any  # makes the length of a push its size over the limit; 0 while there is no push
    dither: Dither | None

    def between_samples(self) -> "Law":
        """Return what a push needs. Each further array would slow a compiled call down."""
        targets, units = (None, None) if self.feedback is None else (self.targets, self.units)
        return Law(None, None, self.feedback, targets, units, None, *self[6:])


class Moments(NamedTuple):
    """Of the departures from the usual misses, over the members. The first wave is 1."""

    overlaps: Any  # (wave, wave)
    projections: Any  # (wave, mean)
    squares: Any  # (mean,)
    size: Any  # of the push that was asked for, over the limit


class Sums(NamedTuple):
    """A sample counts for the length of its step, so it joins the total only at the next one."""

    total: Moments
    latest: Moments
    multipliers: Any  # θ with the restraint of the latest sample

    def closed(self, weight: Any) -> Moments:
        return Moments(*(a + weight * b for a, b in zip(self.total, self.latest, strict=True)))


def applied(gain: Any, misses: Any) -> Any:
    return library_of(misses).product(misses, gain.T) if gain.ndim == 2 else misses * gain


def misses_of(pusher: Pusher, law: Law, state: State) -> Any:
    misses = pusher.patterns.misses(state, law.targets) / law.units
    return library_of(misses).whole(misses)


def sampled(law: Law, sums: Sums, weight: Any, misses: Any, waves: Any) -> Sums:
    """Take a sample. The `waves` of the year are (1, wave), or (member, wave)."""
    product = library_of(misses).product
    departures = misses.reshape(-1, misses.shape[-1]) - product(waves, law.usual)
    mean = departures.mean(0)
    latest = Moments(
        product(waves.T, waves) / len(waves),
        product(waves.T, mean[None] if len(waves) == 1 else departures) / len(waves),
        (departures * departures).mean(0),
        sums.latest.size,
    )
    return Sums(sums.closed(weight), latest, law.multipliers + applied(law.restraint, mean))


def push_of(
    pusher: Pusher, law: Law, multipliers: Any, state: State, dt: float
) -> tuple[Fields, Any]:
    """Return the push, and the square of each member's size over the limit."""
    assert law.scales is not None
    xp = library_of(multipliers).xp
    if law.feedback is not None:
        multipliers = multipliers + applied(law.feedback, misses_of(pusher, law, state))
    noise = None if law.dither is None else law.dither(state, law.scales)
    push = pusher(state, multipliers, law.scales, dt, noise)
    squares = squared_length(tuple(u * law.weight for u in push), len(state.lead))
    share = PEAK / xp.sqrt(squares.clip(PEAK**2))
    fields = []
    for u, spread in zip(push, law.scales.spreads, strict=True):
        # A push whose size is not known is left out, and so is any during the warm-up.
        own = as_type(for_members(share, u), u.dtype)
        fields.append(xp.where(own * law.weight > 0, u * own, 0) * spread)
    return tuple(fields), xp.where(law.weight > 0, squares, 0)


def squared_length(fields: Fields, leading: int) -> Any:
    squares = (u * u for u in fields)
    return total(u.sum(tuple(range(leading, u.ndim))) if u.ndim > leading else u for u in squares)
