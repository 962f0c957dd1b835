"""PyTorch's side of `arrays`, which is imported only once a tensor has been seen."""

from typing import Any

import numpy as np
import torch
from array_api_compat import torch as xp

__all__ = ["as_type", "beside", "kept", "xp"]

_TORCH_TYPES = {
    np.dtype(name): getattr(torch, name)
    for name in (
        *("bool", "uint8", "int8", "int16", "int32", "int64"),
        *("float16", "float32", "float64", "complex64", "complex128"),
    )
}


def as_type(tensor: torch.Tensor, dtype: Any) -> torch.Tensor:
    return tensor.to(dtype if isinstance(dtype, torch.dtype) else _torch_type(dtype))


@torch.compiler.assume_constant_result
def _torch_type(dtype: Any) -> torch.dtype:
    return _TORCH_TYPES[np.dtype(dtype)]


def beside(values: Any, tensor: torch.Tensor) -> torch.Tensor:
    """Return floats on the device of a tensor, and in its precision."""
    if not isinstance(values, torch.Tensor):
        values = torch.from_numpy(values.copy())  # which may have been read-only, or reversed
    real = tensor.real.dtype
    return values.to(tensor.device, _complex(real) if values.is_complex() else real)


def _complex(real: torch.dtype) -> torch.dtype:
    return torch.promote_types(real, torch.complex64)


@torch.compiler.assume_constant_result
def kept(constant: Any, dtype: torch.dtype, device: torch.device) -> tuple[torch.Tensor]:
    """Return a `Constant` on a device, in the precision of a type. It is copied there once."""
    if (key := (dtype, device)) in constant.copies:
        return constant.copies[key]
    values, real = constant.values, dtype.to_real()
    types = {"f": real, "c": _complex(real)}
    # The copy outlives this call, so it must belong to no mode or transform that is now in force.
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        copy = (torch.tensor(values, dtype=types.get(values.dtype.kind), device=device),)
    if type(copy[0]) is torch.Tensor:  # and not the stand-in of an export
        constant.copies[key] = copy
    return copy
