"""Readers of users' files, as people and spreadsheets really save them."""

from leastbias.readers._columns import read_samples, read_series
from leastbias.readers._documents import read_settings
from leastbias.readers._fit_input import FitInput, read_fit_input
from leastbias.readers._named import read_multipliers, read_observations, write_observations
from leastbias.readers._vortices import parse_vortices, read_circulations, read_positions
from leastbias.readers._writing import write_table

__all__ = [
    "FitInput",
    "parse_vortices",
    "read_circulations",
    "read_fit_input",
    "read_multipliers",
    "read_observations",
    "read_positions",
    "read_samples",
    "read_series",
    "read_settings",
    "write_observations",
    "write_table",
]
