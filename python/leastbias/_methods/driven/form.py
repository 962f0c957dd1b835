"""Reads the form of a model, its state's layout and precision, from its start and its functions."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leastbias._methods.driven.motion import Motion, takes_length
from leastbias._methods.driven.patterns import RowPatterns
from leastbias._methods.forcing.online.binding.weights import Weights, cells_of_start
from leastbias._methods.functions import trees
from leastbias._methods.functions.backends import Backend
from leastbias._methods.functions.model_function import BY_LENGTH, Binder, Parameters
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError

NUDGE = 1e-3  # of a component's size, by which copies of one state are parted
_DRAWS, _PROBES = 128, 20  # stored files depend on the first
_PHASES = 2**16  # steps, over which the members' times are spread to cover any season evenly


@dataclass(frozen=True)
class Start:
    """The user's states to start from: a function `start(rng, members)`, or one state or many."""

    given: Any
    layout: StateLayout

    def rows(self, members: int, rng: np.random.Generator) -> Array:
        given = self.given(rng, members) if callable(self.given) else self.given
        rows = self.layout.checked(
            "start", np.atleast_1d(given) if self.layout.structure is None else given
        )
        if callable(self.given) and len(rows) != members:
            raise InputError(f"start(rng, {members}) returned {len(rows)} states")
        return rng.permutation(rows)[np.arange(members) % len(rows)]

    def probes(self) -> Array:
        """Return distinct states to try the functions on, which need not keep the model's laws."""
        rng = np.random.default_rng(0)
        rows = self.rows(_DRAWS, rng)
        if has_copies(rows):
            rows = (
                rows
                + NUDGE * sizes_of(rows) * rng.standard_normal(rows.shape) * self.layout.floats()
            )
        return rows[:_PROBES]


def has_copies(rows: Array) -> bool:
    return not len(np.unique(rows, axis=0)) == len(rows) > 1


def sizes_of(rows: Array) -> Array:
    sizes = np.abs(rows).mean(axis=0)
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def in_any_season(rows: Array, layout: StateLayout, dt: float, rng: np.random.Generator) -> Array:
    """Return the rows with a time of its own for each, if the model has one."""
    return (
        np.column_stack([rows[:, :-1], dt * rng.integers(_PHASES, size=len(rows))])
        if layout.is_timed
        else rows
    )


@dataclass(frozen=True)
class Description:
    """A model, as the user gave it."""

    vector_field: Any
    step: Any
    observables: Any
    gradients: Any
    forcings: Any
    project: Any
    start: Any
    shape: Any
    dt: float
    batched: bool
    is_positive: bool
    backend: Backend
    weights: Weights
    forced: Any

    def read(self) -> tuple[Start, Motion, RowPatterns]:
        """Return the first reading that the functions accept, or raise the likeliest one's
        fault."""
        if (self.vector_field is None) == (self.step is None):
            raise InputError("give either a vector field or step=, your own time-stepper")
        faults = []
        for layout in self._layouts():
            try:
                return self._read_as(layout)
            except Exception as error:  # a function may refuse a shape or a type in any way
                faults.append(error)
        raise faults[0]

    def _read_as(self, layout: StateLayout) -> tuple[Start, Motion, RowPatterns]:
        takes = Parameters() if self.step is None else Parameters.of(self.step, "dt")
        if takes == Parameters(time=True) and self._step_takes_length(layout):
            takes = BY_LENGTH
        elif (
            takes == BY_LENGTH
            and _has_other_default(self.step)
            and not self._step_takes_length(layout)
        ):
            takes = Parameters()
        layout = replace(
            layout, is_timed=takes.time or any(Parameters.of(f).time for f in self._others())
        )
        start, bind = Start(self.start, layout), Binder(self.backend, layout, self.batched)
        probes = in_any_season(start.probes(), layout, self.dt, np.random.default_rng(0))
        probes = np.abs(probes) if self.is_positive and layout.structure is None else probes
        motion = Motion(bind, self.vector_field, self.step, takes, self.dt, probes)
        cells = None
        if self.weights:
            given = self.start(np.random.default_rng(0), 2) if callable(self.start) else self.start
            cells = cells_of_start(self.weights, layout, self.forced, given)
        functions = self.observables, self.gradients, self.forcings
        return start, motion, RowPatterns(bind, *functions, probes, cells)

    def _step_takes_length(self, layout: StateLayout) -> bool:
        try:
            bind = Binder(self.backend, layout, self.batched)
            probes = Start(self.start, layout).probes()
            return takes_length(bind, self.step, self.dt, probes)
        except Exception:  # then it needs a time for each member
            return False

    def _others(self) -> list[Any]:
        groups = (
            group
            for group in (self.observables, self.gradients, self.forcings)
            if isinstance(group, Mapping)
        )
        every = [self.vector_field, self.project, *(f for group in groups for f in group.values())]
        return list(filter(callable, every))

    def _layouts(self) -> Iterator[StateLayout]:
        """Yield the layouts that `start` may mean, the likeliest first."""
        takes = BY_LENGTH if self.step is None else Parameters.of(self.step, "dt")
        # One array under a function of plain numbers gains digits, and is none the worse for them.
        is_plain = takes == BY_LENGTH
        for layout in self._shapes():
            double, single = (layout.in_precision(single=one) for one in (False, True))
            order = (
                (double, single)
                if is_plain and layout.structure is None
                else (layout, single, double)
            )
            yield from (one for k, one in enumerate(order) if one not in order[:k])

    def _shapes(self) -> Iterator[StateLayout]:
        is_drawn = callable(self.start)
        given = self.start(np.random.default_rng(0), 2) if is_drawn else self.start
        structure = trees.structure_of(given)
        if structure is None or (
            type(given) in (tuple, list) and not is_drawn and _is_array(given)
        ):
            array = np.asarray(given)
            if array.dtype.kind not in "biufc":
                raise InputError(
                    f"start must give an array or a dict of arrays, not {type(given).__name__}"
                )
            if is_drawn and (array.ndim < 2 or len(array) != 2):
                raise InputError(f"start(rng, 2) must return (2, component), not {array.shape}")
            shapes = [array.shape[1:]] if array.ndim > 1 else []
            if not is_drawn:
                shapes.append(array.shape or (1,))
            if self.shape is not None:
                shapes = [tuple(checks.count("shape", n) for n in np.ravel(self.shape))]
            yield from (StateLayout.of_array(shape, array.dtype) for shape in shapes)
        if structure is not None:
            shapes = [np.shape(leaf) for leaf in trees.leaves_of(structure, given)]
            lengths = {shape[:1] for shape in shapes}
            if is_drawn and lengths != {(2,)}:
                raise InputError(
                    f"every field of start(rng, 2) must have the 2 members first, but their "
                    f"shapes are {shapes}"
                )
            many = is_drawn or (len(lengths) == 1 and max(map(len, shapes)) > 1)
            taken = list(self.observables) if isinstance(self.observables, Mapping) else []
            if many:
                yield StateLayout.of_tree(given, 1, taken)
            if not is_drawn:
                yield StateLayout.of_tree(given, 0, taken)


def _is_array(values: Any) -> bool:
    try:
        return np.asarray(values).dtype.kind in "biufc"
    except (TypeError, ValueError):
        return False


def _has_other_default(step: Any) -> bool:
    """Say whether a step's second parameter may be one of the model's, as in `step(x, r=3.9)`."""
    try:
        rest = list(inspect.signature(step).parameters.values())[1:2]
    except (TypeError, ValueError):
        return False
    return any(p.default is not p.empty and p.name != "dt" for p in rest)
