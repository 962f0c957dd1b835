"""Finds the density of a prior's draws, or names the reason why it has none that will serve."""

from collections.abc import Sequence

from leastbias._methods.conservative.fields import Fields, Shifts
from leastbias._methods.conservative.prior import confinement
from leastbias._methods.conservative.prior.draws import PriorDraws
from leastbias._methods.conservative.prior.stein import Stein, escapes
from leastbias._methods.functions.calculus import Function
from leastbias._observables.definitions import ObservableSet
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array
from leastbias.errors import InputError


def find_density(
    source: PriorDraws,
    draws: Array,
    choices: Sequence[Fields],
    velocity: Function,
    vocabulary: ObservableSet,
    names: list[str],
    stated: Potential | None,
    *,
    probes: Array,
    check: bool,
) -> tuple[Potential, Fields]:
    """Return the prior's potential, made of some `names`, and the first fields that keep it."""
    space = choices[0].space
    for moves in choices:
        if stated and not check and moves is choices[-1]:
            return stated, moves
        stein = Stein(source, moves, velocity, vocabulary, names)
        for trial in [stated.multipliers] if stated else stein.fit():
            prior = Potential(vocabulary, trial)
            if stein.miss(trial, fitted=not stated, with_flow=check) < 1 and not (
                isinstance(moves, Shifts) and escapes(space, probes, prior)
            ):
                return prior, moves
    listed = ", ".join(space.integrals)
    if stein.flow_miss() >= 1 and check:
        raise InputError(
            f"the prior is not a function of the integrals ({listed}): the flow changes it, so no "
            "thermostat can keep it. Choose another prior, or use leastbias.DrivenSystem, which "
            "needs none"
        )
    cause = confinement.of_shape(space, draws)
    if cause and len(choices) == 1:
        raise InputError(cause)
    strays = " The fields that you gave may also leave the prior's space." if cause else ""
    if stated:
        raise InputError(
            f"the prior's draws do not have the density of prior_multipliers = {stated.multipliers}"
            f". Correct those, or leave them out to have them estimated.{strays}"
        )
    raise InputError(
        f"found no density exp(−quadratic in {listed}) that the prior's draws have. If it depends "
        f"on another integral, add that; if it has another form, give prior_multipliers=.{strays}"
    )
