"""Running a function over a grid of parameters, here or on a cluster."""

from leastbias._workflows.sweep._sweep import sweep

__all__ = ["sweep"]
