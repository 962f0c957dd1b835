"""Readers of users' files, as people and spreadsheets really save them."""

from leastbias.readers._circulations import parse_vortices, read_circulations
from leastbias.readers._fit_input import FitInput, read_fit_input
from leastbias.readers._observations import read_multipliers, read_observations, write_observations
from leastbias.readers._positions import is_stored_result, read_paths, read_positions, read_vortices
from leastbias.readers._samples import read_samples, read_series
from leastbias.readers._settings import read_settings
from leastbias.readers._writing import write_table

__all__ = [
    "FitInput",
    "is_stored_result",
    "parse_vortices",
    "read_circulations",
    "read_fit_input",
    "read_multipliers",
    "read_observations",
    "read_paths",
    "read_positions",
    "read_samples",
    "read_series",
    "read_settings",
    "read_vortices",
    "write_observations",
    "write_table",
]
