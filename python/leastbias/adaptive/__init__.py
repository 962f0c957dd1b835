"""Multipliers found on the fly, while an ensemble runs."""

from leastbias.adaptive._controller import Controller, Update
from leastbias.adaptive._run import adapt
from leastbias.adaptive._targets import LocalMean, RunningMean

__all__ = ["Controller", "LocalMean", "RunningMean", "Update", "adapt"]
