"""Metropolis sweeps on a user's space."""

from collections.abc import Callable, Sequence

import numpy as np

from leastbias._methods.conservative.fields import Fields
from leastbias._methods.conservative.prior.draws import PriorDraws
from leastbias._methods.conservative.samplers.tails import Stretches
from leastbias._methods.conservative.samplers.wells import Hops
from leastbias._methods.functions.noise import Noise
from leastbias._observables.potential import Potential
from leastbias._support.checks import Array

_SMALLEST = 1 / 64  # moves come in all sizes down to this, so that none needs tuning
_JUMP_COUNTERS = 2**40  # far from those of the other moves


def walk(
    states: Array,
    fields: Fields,
    prior: Potential,
    potential: Potential,
    *,
    source: PriorDraws | None,
    sweeps: int,
    noise: Noise,
    trajectory: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None,
    jumps: Sequence[Hops | Stretches] = (),
) -> Array:
    """Return the states after sweeps that keep exp(−prior − potential).

    A sweep offers the end of one Hamiltonian `trajectory`, or else makes random moves along the
    fields. With a `source` of exact draws of the prior it also offers one of those, which can cross
    any barrier, and it offers any `jumps`.
    """
    space, total = fields.space, potential.plus(prior.multipliers)
    moves, counter = 1 if trajectory else max(2, space.size // 4), 0
    states = states.copy()
    with np.errstate(all="ignore"):
        values = space.values(states)
        values = {name: value.copy() for name, value in values.items()}

        def offer(proposed: Array, bonus: Array | float, felt: Potential, chance: Array) -> None:
            reached = space.values(proposed)
            gain = felt.value(values) - felt.value(reached) + bonus
            taken = (np.log(chance) < gain) & np.isfinite(gain + sum(reached.values()))
            states[taken] = proposed[taken]
            for name, value in values.items():
                np.copyto(value, reached[name], where=taken)

        first_turn = int(noise.stream(0).integers(fields.count))
        for turn in range(sweeps * moves):
            counter += 3
            size, chance, other_chance = noise.uniform(counter, 3).T
            if source and turn % moves == 0:
                offer(source.draw(noise, counter + 1), 0.0, potential, other_chance)
            for kind, jump in enumerate(jumps if turn % moves == 0 else (), 1):
                chances = noise.uniform(kind * _JUMP_COUNTERS + turn, 2 * jump.tries).T
                for choice, luck in zip(chances[::2], chances[1::2], strict=True):
                    offer(*jump.propose(states, choice), total, luck)
            normal = noise.kicks(counter + 2, fields.count)
            if trajectory:
                offer(*trajectory(states, normal, size), total, chance)
            else:
                normal *= (_SMALLEST ** (size * size))[:, None]
                offer(*fields.propose(states, normal, first_turn + turn), total, chance)
    return space.wrap(states)
