"""Tests put their tensors on a GPU if there is one, as JAX does with its arrays.

PyTorch's default device stays the CPU, so that a tensor which the package makes there shows.
"""

import functools

import numpy as np
import pytest

from leastbias._support.arrays import is_tensor, on_host


@functools.cache
def torch_device():
    torch = pytest.importorskip("torch")
    return torch.device("cuda:0" if torch.cuda.is_available() else "cpu")


def tensor(values, dtype=None):
    return pytest.importorskip("torch").tensor(np.asarray(values, dtype), device=torch_device())


def is_on_device(array):
    if is_tensor(array):
        return array.device == torch_device()
    import jax

    return isinstance(array, jax.Array) and array.devices() == {jax.devices()[0]}


def assert_close(found, expected, rtol=1e-7, atol=0):
    np.testing.assert_allclose(on_host(found), on_host(expected), rtol, atol)
