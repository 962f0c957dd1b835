"""`learn`: checks which arguments suit the system, and hands them to the method for its kind."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from leastbias._methods.conservative.learning import SameDensity
from leastbias._methods.driven.fitting.learning import SameMeans
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.functions.user_system import UserSystem
from leastbias._methods.interfaces import DynamicalSystem, require_system
from leastbias._methods.learning.rates import learn_rates
from leastbias._methods.learning.reference import Request
from leastbias._methods.models.model import Model
from leastbias._methods.vortices.learning.fit import learn_vortices
from leastbias._methods.vortices.system import require_vortices
from leastbias._support.work import Work
from leastbias.errors import InputError

DEFAULT_DEGREE = 8
DEFAULT_HELD_OUT = 0.25


def learn(
    system: DynamicalSystem,
    reference: xr.Dataset,
    *,
    vortices: Any = None,
    components: Any = None,
    observables: Sequence[str] | None = None,
    held_out: float | xr.Dataset = DEFAULT_HELD_OUT,
    degree: int = DEFAULT_DEGREE,
    field: str | None = None,
    max_lag: float | None = None,
    members: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit a small model that has a reference's means, and moves as it does.

    Vortices get a screening, multipliers and a thermostat. A `System` or a `DrivenSystem` gets the
    reference's means, and the ε and γ that best match its autocorrelations.

    Args:
        system: at least three kept vortices, whose core radius stays and whose screening is
            replaced; or a system of your own.
        reference: a run in equilibrium. The fit reads its positions, or its state, alone.
        vortices: those of the reference that the system stands for, by their numbers in the whole
            system. By default, those with the system's circulations.
        components: those of the reference's state that a system of your own stands for.
        observables: for such a system, the means to meet; by default its usual ones.
        held_out: the share of the members, the last ones, that is kept back for the report; or
            another run.
        degree: the number of Legendre terms, from 0 to 32.
        field: the vortices' thermostat. The default, "bath", stands for weak vortices that were
            left out. "two_scale" suits vortices that are stirred from outside.
        max_lag: how far autocorrelations are matched; by default 24/max|Γ|, or half a member.
        members: the size of each trial run, to which the time taken is about proportional; by
            default 256, or fewer above 12 vortices.
        seed: the seed of the random numbers; by default a fresh one.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        A `Model`, whose `.report` compares it with members that the fit did not see.

    Raises:
        InputError: the reference is too short, is unevenly spaced, or does not match the system.
        ConvergenceError: the screening did not settle, because the frames are too far apart.
        InfeasibleError: no density or forcing has the reference's means.
    """
    system, work = require_system(system), Work.checked(seed, threads, progress)
    request = Request(reference, held_out, max_lag, members)
    if isinstance(system, UserSystem):
        if vortices is not None:
            raise InputError(
                "vortices= is for point vortices; a system of your own takes components="
            )
        if field is not None:
            raise InputError(
                "field= is for point vortices; a system of your own has its own fields"
            )
        tuner = SameMeans if isinstance(system, DrivenSystem) else SameDensity
        return learn_rates(system, tuner, request, components, observables, work)
    if components is not None or observables is not None:
        raise InputError("components= and observables= are for a System or a DrivenSystem")
    return learn_vortices(require_vortices("learn", system), request, vortices, degree, field, work)
