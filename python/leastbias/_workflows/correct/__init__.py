"""From observed means to a corrected model."""

from leastbias._workflows.correct._correct import correct

__all__ = ["correct"]
