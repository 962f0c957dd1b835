"""What the descriptions of all users' systems share."""

import keyword
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from leastbias._methods.functions import calculus
from leastbias._methods.functions.layout import Layout
from leastbias._support import checks
from leastbias._support.checks import Array
from leastbias.errors import InputError

_TAKEN_NAMES = ("state", "xi", "member", "time", "component", "field")


def require_names(kind: str, names: Iterable[str]) -> None:
    """Refuse names that a formula or a run's variables could not have."""
    for name in names:
        usable = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        if not usable or name.startswith("_") or name in _TAKEN_NAMES:
            raise InputError(
                f"{name!r} cannot name {kind}; use letters, digits and _ as in 'H' or "
                f"'E_low', and none of {', '.join(_TAKEN_NAMES)}"
            )


def periods_of(periods: Any, layout: Layout) -> Array:
    """Return the period of each component of a row, with 0 for none."""
    periods = checks.finite_array("periods", periods)
    try:
        fits = periods.ndim == 0 or not layout.is_plain or periods.shape == layout.shape
        rows = np.broadcast_to(periods, layout.stored_shape).flatten()
    except ValueError:
        fits = False
    if not fits or (periods < 0).any():
        count = " × ".join(map(str, layout.stored_shape))
        raise InputError(f"periods must be one number or {count}, none negative, not {periods}")
    return rows


def fingerprint(values: Sequence[Array]) -> str:
    """A file holds no code, so a few values stand for the functions when it is opened again."""
    # The offsets make a sign count, while a root mean square keeps its digits from cancelling.
    marks = [v.ravel() + calculus.rms(v) * np.cos(np.arange(v.size)) for v in values]
    return " ".join(f"{calculus.rms(mark):.6g}" for mark in marks)
