"""From observed means to a corrected model."""

from leastbias._workflows.correct._correct import correct
from leastbias._workflows.correct._driven import find_forcing
from leastbias._workflows.correct._forcing import ForcingSearch
from leastbias._workflows.correct._tempering import Table, match_measured

__all__ = ["ForcingSearch", "Table", "correct", "find_forcing", "match_measured"]
