"""Keeps a small flow chaotic, where the forcing alone would let it settle on a stable orbit.

Noise would do that, but an online forcing is a function of the state alone. One that is rough on
the scale of a step's move acts as white noise, and is still such a function. The orbit may lie
further ahead than the whole run, so the need is judged by the kind of flow and the push's size.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from leastbias._methods.forcing.online.law.constraints import Scales
from leastbias._methods.functions.libraries import Fields, library_of
from leastbias._methods.functions.tree_form import Form, State
from leastbias._support.arrays import as_type
from leastbias._support.checks import Array

MOST_DITHERED = 256  # components. Chaos in a larger flow outlasts any run.
LEAST_DITHERED = 0.04  # of the flow: a weaker forcing leaves the chaos much as it was
# In spreads² for each time of the flow. At a third of it, Lorenz 96 lingers on its waves.
_DIFFUSIVITY = 0.0016
_RADIANS_IN_STEP = 300.0  # so that even its own kick scrambles it, or states would gather in it
GOLDEN = (5**0.5 - 1) / 2  # whose multiples keep phases furthest apart


def dither_size(rate: float, dt: float) -> float:
    """Return its root mean square, over that of the model's tendency."""
    return math.sqrt(2 * _DIFFUSIVITY / (rate * dt))


class Dither(NamedTuple):
    """Each component's wave also goes by the one before it. Arrays run through the fields."""

    amplitudes: Any
    wavenumbers: Any
    phases: Any
    neighbours: Any
    couplings: Any
    is_on: Any = None

    @classmethod
    def of(cls, form: Form, spread: Array, rate: float, dt: float) -> "Dither":
        """`rate` is that at which the flow moves a component by its spread."""
        columns = np.concatenate(form.fields_of(np.arange(len(spread))), axis=None)
        places = np.zeros(len(spread), int)
        places[columns] = np.arange(len(columns))
        moves = spread > 0
        wavenumbers = moves * _RADIANS_IN_STEP / (rate * dt * np.where(moves, spread, 1.0))
        return cls(
            form.small(math.sqrt(2) * rate * dither_size(rate, dt) * moves[columns]),
            form.small(wavenumbers[columns]),
            form.small(2 * np.pi * (GOLDEN * columns % 1)),
            form.small(places[columns - 1], np.int32),
            form.small(GOLDEN * moves[columns - 1]),
        )

    def __call__(self, state: State, scales: Scales) -> Fields:
        """Return a push that is counted in spreads."""
        library = library_of(self.phases)
        fields = scales.at_sea(state.fields)
        # Its slope is as meaningless as that of noise.
        flat = [library.whole(library.constant(x)).reshape((*state.lead, -1)) for x in fields]
        angles = library.xp.concat(flat, axis=-1) * self.wavenumbers

        def waves(angles: Any) -> Any:
            turned = angles + self.couplings * angles[..., self.neighbours] + self.phases
            return self.amplitudes * library.xp.sin(turned)

        row, push, end = library.when(self.is_on, waves, angles), [], 0
        if self.is_on is not None:
            row = library.xp.where(self.is_on, row, 0)
        for x in state.fields:
            begin, end = end, end + math.prod(x.shape[len(state.lead) :])
            push.append(library.like(as_type(row[..., begin:end].reshape(x.shape), x.dtype), x))
        if scales.plain is None:
            return tuple(push)
        # A small cell is to be shaken no harder than a large one.
        terms = zip(push, scales.plain, scales.spreads, strict=True)
        return tuple(u * (plain / (spread + (spread == 0))) for u, plain, spread in terms)
