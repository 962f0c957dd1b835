from . import diagnostics as diagnostics
from . import maxent as maxent
from . import plots as plots
from . import readers as readers
from . import stats as stats
from ._methods.conservative.system import System as System
from ._methods.density.adaptive.controller import Controller as Controller
from ._methods.density.adaptive.targets import LocalMean as LocalMean
from ._methods.density.adaptive.targets import RunningMean as RunningMean
from ._methods.density.adaptive.verdict import check as check
from ._methods.density.metropolis import metropolis as metropolis
from ._methods.driven.system import DrivenSystem as DrivenSystem
from ._methods.forcing.fields.correction import FieldCorrection as FieldCorrection
from ._methods.forcing.online.correction import OnlineCorrection as OnlineCorrection
from ._methods.models.model import Model as Model
from ._methods.models.simulate import simulate as simulate
from ._methods.thermostats import Langevin as Langevin
from ._methods.thermostats import Thermostat as Thermostat
from ._methods.vortices.system import PointVortices as PointVortices
from ._observables.means import Observations as Observations
from ._support.cores import _core as _core  # which undoes the pinning of a thread by OpenMP
from ._workflows.adapt import adapt as adapt
from ._workflows.correct import correct as correct
from ._workflows.learn import learn as learn
from ._workflows.load import load as load
from ._workflows.load import save as save
from ._workflows.observe import observe as observe
from ._workflows.resume import resume as resume
from ._workflows.sweep import sweep as sweep
from .errors import ConvergenceError as ConvergenceError
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import LeastBiasError as LeastBiasError
from .errors import SamplingWarning as SamplingWarning

__version__: str
