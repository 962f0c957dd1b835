"""Gradients by differences: their steps, their cost, and the check of one that a user gave."""

import math

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._methods.functions.state_layout import StateLayout
from leastbias._support.checks import Array
from leastbias.errors import InputError, suggest

_LARGE = 256  # components, from which finite differences take most of the time
_GRADIENT_ERROR = 1e-3  # well above that of the differences, in double precision


def widening_for(layout: StateLayout) -> float:
    """Central differences are best at the cube root of the rounding error."""
    return 1.0 if layout.rounding < 1e-10 else layout.rounding ** (1 / 3) / calculus.DIFFERENCE


def advise_on_differences(name: str, components: int, when: str) -> None:
    if components >= _LARGE:
        suggest(
            f"the gradient of {name!r} will take {2 * components:,} calls of it {when}, for finite "
            "differences; build it from leastbias.diagnostics, give its gradient, or write it "
            "with jax.numpy and give backend='jax'"
        )


def check_gradient(
    label: str,
    function: calculus.Function,
    slopes: Array,
    rows: Array,
    spread: Array,
    layout: StateLayout,
) -> None:
    """The `slopes` are the gradient at some rows."""
    direction = np.random.default_rng(0).standard_normal(rows.shape) * spread
    widening = widening_for(layout)
    with np.errstate(all="ignore"):
        true = calculus.derivative(function, rows, widening * direction) / widening
    allowed = _GRADIENT_ERROR * math.sqrt(widening) * np.nanmedian(np.abs(true))

    def agrees(given: Array) -> bool:
        # The median forgives a kink, and a jump for which the gradient is a stand-in.
        return not np.nanmedian(np.abs(given - true)) > allowed > 0

    if agrees(given := calculus.dot(slopes, direction)):
        return
    factor = float(np.nanmedian(given / np.where(true == 0, np.nan, true)))
    if factor > 0 and agrees(given / factor):
        suggest(f"{label} is {factor:.3g} times too large, which only rescales its multiplier")
        return
    for leaf, span in zip(layout.leaves, layout.columns, strict=True):
        direction[:, span][:, 1::2] *= -1 if leaf.layout.is_complex else 1
    if agrees(calculus.dot(slopes, direction)):
        raise InputError(
            f"{label} is the conjugate of ∂C/∂(real part) + i ∂C/∂(imaginary part), as that of "
            "jax.grad is; conjugate it, or leave it out"
        )
    raise InputError(
        f"{label} does not match the observable's differences; correct it, leave it out, or give "
        "it in forcings= if you mean to push that way"
    )
