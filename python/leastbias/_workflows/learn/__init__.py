"""Fitting a small model to the paths of a large one."""

from leastbias._workflows.learn._learn import DEFAULT_DEGREE, DEFAULT_HELD_OUT, learn

__all__ = ["DEFAULT_DEGREE", "DEFAULT_HELD_OUT", "learn"]
