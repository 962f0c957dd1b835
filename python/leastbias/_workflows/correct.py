"""`correct`: checks its arguments, and hands them to the method for that kind of system."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from leastbias._methods.density.fit import fit_density
from leastbias._methods.density.system import require_density
from leastbias._methods.driven.fitting.fit import fit_forcing
from leastbias._methods.driven.fitting.journal import stored_seed
from leastbias._methods.driven.system import DrivenSystem
from leastbias._methods.forcing.online.binding.observed import require_few
from leastbias._methods.interfaces import DynamicalSystem, require_system
from leastbias._methods.models.model import Model
from leastbias._methods.thermostats import Rates
from leastbias._observables.stated import means_for_model
from leastbias._support import checks
from leastbias._support.checks import PathLike
from leastbias._support.work import Work
from leastbias.errors import InputError

_FEWEST_SAMPLES = 1_000


def correct(
    system: DynamicalSystem,
    observed: Mapping[str, Any],
    *,
    sigma: Any = None,
    prior: Any = None,
    samples: int | None = None,
    epsilon: Rates | None = None,
    gamma: Rates | None = None,
    duration: float | None = None,
    feedback: bool = False,
    path: PathLike | None = None,
    overwrite: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Find the density nearest to the prior that has the observed means.

    For a `DrivenSystem`, which has no such density, fit a forcing along the observables' gradients
    to those means, or to within `sigma` of each. Of all pushes that change the observables at the
    same rate it is the smallest, though another pattern may reach the means with less.

    Args:
        system: `PointVortices`, a `System` or a `DrivenSystem`.
        observed: a mapping such as `{"H": 0.02, "J2": 4.63}`, or the result of `observe`. For a
            `DrivenSystem`, NaN is not observed, and labels are matched to the observables'.
        sigma: Gaussian errors of the observations, as a mapping, a list or one number. A mean then
            misses its target by σ²λ. A mean that it leaves out has the error that comes with
            `observed`, if any. `sigma=0` asks for exact means.
        prior: multipliers on top of the system's own prior; or states with the samples first, or a
            run, that sample another prior. It must be a function of the first integrals. Samples
            are reweighted, and the thermostat gets a density in closed form that matches them, or
            else a warning says that none does.
        samples: about how many effective samples the fit should rest on. Its error in a mean is
            that observable's spread over √samples. A `DrivenSystem` averages over 4 × samples times
            of its flow; by default for errors of about 0.015 spreads, or 0.05 in a costly model.
        epsilon: the default ε of the model's thermostat, or the strength of a `DrivenSystem`'s
            noise. By default that has none, or else the least with which its means are met.
        gamma: the default γ, or the rate at which that noise forgets.
        duration: for a `DrivenSystem`, about the most model time to spend, summed over members.
            The spin-up counts too.
        feedback: whether a `DrivenSystem`'s forcing keeps a weak pull toward the means. That holds
            slow modes, which may otherwise drift, and narrows the observables' spreads a little.
        path: for a `DrivenSystem`, a netCDF file for a checkpoint. The same call carries on from it
            after an interruption, and in the end `load` opens it as the model.
        overwrite: whether to replace a file at that path which is not this fit's checkpoint.
        seed: the seed of the random numbers; by default a fresh one, or the checkpoint's.
        threads: how many threads to use; by default all the cores that the job may use.
        progress: whether to show a progress bar; by default only on a terminal.

    Returns:
        A `Model`.

    Raises:
        InfeasibleError: no density of least bias has these means, or no forcing was found for them.
        InputError: an observable is unknown, an argument is wrong, or the duration is too short.
        ConvergenceError: a `DrivenSystem` blows up by itself.
    """
    system = require_system(system)
    if getattr(observed, "bounds", None):
        raise InputError("correct takes means, not bounds; leastbias.maxent.fit takes both")
    require_few(observed)
    vocabulary, is_driven = system.vocabulary, isinstance(system, DrivenSystem)
    targets = means_for_model(
        observed, sigma, vocabulary.vectors, vocabulary.names, to_match=is_driven
    )
    if not targets:
        raise InputError("observed is empty; give at least one mean, such as {'H': 0.02}")
    samples = None if samples is None else checks.count("samples", samples, least=_FEWEST_SAMPLES)
    duration = None if duration is None else checks.positive("duration", duration)
    rates = {k: v for k, v in {"epsilon": epsilon, "gamma": gamma}.items() if v is not None}
    if not isinstance(system, DrivenSystem):
        rates = {name: getattr(system.thermostat({}, **rates), name) for name in rates}
        if path is not None:
            raise InputError(
                "path= keeps a checkpoint of a DrivenSystem's fit; for this one, use model.save"
            )
        if duration is not None or feedback:
            raise InputError(
                "duration= and feedback= are for a DrivenSystem; this fit needs no run"
            )
        samples = samples or system.default_samples
        model = fit_density(
            require_density(system), targets, prior, samples, Work.checked(seed, threads, progress)
        )
        return dataclasses.replace(model, thermostat_options=rates)
    if prior is not None:
        raise InputError("a DrivenSystem takes no prior: its own motion stands for one")
    work = Work.checked(
        stored_seed(path, overwrite=overwrite) if seed is None else seed, threads, progress
    )
    return fit_forcing(
        system,
        targets,
        {name: checks.positive(name, rate, or_zero=True) for name, rate in rates.items()},
        samples=samples,
        duration=duration,
        feedback=bool(feedback),
        work=work,
        path=path,
        overwrite=overwrite,
    )
