"""Statistics of series and of runs."""

from leastbias.stats._distributions import Separations, histogram_distance, separations
from leastbias.stats._mean import Estimate, mean
from leastbias.stats._paths import autocorrelation, diffusivity
from leastbias.stats._series import integrated_time, series_autocorrelation

__all__ = [
    "Estimate",
    "Separations",
    "autocorrelation",
    "diffusivity",
    "histogram_distance",
    "integrated_time",
    "mean",
    "separations",
    "series_autocorrelation",
]
