"""Ready observables, with exact gradients in NumPy, JAX and PyTorch."""

from leastbias.diagnostics._means import histogram, zonal_mean
from leastbias.diagnostics._seasonal import seasonal
from leastbias.diagnostics._spectrum import spectrum

__all__ = ["histogram", "seasonal", "spectrum", "zonal_mean"]
