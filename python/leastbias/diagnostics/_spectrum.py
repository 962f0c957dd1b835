"""Spectra by shells, on periodic grids."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from leastbias._observables.matching import Axis
from leastbias._support import checks
from leastbias._support.arrays import (
    Constant,
    complex_from,
    is_complex,
    is_jax,
    namespace,
    on_host,
    take,
)
from leastbias.diagnostics._diagnostic import Diagnostic, edges_of, ranges
from leastbias.diagnostics._group_sums import GroupSums
from leastbias.diagnostics._numbers import floats, is_masked
from leastbias.diagnostics._shards import gathered, over_shards
from leastbias.errors import InputError


def spectrum(
    shape: int | Sequence[int],
    *,
    lengths: ArrayLike | None = None,
    edges: ArrayLike | None = None,
    weight: Callable[[np.ndarray], ArrayLike] | None = None,
    mixing: ArrayLike | None = None,
    against: ArrayLike | None = None,
    fourier: bool = False,
    field: str | None = None,
) -> Diagnostic:
    """Return an observable: the mean square of a periodic field, split into shells of wavenumber.

    A wavenumber is the domain's longest side over the wavelength, in whichever direction. Axes
    before the grid's, such as layers, are kept, and the shells come last. The result's `.labels`
    name them. Without `mixing`, the field may be complex. It may have no missing values.

    Args:
        shape: that of the grid, which is the field's last axes.
        lengths: those of the domain's sides, in the order of `shape` and in any one unit; by
            default the cells are square.
        edges: those of the shells; by default one shell about each whole number, from 1 to the
            largest that the grid resolves in every direction.
        weight: a function of the wavenumber by which each mode's square is multiplied, such as
            `lambda k: 0.5 / k**2` for the energy of a vorticity field.
        mixing: an array (result, layer, ...) that first combines the layers in each mode of
            `rfftn`, as from potential vorticity to the stream function.
        against: a second such array, for a co-spectrum: the mean product of the two combinations,
            such as a flux, in place of the mean square of the first.
        fourier: whether the state holds the modes of `numpy.fft.rfftn`, and not the grid's values.
        field: the key of the field, if the state is a dict.

    Returns:
        The observable.

    Raises:
        InputError: a shell holds no mode, or `lengths`, `mixing` or `against` has a wrong shape.

    >>> wave = np.sin(3 * np.linspace(0, 2 * np.pi, 8, endpoint=False))
    >>> spectrum(8)(wave).round(3).tolist()
    [0.0, 0.0, 0.5, 0.0]
    """
    grid = tuple(checks.count("shape", n, least=2) for n in np.ravel(shape))
    sides = np.atleast_1d(checks.finite_array("lengths", grid if lengths is None else lengths))
    if sides.shape != (len(grid),) or (sides <= 0).any():
        raise InputError(
            f"lengths must be one positive number for each axis of the grid {grid}, not {lengths!r}"
        )
    return _Spectrum(grid, sides.max() / sides, edges, weight, mixing, against, fourier, field)


class _Spectrum(Diagnostic):
    _dim = "shell"

    def __init__(
        self,
        shape: tuple[int, ...],
        fundamentals: np.ndarray,  # the wavenumber of one wave along each axis
        edges: Any,
        weight: Any,
        mixing: Any,
        against: Any,
        fourier: bool,
        field: str | None,
    ) -> None:
        super().__init__(field, len(shape))
        self._shape, self._axes, self._is_fourier = shape, tuple(range(-len(shape), 0)), fourier
        waves = np.meshgrid(
            *(np.fft.fftfreq(n, 1 / n) for n in shape[:-1]),
            np.arange(shape[-1] // 2 + 1),
            indexing="ij",
        )
        # Rounding keeps a wave that lies on an edge in one shell, whichever way it runs.
        numbers = np.linalg.norm((np.stack(waves, -1) * fundamentals).round(10), axis=-1)
        resolved = int((fundamentals * shape / 2).min().round(10))
        edges = np.arange(resolved + 1) + 0.5 if edges is None else edges_of(edges)
        self.labels, self._count, self._modes = ranges(edges), len(edges) - 1, numbers.shape
        shells = np.searchsorted(edges, numbers, "right") - 1
        inside = (shells >= 0) & (shells < self._count)
        for empty in sorted(set(range(self._count)) - set(shells[inside].tolist()))[:1]:
            raise InputError(f"the shell from {self.labels[empty]} holds no mode of this grid")
        # A half spectrum leaves out the mirror image of every column but the first and the last.
        twins = np.where((waves[-1] == 0) | (2 * waves[-1] == shape[-1]), 1.0, 2.0)
        factors = np.zeros(numbers.shape)
        factors[inside] = (
            1 if weight is None else checks.finite_array("weight", weight(numbers[inside]))
        )
        factors = (factors * twins / math.prod(shape) ** 2).ravel()
        self._sums = GroupSums(shells.ravel(), factors, self._count)
        shells = shells.clip(0, self._count - 1).ravel()
        # JAX shares its copy of wider indices between traces in single and double precision.
        self._factors, self._shells = Constant(factors), Constant(shells.astype(np.int32))
        self._unfolding = Constant(math.prod(shape) / twins)
        self._mirrors = [Constant(-np.arange(size, dtype=np.int32) % size) for size in shape[:-1]]
        self._mixing, self._unmixing = self._combination("mixing", mixing)
        self._against, self._unagainst = self._combination("against", against)
        if against is not None and np.shape(against) != np.shape(mixing):
            raise InputError("against needs a mixing of the same shape")

    def axes_from(self, fields: Any, shape: tuple[int, ...]) -> list[Axis]:
        axes = super().axes_from(fields, shape)
        return axes if self._mixing is None else [*axes[:-2], Axis(shape[-2]), axes[-1]]

    def _combination(self, name: str, given: Any) -> tuple[Constant | None, Constant | None]:
        """Return a mixing of the layers, and its adjoint."""
        if given is None:
            return None, None
        checks.require_unmasked(name, array := floats(name, on_host(given)))
        if array.shape[2:] != self._modes:
            raise InputError(
                f"{name} must have the shape (result, layer, *{self._modes}), not {array.shape}"
            )
        array = np.asarray(array)
        return Constant(array), Constant(array.conj().swapaxes(0, 1))

    def _has_two_parts(self, array: Any) -> bool:
        """A shell holds k and −k, so a complex field's is the sum of its two parts'."""
        return is_complex(array) and not self._is_fourier and self._mixing is None

    def _values(self, array: Any) -> Any:
        summed = len(self._shape) + (self._mixing is not None)
        return over_shards(self._shell_sums, summed, array)

    def _shell_sums(self, array: Any) -> Any:
        if self._has_two_parts(array):
            return self._shell_sums(array.real) + self._shell_sums(array.imag)
        modes, others = self._combinations(array)
        squares = modes.real * others.real + modes.imag * others.imag
        sums = self._sums(squares.reshape(-1, math.prod(self._modes)))
        return sums.reshape((*modes.shape[: -len(self._shape)], self._count))

    def _gradient(self, array: Any, weights: Any) -> Any:
        if self._has_two_parts(array):
            return self._gradient(array.real, weights) + 1j * self._gradient(array.imag, weights)
        if weights.shape[-1:] != (self._count,):
            raise InputError(
                f"weights must end in an axis of the {self._count} shells, not have the shape "
                f"{tuple(weights.shape)}"
            )
        modes, others = self._combinations(array)
        factors = self._factors.like(weights) * take(weights, self._shells.like(weights), -1)
        factors = factors.reshape((*weights.shape[:-1], *self._modes))
        if self._against is None:
            modes = self._mixed(_times(2 * factors, modes), self._unmixing)
        else:
            modes = self._mixed(_times(factors, modes), self._unagainst)
            modes = modes + self._mixed(_times(factors, others), self._unmixing)
        if self._is_fourier:
            return self._physical(modes)
        unfolded = _times(self._unfolding.like(factors), modes)
        return gathered(
            _transforms(array).irfftn(gathered(unfolded), s=self._shape, axes=self._axes)
        )

    def _combinations(self, array: Any) -> tuple[Any, Any]:
        """Return the two sets of modes whose product is summed."""
        modes = self._transformed(array)
        mixed = self._mixed(modes, self._mixing)
        return mixed, mixed if self._against is None else self._mixed(modes, self._against)

    def _transformed(self, array: Any) -> Any:
        if is_masked(array):
            raise InputError(
                "the field has masked or missing values, and a spectrum needs one at every point; "
                "fill them first"
            )
        wanted = self._modes if self._is_fourier else self._shape
        if array.shape[-len(wanted) :] != wanted or is_complex(array) != self._is_fourier:
            kind = "complex modes" if self._is_fourier else "real values"
            raise InputError(
                f"this spectrum takes {kind} whose last axes are {wanted}, not {array.dtype} "
                f"{tuple(array.shape)}; fourier=True is for the modes of rfftn"
            )
        if self._is_fourier:
            return self._physical(array)
        return gathered(_transforms(array).rfftn(gathered(array), axes=self._axes))

    def _physical(self, modes: Any) -> Any:
        """Keep what a real field can have, or a push could grow a part that nothing else sees."""
        stop = (self._shape[-1] + 1) // 2  # of the columns whose mirror images are left out
        mirrored = own = modes[..., ::stop]
        for axis, mirror in zip(self._axes, self._mirrors, strict=False):
            mirrored = take(mirrored, mirror.like(modes), axis)
        ends = _times(0.5, own + mirrored.conj())
        return namespace(modes).concat([ends[..., :1], modes[..., 1:stop], ends[..., 1:]], axis=-1)

    def _mixed(self, modes: Any, mixing: Any) -> Any:
        if mixing is None:
            return modes
        axis, mixing = -len(self._shape) - 1, mixing.like(modes)
        if modes.shape[axis:][:1] != mixing.shape[1:2] or modes.ndim < -axis:
            raise InputError(
                f"the mixing is of {mixing.shape[1]} layers, which must come before the grid's "
                f"axes, but the field has {tuple(modes.shape[: axis + 1])} there"
            )
        grid = [slice(None)] * len(self._shape)
        terms = [
            _times(mixing[:, k], modes[(..., slice(k, k + 1), *grid)])
            for k in range(mixing.shape[1])
        ]
        return functools.reduce(operator.add, terms)


def _transforms(array: Any) -> Any:
    return fft if (xp := namespace(array)) is np else xp.fft


def _times(factors: Any, modes: Any) -> Any:
    """XLA would make real factors complex, and do three times the arithmetic."""
    if not is_jax(modes) or np.iscomplexobj(factors):
        return factors * modes
    return complex_from(factors * modes.real, factors * modes.imag)
