"""Tells when chains cannot be trusted: they disagree with one another, or trajectories diverge."""

from collections.abc import Callable

from leastbias._methods.conservative.samplers.hmc import Hmc, Tuning
from leastbias._methods.conservative.space import Space
from leastbias._methods.functions.noise import Noise
from leastbias._methods.models.verdict import Caveat
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array
from leastbias._support.correlation_times import remembered, tamed

CHAINS = 512
LONGEST_WAIT = 128  # sweeps
_DIVERGENT = 1e-3  # of trajectories. In a funnel, more than this goes with a missed part.
_WELLS = (
    "The density has separate wells, between which a thermostat seldom crosses; start many members "
    "from the model's own draws, which hop between them."
)


def forgetting(
    space: Space, states: Array, walk: Callable[[Array, int], Array]
) -> tuple[int, str | None]:
    """Return the sweeps in which chains forget where they were, or what they still remember."""
    sweeps, names = 2, list(space.integrals)
    while True:
        before, states = states, walk(states, sweeps)
        kept = remembered(*(tamed(space.levels(x, names).T) for x in (before, states)))
        if not kept.any() or sweeps >= LONGEST_WAIT:
            return sweeps, names[kept.argmax()] if kept.any() else None
        sweeps *= 2


def walker(
    hmc: Hmc, potential: Potential, tuning: Tuning, threads: int
) -> Callable[[Array, int], Array]:
    def walk(states: Array, sweeps: int) -> Array:
        return hmc.walk(states, potential, tuning, sweeps, Noise(sweeps, 0, len(states)), threads)

    return walk


def far_apart(tuning: Tuning, states: Array) -> Array:
    """Return the starts of chains that are to be compared: in every well, if several are known."""
    if tuning.hops is None:
        return states[:CHAINS]
    return tuning.hops.in_every_well(Noise(0, 0, CHAINS).kicks(0, states.shape[1]))


def disagreement(name: str) -> Caveat:
    return Caveat(
        f"Chains that start apart still differ in {name} after {LONGEST_WAIT} sweeps, so the "
        "density has wells or long tails whose weights the sampler cannot find. The multipliers "
        "may be wrong by more than their errors; give exact draws as prior=, with "
        "prior_multipliers.",
        is_doubt=True,
    )


def caveat(
    hmc: Hmc, space: Space, potential: Potential, tuning: Tuning, states: Array, threads: int
) -> Caveat | None:
    """Return what a user should know of some draws of prior × exp(−potential), if anything."""
    if not tuning.offers_prior:
        share = hmc.divergent_share(states, potential, tuning, threads)
        if share > _DIVERGENT:
            return Caveat(
                f"{share:.1%} of the sampler's trajectories diverge even with short steps, so the "
                "density has a narrow part, such as the neck of a funnel, that the chains may "
                "miss. The multipliers may be wrong by more than their errors; change to "
                "variables in which the density's width varies less.",
                is_doubt=True,
            )
    if tuning.hops is None:
        return None
    walk = walker(hmc, potential, tuning, threads)
    name = forgetting(space, far_apart(tuning, states), walk)[1]
    return disagreement(name) if name else Caveat(_WELLS, is_doubt=False)
