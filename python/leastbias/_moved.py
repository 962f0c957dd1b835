"""Keeps the module paths of earlier releases importable, with the names that they defined."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ADAPTIVE = "_methods.density.adaptive"
_SYSTEM = "_methods.conservative"
_FUNCTIONS = "_methods.functions"

# Each released module, and where its names are now. "new.module" offers all of that module's public
# names; "new.module:name" one of them; and "new.module:name as old" one that has been renamed.
MODULES: dict[str, list[str]] = {
    "adaptive": [
        "_workflows.adapt",
        *(f"{_ADAPTIVE}.{name}" for name in ("adaptation", "controller", "targets", "verdict")),
    ],
    "correction": ["_workflows.correct"],
    "expressions": ["_observables.formulae"],
    "feasibility": ["_methods.density.feasibility"],
    "files": ["_workflows.load", "_workflows.resume"],
    "learning": [
        "_workflows.learn",
        "_methods.vortices.learning.motion:FIELDS",
        "_methods.models.report",
    ],
    "model": ["_methods.models.model"],
    "observables": [
        "_observables.definitions",
        "_observables.definitions:ObservableSet as Vocabulary",
        "_observables.potential:Potential",
    ],
    "observations": ["_observables.means"],
    "observing": ["_workflows.observe"],
    "recording": ["_storage.frame_writer", "_support.provenance:attributes"],
    "sampling": [
        "_methods.density.metropolis",
        "_methods.density.chains",
        "_methods.density.chains:MetropolisChains as Chains",
    ],
    "simulation": ["_methods.models.simulate"],
    "spelling": ["_observables.spelling"],
    "staging": [
        "_methods.density.tempering",
        "_methods.density.tempering:SampleTable as Table",
        "_methods.density.tempering:AdaptiveTempering as Staging",
    ],
    "storage": ["_storage"],
    "storage.memory": ["_support.memory"],
    "sweeps": ["_workflows.sweep"],
    "sweeps.tasks": ["cli._sweep_tasks"],
    "systems": [],
    "systems.base": [
        "_methods.interfaces",
        "_methods.density.system",
        "_methods.released:Dynamical",
        "_methods.vortices.stepper:VortexStepOptions as StepOptions",
    ],
    "systems.custom": [],
    **{
        f"systems.custom.{name}": [f"{_SYSTEM}.{name}"]
        for name in (
            "assumptions",
            "canonical",
            "exploration",
            "fields",
            "space",
            "stepper",
            "system",
        )
    },
    "systems.custom.calculus": [f"{_FUNCTIONS}.calculus"],
    "systems.custom.functions": [f"{_FUNCTIONS}.user_function"],
    "systems.custom.noise": [f"{_FUNCTIONS}.noise"],
    "systems.custom.prior": [
        f"{_SYSTEM}.prior.stein",
        f"{_SYSTEM}.prior.draws",
        f"{_SYSTEM}.prior.draws:PriorDraws as Source",
    ],
    "systems.custom.walk": [f"{_SYSTEM}.samplers.random_walk"],
    "systems.custom.slopes": ["_observables.potential:Slopes"],
    "systems.microcanonical": ["_methods.vortices.microcanonical"],
    "systems.sphere": ["_methods.vortices.sphere"],
    "systems.vortex_limits": [
        "_methods.vortices.limits",
        "_methods.vortices.limits:why_improper as divergence",
    ],
    "systems.vortex_stepper": ["_methods.vortices.stepper"],
    "systems.vortices": ["_methods.vortices.system"],
    "thermostats": ["_methods.thermostats", "_methods.driven.forcing:Forcing as Drive"],
}


class _Importer:
    """Python's finder and loader for those paths."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != __package__ or path not in MODULES:
            return None
        is_package = any(other.startswith(f"{path}.") for other in MODULES)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.partition(".")[2]
        for entry in MODULES[path]:
            home, _, chosen = entry.partition(":")
            names = vars(importlib.import_module(f"{__package__}.{home}"))
            if chosen:
                new, _, old = chosen.partition(" as ")
                setattr(module, old or new, names[new])
            else:
                vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})

        def submodule(name: str) -> ModuleType:
            if f"{path}.{name}" not in MODULES:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return importlib.import_module(f"{module.__name__}.{name}")

        vars(module)["__getattr__"] = submodule


def install() -> None:
    """Answer for the old paths first: an upgrade in place can leave their empty folders behind."""
    sys.meta_path.insert(0, _Importer())
