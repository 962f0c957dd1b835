"""PyTorch's side of `Library`."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as xp

from leastbias._methods.functions.libraries import Carry, Fields, Function, Library
from leastbias.errors import InputError


class Torch(Library):
    name = "torch"
    xp = xp

    def pullback(self, function: Function, fields: Fields, weights: Any, steps: Fields) -> Fields:
        return torch.func.grad(lambda fields: (function(fields) * weights).sum())(fields)

    def derivative(self, function: Function, fields: Fields, push: Fields, steps: Fields) -> Any:
        # By two reverse passes, since many operations have no forward derivative.
        def along(weights: Any) -> Any:
            gradients = self.pullback(function, fields, weights, steps)
            return sum((one * rate).sum() for one, rate in zip(gradients, push, strict=True))

        return torch.func.grad(along)(torch.zeros_like(function(fields)))

    def mapped(self, function: Callable[..., Fields], *arrays: Any) -> Fields:
        # Not by vmap, which refuses a function that branches on its state.
        return tuple(map(torch.stack, zip(*map(function, *arrays), strict=True)))

    def solve(self, matrices: Any, columns: Any) -> Any:
        return torch.linalg.solve_ex(matrices, columns).result  # whose check would wait for a GPU

    def compiler(self) -> Callable[..., Callable[..., Any]]:
        return lambda function, is_brief=False: function

    def untracked(self) -> contextlib.AbstractContextManager[Any]:
        return torch.no_grad()

    def outside_traces(self, work: Callable[[], Carry]) -> Carry:
        return torch.compiler.disable(torch.inference_mode(False)(torch.no_grad()(work)))()

    def explained(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            result = function(*arguments)
        except (TypeError, RuntimeError) as error:
            raise InputError(f"PyTorch cannot run {label} ({error}); {_REMEDY}") from error
        if isinstance(result, (np.ndarray, np.generic, float)):  # it would have no gradient
            raise InputError(f"{label} returns no tensor; {_REMEDY}")
        return result

    def constant(self, array: Any) -> Any:
        return array.detach()

    def dtype_of(self, array: Any) -> np.dtype:
        return np.dtype(str(array.dtype).removeprefix("torch.").replace("bfloat", "float"))

    def place_of(self, array: Any, axes: int) -> Any:
        return array.device

    def placed(self, array: Any, dtype: Any = None, place: Any = None) -> Any:
        is_cuda = place is not None and place.type == "cuda"  # which need not finish its work first
        with torch.inference_mode(False):  # it is kept, and may later meet autograd
            return torch.from_numpy(np.array(array, dtype)).to(place, non_blocking=is_cuda)

    def like(self, array: Any, other: Any) -> Any:
        return array.to(other.dtype) if other.is_floating_point() else array

    def on_host(self, array: Any) -> np.ndarray:
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)


_REMEDY = "write it with torch, or use backend='numpy'"
LIBRARY = Torch()
