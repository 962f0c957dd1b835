"""The law's constraints for a `DrivenSystem`, whose own step can also be held above zero."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from leastbias._methods.forcing.online.law.constraints import (
    Constraints,
    positive_leaves,
    share,
    takes_second,
)
from leastbias._methods.functions.libraries import Fields
from leastbias._methods.functions.model_function import Binder, ModelFunction, Parameters
from leastbias._methods.functions.tree_form import State
from leastbias._support.arrays import is_jax, namespace
from leastbias._support.checks import Array
from leastbias.errors import InputError


def checked_constraints(
    bind: Binder, project: Any, positive: bool | str | Sequence[str]
) -> Constraints:
    layout = bind.layout
    if project is not None:
        if not callable(project):
            raise InputError(f"project must be a function of a push, not {project!r}")
        takes = Parameters.of(project, "x") if takes_second(project) else Parameters.of(project)
        bound = ModelFunction("project", project, takes, layout, bind.batched, "rate")
        project = partial(_projected, bound)
    leaves = positive_leaves(layout, positive)
    return Constraints(project, (layout.floats(leaves),) if leaves else None)


def _projected(project: ModelFunction, state: State, push: Fields) -> Fields:
    (rows,), (rates,) = state.fields, push
    if project.layout.is_timed:
        rates = namespace(rows).concatenate([rates[:, :-1], rows[:, -1:]], axis=1)
    return (project(rates, rows),)


def held_above_zero(
    constraints: Constraints, forced: Array, unforced: Callable[[], Array]
) -> Array:
    """Return a forced step, drawn back toward the unforced one until no sign has changed."""
    if constraints.positive is None:
        return forced
    xp, (positive,) = namespace(forced), constraints.positive
    is_sound = ((forced >= 0) | ~positive).all(axis=1, keepdims=True)
    if not is_jax(forced) and is_sound.all():
        return forced
    own = unforced()
    change = xp.where(xp.isfinite(forced).all(axis=1, keepdims=True), forced - own, 0.0)
    floor = xp.where(positive, -xp.maximum(own, 0), -np.inf)
    # A blend of two steps keeps every linear law. The maximum only removes its rounding.
    blended = xp.maximum(change * share(change, floor, 1)[:, None], floor)
    return xp.where(is_sound, forced, own + blended)
