"""Multipliers found on the fly, while an ensemble runs."""

from leastbias._workflows.adapt._controller import (
    DEFAULT_MAX_CHANGE,
    DEFAULT_WINDOW,
    GUARDS,
    Controller,
    Update,
)
from leastbias._workflows.adapt._run import (
    DEFAULT_MEMBERS,
    DEFAULT_STEPS,
    STRAIN_DEFAULTS,
    Adaptation,
    adapt,
)
from leastbias._workflows.adapt._targets import LocalMean, RunningMean
from leastbias._workflows.adapt._verdict import check

__all__ = [
    "DEFAULT_MAX_CHANGE",
    "DEFAULT_MEMBERS",
    "DEFAULT_STEPS",
    "DEFAULT_WINDOW",
    "GUARDS",
    "STRAIN_DEFAULTS",
    "Adaptation",
    "Controller",
    "LocalMean",
    "RunningMean",
    "Update",
    "adapt",
    "check",
]
