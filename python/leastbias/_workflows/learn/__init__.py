"""Fitting a small model to the paths of a large one."""

from leastbias._workflows.learn._learn import DEFAULT_DEGREE, DEFAULT_HELD_OUT, learn
from leastbias._workflows.learn._motion import FIELDS

__all__ = ["DEFAULT_DEGREE", "DEFAULT_HELD_OUT", "FIELDS", "learn"]
