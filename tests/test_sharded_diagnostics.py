"""The ready observables on four simulated devices, against the same on NumPy's arrays.

JAX fixes its devices as it starts, so the test runs this file as a program.
"""

import subprocess
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

from leastbias import diagnostics


def test_sharded_fields_give_the_same_and_keep_their_sharding():
    subprocess.run([sys.executable, __file__], check=True)


def compare(observable, x, sharding, **time):
    def both(x, weights):
        return observable(x, **time), observable.pullback(x, weights, **time)

    weights = np.random.default_rng(1).normal(size=observable(x, **time).shape).astype("f4")
    values, gradient = jax.jit(both)(jax.device_put(x, sharding), weights)
    for found, expected in zip((values, gradient), both(x, weights), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    return gradient.sharding.is_equivalent_to(sharding, x.ndim)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    rng = np.random.default_rng(0)
    field, mixing = rng.normal(size=(2, 2, 4, 6)).astype("f4"), rng.normal(size=(3, 2, 4, 4))
    for kind in AxisType.Auto, AxisType.Explicit:
        mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
        for spec in jax.P(None, "a", "b"), jax.P(None, None, "a", "b"):
            sharding = NamedSharding(mesh, spec)
            assert compare(diagnostics.zonal_mean(), field, sharding)
            assert compare(diagnostics.zonal_mean(-2, weights=field[0, 0] > 0), field, sharding)
            assert compare(diagnostics.histogram([-1, 0, 2], axes=2), field, sharding)
            year = diagnostics.seasonal(diagnostics.zonal_mean(power=2), 12)
            assert compare(year, field, sharding, t=np.array([1.0, 5]))
            flux = diagnostics.spectrum((4, 6), mixing=mixing, against=1j * mixing, fourier=True)
            assert compare(flux, np.fft.rfft2(field), sharding)
            assert compare(diagnostics.spectrum((4, 6)), field, sharding)
