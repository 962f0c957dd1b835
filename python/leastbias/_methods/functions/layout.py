"""States as the user holds them, and as the flat rows of real numbers that the library moves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from leastbias._support import checks
from leastbias._support.arrays import complex_from, namespace
from leastbias._support.checks import Array, Variables
from leastbias.errors import InputError


@dataclass(frozen=True)
class Layout:
    """The shape of one state. A complex state is stored with a last axis (real, imag)."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @classmethod
    def of(cls, states: Any) -> "Layout":
        """Return the layout of an array (member, ...)."""
        return cls(np.shape(states)[1:], np.iscomplexobj(states))

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2) if self.is_complex else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.stored_shape)

    @property
    def is_plain(self) -> bool:
        return len(self.stored_shape) == 1

    def natural(self, flat: Array) -> Any:
        """Return rows (..., component) in the user's shape and type."""
        stored = flat.reshape((*flat.shape[:-1], *self.stored_shape))
        return complex_from(stored[..., 0], stored[..., 1]) if self.is_complex else stored

    def flat(self, natural: Any) -> Array:
        """Return states (member, ...) in the user's shape as rows."""
        if self.is_complex:
            natural = namespace(natural).stack([natural.real, natural.imag], axis=-1)
        return natural.reshape(len(natural), -1)

    def checked(self, what: str, values: Any) -> Array:
        """Return one state or many, in the user's form or the stored one, as finite rows."""
        is_stored = np.shape(values)[-len(self.stored_shape) :] == self.stored_shape
        if self.is_complex and (np.iscomplexobj(values) or not is_stored):
            values = np.stack([np.real(values), np.imag(values)], axis=-1)
        array = checks.finite_array(what, values)
        if not array.size or self.stored_shape not in (array.shape, array.shape[1:]):
            shape = np.shape(array)[: array.ndim - self.is_complex]
            listed = ", ".join(map(str, self.shape))
            raise InputError(
                f"{what} must have the shape {self.shape} or (member, {listed}), not {shape}"
            )
        return np.array(array, order="C").reshape(-1, self.size)

    @property
    def dimensions(self) -> tuple[str, ...]:
        inner = (f"component_{axis}" for axis in range(1, len(self.shape)))
        return ("component", *inner, "part") if self.is_complex else ("component", *inner)

    def coordinates(self, keep: list[int] | None) -> Variables:
        coords: Variables = {"component": (("component",), np.array(keep or range(self.shape[0])))}
        return coords | ({"part": (("part",), ["real", "imag"])} if self.is_complex else {})

    def settings(self) -> dict[str, Any]:
        return {} if self.is_plain else {"shape": list(self.stored_shape)}
