"""The base class of systems as it was released, for the subclasses that users wrote on it."""

from abc import abstractmethod

from leastbias._observables.potential import Potential
from leastbias._systems.interfaces import DensitySystem
from leastbias._systems.user.system import System
from leastbias._systems.vortices.system import PointVortices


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
