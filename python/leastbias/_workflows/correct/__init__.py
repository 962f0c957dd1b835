"""From observed means to a corrected model."""

from leastbias._workflows.correct._correct import correct
from leastbias._workflows.correct._driven import find_forcing
from leastbias._workflows.correct._forcing import ForcingSearch

__all__ = ["ForcingSearch", "correct", "find_forcing"]
