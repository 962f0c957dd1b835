"""The multipliers, and the strength of the screening, from where the vortices are on average."""

from dataclasses import dataclass

import numpy as np

from leastbias._methods.density.fit import fit_density
from leastbias._methods.density.metropolis import metropolis
from leastbias._methods.models.model import Model
from leastbias._methods.vortices.learning.screening import screened
from leastbias._methods.vortices.system import PointVortices
from leastbias._observables.means import Observations
from leastbias._support.checks import Array
from leastbias._support.seeds import child_seed
from leastbias._support.work import Work
from leastbias.errors import InfeasibleError, warn

_PROBE = 0.7  # a second strength, for the slope
_DOUBT = 0.3  # how far the drift's strength is expected to be out
_CHAINS = 256


@dataclass(frozen=True)
class Densities:
    """Fits densities that have the observed means."""

    observed: Observations
    samples: int
    seed: int
    threads: int | None = None

    def corrected(self, system: PointVortices) -> Model:
        """Meet the means exactly or, where their noise rules that out, as nearly as can be."""

        def meet(means: dict[str, float], sigma: dict[str, float]) -> Model:
            targets = Observations(means, {name: error for name, error in sigma.items() if error})
            work = Work.checked(self.seed, self.threads, False)
            return fit_density(system, targets, None, self.samples, work)

        for sigma in ({}, self.observed.errors):
            try:
                return meet(self.observed, sigma)
            except InfeasibleError:
                continue
        warn(
            "no density has the reference's five means, even within their errors, so only those of "
            "H and J2 are met; the reference is too short or out of equilibrium"
        )
        return meet({name: self.observed[name] for name in ("H", "J2")}, {})

    def balanced(self, plain: PointVortices, screening: Array, positions: Array) -> Model:
        """Scale the terms from a₂ on, so that their mean energy is that of `positions`.

        The drift gives the terms' shape sharply, but overstates them a little. Where the means say
        next to nothing, as at infinite temperature, the drift's strength stands.
        """
        shape = screening * (np.arange(len(screening)) > 0)

        def at(strength: float) -> Model:
            return self.corrected(screened(plain, screening + (strength - 1) * shape))

        if not shape.any():
            return at(1)

        def columns(states: Array) -> Array:
            """Return the terms' energy, then the observables."""
            integrals = plain.integrals(states)
            energy = screened(plain, shape).integrals(states)["H"] - integrals["H"]
            return np.dstack([energy, plain.vocabulary.evaluate(list(self.observed), integrals)])

        full, weak = (columns(self.draws(at(strength))) for strength in (1, _PROBE))
        # Taking off the part that the observables explain takes off most of the noise.
        table = full.reshape(-1, full.shape[-1])
        table = table - table.mean(axis=0)
        sizes = table[:, 1:].std(axis=0)
        contrast = np.append(1, -np.linalg.lstsq(table[:, 1:] / sizes, table[:, 0])[0] / sizes)
        wanted, here, there = (
            (c @ contrast).mean(axis=1) for c in (columns(positions), full, weak)
        )
        slope = (here.mean() - there.mean()) / (1 - _PROBE)
        variance = sum(means.var(ddof=1) / len(means) for means in (wanted, here, there))
        change = (wanted.mean() - here.mean()) * slope / (slope**2 + variance / _DOUBT**2)
        return at(1 + float(np.clip(change, -2 * _DOUBT, 2 * _DOUBT)))

    def draws(self, model: Model) -> Array:
        """Return draws (chain, draw, vortex, 3) of a model's density."""
        run = metropolis(
            model.system,
            model.multipliers,
            samples=_CHAINS * max(1, self.samples // (2 * _CHAINS)),
            members=_CHAINS,
            seed=child_seed(self.seed, "strength"),
            threads=self.threads,
            progress=False,
        )
        return run["position"].to_numpy()
