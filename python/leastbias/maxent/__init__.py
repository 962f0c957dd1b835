"""Reweight samples from any simulation to match observed means, with the least added bias."""

from leastbias.maxent._fit import fit
from leastbias.maxent._pool import pooled_log_weights
from leastbias.maxent._result import Fit

__all__ = ["Fit", "fit", "pooled_log_weights"]
