"""The base class of systems as it was released, for the subclasses that users wrote on it."""

from abc import abstractmethod

from leastbias._methods.conservative.system import System
from leastbias._methods.density.system import DensitySystem
from leastbias._methods.vortices.system import PointVortices
from leastbias._observables.potential import Potential


class Dynamical(DensitySystem):
    """A `DensitySystem` that defines `divergence`, and whose stepper takes the vortex options."""

    own_step_options = PointVortices.own_step_options
    step_options = PointVortices.step_options

    @abstractmethod
    def divergence(self, potential: Potential) -> str | None: ...

    def why_improper(self, potential: Potential) -> str | None:
        return self.divergence(potential)


Dynamical.register(PointVortices)
Dynamical.register(System)
