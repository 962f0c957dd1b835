"""Fitting a small model to the paths of a large one."""

from leastbias.learning._learn import learn
from leastbias.learning._report import Report

__all__ = ["Report", "learn"]
